"""``sd.subsample``: its draw, its weights and its two errors."""

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from tests.simulations.subsample import MODELS, study
from tests.tables import as_pandas, on_threads, small_frame, write_parts


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = small_frame(12_000)
    level = rng.choice(["common", "other", "rare"], len(frame), p=[0.7, 0.299, 0.001])
    return frame.assign(id=rng.permutation(len(frame)), g=level, o=frame["b"] / 5, note="kept")


@pytest.mark.parametrize(
    ("family", "link"),
    [(name, None) for name in ("gaussian", "binomial", "poisson", "gamma", "tweedie", "negative_binomial")]
    + [("gaussian", "log"), ("binomial", "cloglog")],
)
def test_the_fit_is_the_weighted_fit_of_its_subdata_and_near_that_of_all_rows(frame, family, link):
    options = {"family": family, "link": link, "offset": "o"} | ({"dispersion": 0.5} if "neg" in family else {})
    fit = sd.subsample(frame, f"{family} ~ a + b + g", k=1_000, weights="w", **options)
    assert (fit.passes, fit.k, len(fit.subdata), fit.warnings) == (2, 1_000, 1_000, [])
    np.testing.assert_allclose(fit.coef, sd.glm(fit.subdata, fit.formula, weights="weight", **options).coef, rtol=1e-6)
    exact = sd.glm(frame, fit.formula, weights="w", **options)
    assert ((fit.coef - exact.coef).abs() < 4 * fit.table["all_rows_error"]).all()
    assert (fit.table["all_rows_error"] < fit.table["std_error"]).all()


def test_the_errors_are_statsmodels_sandwich_of_the_weighted_rows(frame):
    import statsmodels.formula.api as smf

    fit = sd.subsample(frame, "gaussian ~ a + b", k=1_000)
    peer = smf.wls(fit.formula, fit.subdata, weights=fit.subdata["weight"]).fit(cov_type="HC3")
    np.testing.assert_allclose(fit.table[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-8)


def test_with_every_row_it_is_the_exact_fit(frame):
    fit = sd.subsample(frame[:800], "poisson ~ a + b", family="poisson", k=1_000)
    exact = sd.glm(frame[:800], fit.formula, family="poisson", cov="hc3")
    np.testing.assert_allclose(fit.table.iloc[:, :2], exact.table.iloc[:, :2], rtol=1e-6)
    assert (fit.table["all_rows_error"] == 0).all() and fit.uniform_rows == pytest.approx(800)


def test_the_weights_add_up_to_the_tables_totals_on_average(frame):
    rows = frame[:3_000].assign(event=lambda rows: (rows["poisson"] > 5) * 1.0)
    drawn = [sd.subsample(rows, "event ~ a + g", family="binomial", k=200, seed=seed).subdata for seed in range(100)]
    totals = np.array([each["weight"] @ each.assign(one=1)[["one", "event", "a"]] for each in drawn])
    # The pilot's 40 rows shape their own probabilities, which costs the totals about 2%. The error here is 1%.
    np.testing.assert_allclose(totals.mean(axis=0), [len(rows), *rows[["event", "a"]].sum()], rtol=0.04)


def test_rare_levels_and_rare_events_are_always_drawn(frame):
    rows = frame.assign(event=(frame["id"] < 12) * 1, g=frame["g"].where(frame["id"] != 500, "single"))
    for seed in range(5):
        subdata = sd.subsample(rows, "event ~ a + g", family="binomial", k=300, seed=seed).subdata
        assert subdata["event"].sum() == 12 and set(subdata["g"]) == set(rows["g"])


def test_with_a_key_every_route_draws_the_same_whole_rows(route, frame):
    options = {"family": "poisson", "k": 400, "key": "id"}
    expected = sd.subsample(frame, "poisson ~ a + g", **options)
    fit = sd.subsample(route(frame.sort_values("a")), expected.formula, **options)
    pd.testing.assert_frame_equal(fit.table, expected.table, rtol=1e-7)
    found, wanted = (as_pandas(each.subdata).sort_values("id", ignore_index=True) for each in (fit, expected))
    pd.testing.assert_frame_equal(found, wanted, check_dtype=False)
    assert fit.passes == 2 and list(found) == [*frame, "weight"]


@pytest.mark.parametrize("seed", range(4))
def test_the_draw_depends_on_no_cut_of_a_wide_table(tmp_path, thresholds, seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": rng.zipf(1.5, 6_000).clip(max=40).astype(str), "x": rng.standard_normal(6_000)})
    rows = rows.assign(y=rng.integers(2, size=len(rows)), w=rng.integers(3, size=len(rows)), id=rows.index)
    options = {"family": "binomial", "k": 900, "key": "id", "weights": "w", "seed": seed}
    expected = sd.subsample(rows, "y ~ x + g", **options).subdata
    thresholds(min_task_values=1, min_batch_rows=16, max_batch_rows=32)
    data = on_threads(
        write_parts(rows.sample(frac=1, random_state=seed), tmp_path / "t", sorted(rng.integers(6_000, size=4)))
    )
    found = sd.subsample(data, "y ~ x + g", **options).subdata.sort_values("id")
    np.testing.assert_allclose(found[["id", "weight"]], expected[["id", "weight"]], rtol=1e-6)
    assert len(found) == 900 and (found["w"] > 0).all()


@pytest.mark.parametrize("name", ["CPS1988", "nassCDS"])
def test_on_real_tables_it_covers_and_beats_a_uniform_sample(name):
    found = study(MODELS[name], runs=40)
    assert 0.91 <= found.coverage <= 0.99 and found.warned == 0
    assert found.squared_error < 0.8 * found.uniform_squared_error
    assert found.uniform_rows > 2_400


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 100, "pilot_size": 100}, "leaves nothing of k=100"),
        ({"key": "w"}, "The key w repeats"),
        ({"weights": "0 * w"}, "every weight is zero"),
        ({"cluster": ["g", "w"]}, "takes one cluster column"),
    ],
)
def test_bad_requests_are_refused(frame, options, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.subsample(frame, "gaussian ~ a", **options)
