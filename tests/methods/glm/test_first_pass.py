"""Levels that are found in the fit's own first pass give the fit that a pass for them would."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import spark_subdata as sd
from tests.tables import on_threads, write_parts

FORMULAS = ["y ~ g + h + x", "y ~ 0 + g:h + x", "y ~ x * g + C(k, Treatment(2))", "y ~ h / x + g * C(k)"]


def drifting(seed, n=1500):
    """Levels arrive late and out of order, the reference among them. One occurs only in dropped rows."""
    rng = np.random.default_rng(seed)
    g = np.array(list("dcba"))[rng.integers(1 + 4 * np.arange(n) // n)]
    frame = pd.DataFrame(
        {"g": g, "h": rng.choice(["u", "v"], n), "k": rng.integers(0, 3, n), "x": rng.normal(1e3, 1, n)}
    )
    frame["y"] = frame["x"] + (frame["g"] == "b") + rng.standard_normal(n)
    frame.loc[:299, ["g", "x"]] = ["0 dropped", np.nan]
    return frame


@pytest.mark.parametrize("seed", range(8))
def test_any_split_gives_statsmodels_fit_in_one_pass(tmp_path, thresholds, seed):
    thresholds(min_task_values=1, max_batch_rows=256)
    frame, formula = drifting(seed), FORMULAS[seed % len(FORMULAS)]
    data = on_threads(write_parts(frame, tmp_path / "t", sorted(np.random.default_rng(seed).integers(0, 1500, 5))))
    data.runner.cores = 1 + seed % 5
    fit = sd.glm(data, formula)
    peer = smf.ols(formula, frame.dropna()).fit()
    assert (fit.passes, fit.n_rows, fit.n_dropped) == (1, 1200, 300)
    np.testing.assert_allclose(fit.predict(frame.dropna())["prediction"], peer.fittedvalues, rtol=1e-9)
    np.testing.assert_allclose(np.sort(fit.table["std_error"]), np.sort(peer.bse), rtol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_too_many_terms_take_a_pass_for_their_levels(route, thresholds, family):
    data = route(drifting(0).eval("y = y > 1000"))
    expected = sd.glm(data, "y ~ g * h", family=family)
    thresholds(open_scan_terms=12)  # Only all levels together make more.
    fit = sd.glm(data, "y ~ g * h", family=family)
    assert fit.passes > expected.passes
    np.testing.assert_allclose(fit.table.iloc[:, :2], expected.table.iloc[:, :2], rtol=1e-5)
