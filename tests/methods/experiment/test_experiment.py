"""``sd.experiment`` against tea-tasting and the package's other methods, and its warnings."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import spark_subdata as sd
from tests.results.examples import HOSTILE
from tests.simulations import experiments
from tests.simulations.experiments import METRICS, assigned

MEANS = {name: METRICS[name] for name in ("mean", "ratio", "per unit")}
FIGURES = ["control", "treatment", "estimate", "std_error", "p_value", "lift_low", "lift_high"]


def events(seed=0, name="people", **options):
    return assigned(name, np.random.default_rng(seed), **options)


def run(data, metrics=MEANS, **options):
    return sd.experiment(data, **{"arm": "arm", "control": "A", "unit": "unit", "metrics": metrics} | options)


@pytest.mark.parametrize("is_adjusted", [False, True])
@pytest.mark.parametrize("name", ["people", "planes"])
def test_it_agrees_with_tea_tasting_on_the_units_totals(name, is_adjusted):
    import tea_tasting as tt

    rows = events(name=name, lift=0.05).dropna()
    rows["arm"] = rows["arm"].mask(rows["unit"] % 3 == 0, "C")
    sums = {"amount": "sum", "exposure": "sum", "size": "count", "before": "first"}
    users = rows.groupby(["unit", "arm"], as_index=False).agg(sums)
    before = "before" if is_adjusted else None
    peer = tt.Experiment(
        {
            "mean": tt.RatioOfMeans("amount", "size", before),
            "ratio": tt.RatioOfMeans("amount", "exposure", before),
            "per unit": tt.Mean("amount", before),
        },
        variant="arm",
    ).analyze(users, control="A", all_variants=True)
    for row in run(rows, adjust=before).table.itertuples():
        own = peer["A", row.arm][row.metric]
        np.testing.assert_allclose(
            [row.control, row.treatment, row.estimate, row.statistic, row.ci_low, row.ci_high, row.lift],
            [
                own.control,
                own.treatment,
                own.effect_size,
                own.statistic,
                own.effect_size_ci_lower,
                own.effect_size_ci_upper,
                own.rel_effect_size,
            ],
            rtol=1e-6,
            atol=1e-5 * row.std_error,
        )
        assert row.p_value == pytest.approx(own.pvalue, rel=1e-4)
        assert row.lift_high - row.lift_low == pytest.approx(
            own.rel_effect_size_ci_upper - own.rel_effect_size_ci_lower, rel=0.01
        )


def test_every_route_and_any_buckets_give_one_table(route, thresholds, tmp_path):
    rows = events().assign(half=lambda rows: rows.index % 2 == 0)
    options = {"metrics": METRICS, "adjust": "before", "by": "half"}
    expected = run(rows, **options)
    thresholds(min_task_values=1, bucket_bytes=200_000, held_unit_bytes=50_000, max_batch_rows=2_000)
    run(route(rows.sample(frac=1, random_state=0)), **options).save(tmp_path / "result.json")
    found = sd.load(tmp_path / "result.json")
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-6)
    assert found.n_units == expected.n_units == rows.groupby("arm")["unit"].nunique().to_dict()


def test_means_of_any_number_take_one_pass():
    result = run(events(), MEANS | {"std": METRICS["std"], "size": "size"}, adjust="before")
    assert result.passes == 1
    np.testing.assert_allclose(result.table["p_adjusted"], multipletests(result.table["p_value"], method="holm")[1])


@pytest.mark.parametrize("unit", ["unit", None])
def test_any_statistic_is_the_jackknifes_in_each_arm(unit):
    statistics = [
        sd.stats.corr("amount", "exposure"),
        sd.stats.kurtosis("amount"),
        sd.stats.slopes("amount", ["exposure", "sqrt(size)"]),
    ]
    statistics += [
        sd.stats.custom(["log(exposure + 1)"], lambda m, xp: xp.exp(m)),
        sd.stats.var("I(amount + 1e9)"),
        sd.stats.mean("I(amount + 1e6)"),
    ]
    found = run(events(), statistics, unit=unit).table
    peer = sd.jackknife(events(), statistics, by="arm", cluster=unit, subsamples="all").table
    assert list(found["metric"]) == list(peer.loc["A"].index)
    np.testing.assert_allclose(found[["control", "treatment"]].T, [peer["estimate_plain"][arm] for arm in "AB"], 1e-7)
    np.testing.assert_allclose(found["std_error"], np.hypot(*(peer["std_error"][arm] for arm in "AB")), rtol=1e-4)


@pytest.mark.parametrize("shift", [1e2, 1e4, 1e8])
@pytest.mark.parametrize("moved", ["unit % 2 == 0", "arm == 'B'"])
def test_a_group_that_lies_far_from_the_others_keeps_its_digits(moved, shift):
    rows = events().eval("odd = unit % 2")
    metrics = [sd.stats.std("amount"), sd.stats.skewness("amount"), sd.stats.kurtosis("amount")]
    metrics += [sd.stats.slope("exposure", "amount"), sd.stats.mean("amount")]
    near, far = (
        run(each, metrics, by="odd").table for each in (rows, rows.eval(f"amount = amount + {shift} * ({moved})"))
    )
    np.testing.assert_allclose(far["std_error"], near["std_error"], rtol=1e-5)
    np.testing.assert_allclose(far[FIGURES][:-2], near[FIGURES][:-2], rtol=1e-4)


def test_an_arm_without_events_bounds_no_lift_and_few_events_are_doubted():
    rows = pd.DataFrame({"arm": np.repeat(["A", "B"], 2_000), "unit": range(4_000)})
    few, many = (run(rows.assign(y=rows["unit"] < count), "y") for count in (4, 40))
    assert few.table["lift_high"].isna().all() and many.table["lift_high"].isna().all()
    assert "Under 10 units decide" in few.warnings[0] and not many.warnings


@pytest.mark.parametrize("median", [-3.0, 0.02])
def test_a_quantiles_lift_has_an_interval_across_zero(median):
    noise = np.random.default_rng(0).normal(size=2_000)
    rows = pd.DataFrame({"arm": np.repeat(["A", "B"], 1_000), "y": noise + np.repeat([10, median], 1_000)})
    [row] = run(rows, sd.stats.median("y"), unit=None).table.itertuples()
    assert row.lift_low < min(median / 10 - 1, -1) and median / 10 - 1 < row.lift_high < row.lift_low + 0.03


@pytest.mark.parametrize(
    ("values", "control"), [([False, True], "false"), ([Decimal("0.0"), Decimal("1.5")], 0), ([b"A", b"B"], b"A")]
)
def test_the_control_is_named_in_any_plain_way(values, control):
    rows = pd.DataFrame({"arm": values * 50, "y": np.arange(100)})
    assert run(rows, "y", unit=None, control=control).table["estimate"].item() == pytest.approx(1)


def test_a_segment_is_the_experiment_on_its_rows():
    rows = events().assign(young=lambda rows: rows["exposure"] < 2, site=lambda rows: rows["unit"] % 2)
    found = run(rows, METRICS, by=["site", "young"]).table
    assert list(found.columns[:4]) == ["metric", "arm", "site", "young"] and len(found) == 4 * len(METRICS)
    expected = run(rows.query("site == 1 and young"), METRICS).table
    np.testing.assert_allclose(found.query("site == 1 and young")[FIGURES], expected[FIGURES], rtol=1e-7)


def test_a_null_leaves_a_row_out_of_its_own_metric_alone():
    rows = events()
    rows.loc[::3, "exposure"] = rows.loc[::5, "size"] = np.nan
    metrics = METRICS | {"total": sd.stats.per_unit("exposure")}
    result = run(rows, metrics, adjust="before")
    for row in result.table.itertuples():
        own = rows.dropna(subset=list(metrics[row.metric].inputs))
        expected = run(own, {row.metric: metrics[row.metric]}, adjust="before").table
        np.testing.assert_allclose([getattr(row, name) for name in FIGURES], expected[FIGURES].iloc[0], rtol=1e-7)
        assert result.n_nulls[row.metric] == len(rows) - len(own)
    assert result.n_rows == len(rows) and "rows with a null are left out of 'ratio'" in result.summary()


def test_a_unit_without_a_covariate_is_kept():
    rows = events(name="planes")
    assert rows["before"].isna().any()
    plain, adjusted, far = (run(rows, adjust=each) for each in (None, "before", "I(before + 1e9)"))
    assert adjusted.n_units == plain.n_units and (adjusted.table["std_error"] < plain.table["std_error"]).all()
    filled = rows.assign(before=rows["before"].fillna(7), lacks=rows["before"].isna())
    np.testing.assert_allclose(adjusted.table[FIGURES], run(filled, adjust=["before", "lacks"]).table[FIGURES], 1e-7)
    np.testing.assert_allclose(adjusted.table[FIGURES], far.table[FIGURES], rtol=1e-5)


@pytest.mark.parametrize("is_adjusted", [False, True])
def test_a_a_tests_and_lifts_hold_their_level(is_adjusted):
    found = experiments.rates("people", is_adjusted, experiments.LIFT * is_adjusted, runs=60)
    assert (found["covers"] >= 0.86).all() and found["covers"].mean() >= 0.92 and found["warned"].max() <= 0.05


@pytest.mark.parametrize(
    ("changed", "options", "doubt"),
    [
        (lambda rows: rows.query("arm == 'A' or unit % 5 > 0"), {}, "Sample-ratio mismatch"),
        (lambda rows: rows, {"shares": {"A": 1, "B": 1, "C": 1}}, "'C' has 0 for"),
        (lambda rows: rows.eval("before = before + (arm == 'B')"), {"adjust": "before"}, "'before in B' differs"),
        (lambda rows: rows.assign(before=rows["before"].where(rows["arm"] == "A")), {"adjust": "before"}, "differs"),
        (lambda rows: rows.query("unit < 40"), {}, "under 30 units"),
        (lambda rows: rows.assign(amount=2.0), {}, "no standard error for 'mean in B'"),
        (lambda rows: rows.assign(s=rows["arm"].where(rows["unit"] % 2 > 0, "A")), {"by": "s"}, "has no rows for"),
        (lambda rows: rows.eval("size = unit % 3"), {"metrics": [METRICS["median"]]}, "So many rows tie"),
        (lambda rows: rows, {"metrics": [sd.stats.quantile("size", 0.9999)]}, "Too few rows lie beyond"),
        (lambda rows: rows.eval("amount = amount - 99"), {}, "The control is negative for 'mean in B'"),
        (
            lambda rows: rows.assign(amount=rows["amount"].mask(rows.eval("arm == 'B' and unit % 4 == 0"))),
            {},
            "not alike",
        ),
        (lambda rows: rows.eval("exposure = exposure * (arm == 'A')"), {}, "no standard error for 'ratio in B'"),
    ],
)
def test_doubts(changed, options, doubt):
    result = run(changed(events()), **options)
    assert any(doubt in each for each in result.warnings), result.warnings
    assert not (result.table["p_value"] == 0).any() and not (result.table["std_error"] == 0).any()


def test_skew_is_doubted_only_where_the_arms_differ_in_size():
    metrics = [sd.stats.per_unit("size"), sd.stats.per_unit("amount")]
    [doubt] = run(events(share=0.02), metrics, shares={"A": 49, "B": 1}).warnings
    assert doubt.startswith("A few large values decide 'per_unit(size) in B', and")
    assert not run(events(), metrics).warnings


@pytest.mark.parametrize(
    ("changed", "options", "message"),
    [
        ("three in two arms", {}, "3 units of 'unit' are in more than one arm"),
        ("arm = 'A'", {}, "Every row is in the arm 'A'"),
        ("", {"control": "a"}, "Did you mean 'A'"),
        ("", {"shares": {"A": 1}}, "lacks the arm 'B'"),
        ("", {"shares": [1, 1]}, "must be a dict"),
        ("", {"metrics": []}, "Give metrics"),
        ("", {"metrics": ["log(size)"]}, "infinite or undefined"),
        ("", {"adjust": "arm"}, "must be numeric"),
        ("", {"by": "arm"}, "has a column for already"),
        ("arm = unit", {"control": 0}, "more than 2,000 combinations"),
    ],
)
def test_bad_experiments_are_refused(changed, options, message):
    rows = events()
    if changed == "three in two arms":
        rows.loc[rows.drop_duplicates("unit").index[:3], "arm"] = "C"
    elif changed:
        rows = rows.eval(changed, engine="python")
    with pytest.raises(sd.SubdataError, match=message):
        run(rows, **options)


def test_the_summary_gives_verdicts_and_names_stay_text(tmp_path):
    rows = events(seed=1, lift=0.2).replace({"arm": {"B": HOSTILE}})
    result = run(rows, {"more": "amount", "same": "exposure", "less": "I(-amount)"})
    verdicts = [line.split()[-1] for line in result.summary().splitlines() if line.startswith(("more", "same", "less"))]
    assert verdicts == ["higher", "unclear", "lower"] and "+2" in result.summary()
    result.report(tmp_path / "report.html")
    assert "<script>" not in (tmp_path / "report.html").read_text()
    np.testing.assert_allclose(result.plot().axes[0].collections[1].get_offsets()[:, 0], 100 * result.table["lift"])
