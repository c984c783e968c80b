"""``sd.glm_by`` is a loop of ``sd.glm``."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import spark_subdata as sd
from tests.tables import as_pandas, small_frame

NUMBERS = ["estimate", "std_error", "statistic", "p_value", "ci_low", "ci_high"]


def require_the_loops(table, rows, formula, by, **options):
    """Returns how many groups were compared."""
    compared = 0
    for key, found in table[table["status"].isin(["ok", "collinear"])].groupby(by):
        fit = sd.glm(rows[(rows[by] == key).all(axis=1)], formula, **options)
        found = found.set_index("term")
        np.testing.assert_allclose(found.loc[fit.table.index, NUMBERS], fit.table[NUMBERS], rtol=2e-6, atol=1e-9)
        assert found.drop(fit.table.index)["estimate"].isna().all() and (found["n_rows"] == fit.n_rows).all()
        compared += 1
    return compared


@pytest.fixture(scope="module")
def frame():
    frame = small_frame()
    return frame.assign(g=frame.index % 6, o=frame["a"] / 3)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gaussian", "offset": "o", "weights": "w"},
        {"family": "gaussian", "cov": "hc3", "freq_weights": "w"},
        {"family": "gaussian", "link": "log"},
        {"family": "binomial", "weights": "w", "cov": "hc1"},
        {"family": "binomial", "link": "probit", "weights": "w", "cov": "hc2"},
        {"family": "poisson", "offset": "o"},
        {"family": "gamma"},
        {"family": "tweedie", "power": 1.3, "cov": "hc0"},
        {"family": "negative_binomial", "dispersion": 0.5},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
@pytest.mark.parametrize("terms", ["a + b", "0 + I(a + 1) + b"])
def test_every_family_is_the_loop(frame, options, terms):
    formula = f"{options['family']} ~ {terms}"
    assert require_the_loops(sd.glm_by(frame, formula, by="g", **options), frame, formula, ["g"], **options) == 6


def test_real_groups_on_every_route_with_heavy_ones_among_them(route, flights, thresholds):
    thresholds(bucket_bytes=100_000, min_task_values=1)
    rows = flights[::30][["arr_delay", "dep_delay", "origin", "carrier", "month"]].dropna().eval("half = month > 6")
    by = ["carrier", "half"]
    table = sd.glm_by(route(rows), "arr_delay ~ dep_delay + origin", by=by)
    assert isinstance(table, pd.DataFrame) == (route.name in ("memory", "parquet-threads"))
    table = as_pandas(table)
    assert list(table) == [*by, "term", *NUMBERS, "n_rows", "status", "doubt"]
    assert len(table) == 4 * rows.groupby(by).ngroups
    several_origins = rows.groupby(by).filter(lambda group: group["origin"].nunique() > 1)
    assert (
        require_the_loops(
            table.merge(several_origins[by].drop_duplicates()), rows, "arr_delay ~ dep_delay + origin", by
        )
        > 15
    )


def test_a_bad_group_gets_a_status_and_stops_nothing():
    rng = np.random.default_rng(0)
    x, z = rng.standard_normal((2, 60))
    y = rng.integers(2, size=60)
    groups = {
        "collinear": {"x": x, "z": 2 * x, "y": y},
        "no event": {"x": x, "z": z, "y": 0},
        "ok": {"x": x, "z": z, "y": y},
        "separated": {"x": x, "z": z, "y": (x > 0) * 1},
        "small": {"x": x[:3], "z": z[:3], "y": [0, 1, 0]},
    }
    rows = pd.concat(pd.DataFrame(columns).assign(g=name) for name, columns in groups.items())
    table = sd.glm_by(rows, "y ~ x + z", by="g", family="binomial", cov="hc0")
    assert table["status"][::3].tolist() == ["collinear", "separated", "ok", "separated", "too few rows"]
    assert require_the_loops(table, rows, "y ~ x + z", ["g"], family="binomial", cov="hc0") == 2
    std_error = table.set_index(["g", "term"])["std_error"]
    assert std_error[[("separated", "x"), ("no event", "Intercept"), ("small", "x"), ("collinear", "z")]].isna().all()


def test_a_key_may_have_the_name_of_a_result_column(frame):
    table = sd.glm_by(frame.rename(columns={"g": "status"}), "gaussian ~ a", by="status")
    assert table["status"].tolist() == np.repeat(range(6), 2).tolist() and set(table["status_"]) == {"ok"}


def test_bad_input_is_refused_at_the_call(route, frame):
    with pytest.raises(sd.SubdataError, match="'gaussian'"):
        sd.glm_by(route(frame), "gaussian ~ a", by="g", family="binomial")


def test_a_maximum_that_is_far_out_but_finite_is_no_separation():
    """Only the common slope keeps the level "b" finite."""
    delays = {"a": [-10, -5, -4, -2, 3, 15, 14, 27, 31, 38], "b": [-3, -3, -2, 12, 190]}
    rows = pd.DataFrame([(g, x) for g, values in delays.items() for x in values], columns=["g", "x"])
    rows = rows.assign(y=[0, 0, 0, 1, 0, 0, 1, 1, 1, 1, 0, 0, 0, 0, 1], all=1)
    peer = smf.logit("y ~ g + x", rows).fit(disp=False, maxiter=100, tol=1e-12)
    table = sd.glm_by(rows, "y ~ g + x", by="all", family="binomial")
    assert set(table["status"]) == {"ok"} and peer.bse["g[T.b]"] > 50
    np.testing.assert_allclose(table["estimate"], peer.params, rtol=1e-6)
    assert require_the_loops(table, rows, "y ~ g + x", ["all"], family="binomial") == 1
