"""Categoricals wide enough to be held as codes."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import spark_subdata as sd
from tests.tables import linear_frame


@pytest.mark.parametrize("formula", ["y ~ x1 + g", "y ~ 0 + g + x1", "y ~ g * h", "y ~ g:h + x1:g", "y ~ g"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_wide_categoricals_equal_statsmodels(formula, family):
    rng = np.random.default_rng(0)
    frame = linear_frame(6000, 1).assign(g=rng.choice(list("abcdefghijklmno"), 6000), h=rng.choice(list("uvw"), 6000))
    frame["y"] = rng.poisson(np.exp(0.3 * frame["x1"] + (frame["g"] > "h")))
    kind = {"gaussian": sm.families.Gaussian, "poisson": sm.families.Poisson}[family]
    expected = smf.glm(formula, frame, family=kind()).fit(tol=1e-12, cov_type="HC0")
    fit = sd.glm(frame, formula, family=family, cov="hc0")
    np.testing.assert_allclose(fit.predict(frame)["prediction"], expected.fittedvalues, rtol=1e-6)
    np.testing.assert_allclose(np.sort(fit.table["std_error"]), np.sort(expected.bse), rtol=1e-5)


def test_levels_that_repeat_the_intercept_or_each_other_are_dropped():
    frame = linear_frame(3000, 1).assign(g=lambda f: (f.index % 20).astype(str), w=lambda f: 0.1 * (f.index % 20 > 0))
    fit = sd.glm(frame.assign(same=frame["g"]), "y ~ x1 + g + same", weights="w")  # The reference level has no weight.
    assert fit.coef.notna().sum() == 20 and fit.coef.filter(like="same").isna().all()
    assert fit.deviance == pytest.approx(smf.wls("y ~ x1 + g", frame[frame["w"] > 0], weights=0.1).fit().ssr)
