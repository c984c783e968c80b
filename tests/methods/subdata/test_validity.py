"""sd.iboss beyond the model: factors, sandwiches and the audit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import spark_subdata as sd
from tests.tables import linear_frame


def with_rare_reference(n=40_000):
    frame = linear_frame(n, 1).assign(g=np.where(np.arange(n) % 1000 == 0, "a", np.tile(list("bcde"), n // 4)))
    return frame.assign(y=frame["y"] + 5 * (frame["g"] == "a"))


@pytest.mark.parametrize("options", [{}, {"select_on": "x1"}, {"method": "iboss-dc", "blocks": 2}], ids=str)
def test_a_rare_reference_level_gets_rows(route, options):
    fit = sd.iboss(route(with_rare_reference()), "y ~ x1 + g", k=400, **options)
    np.testing.assert_allclose(fit.coef.filter(like="g["), -5, atol=0.7)


def test_a_sample_without_the_reference_level_is_refused():
    with pytest.raises(sd.SubdataError, match="no row of 'a', the reference level"):
        sd.iboss(with_rare_reference(), "y ~ x1 + g", k=30, method="uniform")


@pytest.mark.parametrize("cov", ["hc0", "hc1", "hc2", "hc3"])
def test_sandwiches_equal_statsmodels_on_the_subdata(cov):
    fit = sd.iboss(linear_frame(5000, 2), "y ~ .", k=200, cov=cov, adjust_intercept=False)
    peer = smf.ols("y ~ x1 + x2", fit.subdata).fit(cov_type=cov.upper())
    np.testing.assert_allclose(fit.table["std_error"], peer.bse)


def test_unequal_variance_is_noticed():
    frame = linear_frame(20_000, 2).assign(y=lambda f: f["x1"] * np.random.default_rng(1).standard_normal(len(f)))
    with pytest.warns(sd.SubdataWarning, match="'x1' is about.*cov='hc1'"):
        sd.iboss(frame, "y ~ .")
    assert sd.iboss(frame, "y ~ .", cov="hc1").warnings == []


def test_a_bend_too_slight_for_the_subdata_to_show_is_noticed():
    def p_values(bend):
        for seed in range(10):
            x, noise = np.random.default_rng(seed).standard_normal((2, 50_000))
            frame = pd.DataFrame({"x": x, "y": x + bend * np.abs(x) + noise})
            yield sd.iboss(frame, "y ~ x", k=40, seed=seed).lack_of_fit_p

    assert np.mean(np.array(list(p_values(0.2))) < 0.04) >= 0.9
    assert np.mean(np.array(list(p_values(0.0))) < 0.04) <= 0.2
