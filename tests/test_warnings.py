"""The classes of warnings, and the command's --strict."""

import os
import pickle
import warnings

import numpy as np
import pytest

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.simulations.real_designs import public_table
from tests.tables import DATA, linear_frame

ROWS = linear_frame(1_200, 2).assign(
    few=np.arange(1_200) % 8,
    g=np.arange(1_200) % 3,
    gap=[np.nan, *np.sin(np.arange(1_199))],
    rare=np.arange(1_200) < 30,
)
ROWS = ROWS.eval("""
    uneven = x1 + x1 ** 2 * (y - x1 - x2 - 1)
    event = 1 * (y > 1) * (1 - rare)
    bent = x1 ** 3 + y
""")
STRICT = ["--input", "rows.csv", "--output", "out", "--strict"]


@pytest.mark.parametrize(
    ("category", "call"),
    [
        (sd.InputWarning, lambda: sd.glm(ROWS.assign(text=ROWS["g"].map(["a", "A ", "b"].__getitem__)), "y ~ text")),
        (sd.SeparationWarning, lambda: sd.glm(ROWS, "event ~ rare", family="binomial")),
        (sd.VarianceWarning, lambda: sd.glm(ROWS, "uneven ~ x1")),
        (sd.ClusterWarning, lambda: sd.glm(ROWS, "y ~ x1", cluster="few")),
        (sd.ClusterWarning, lambda: sd.jackknife(ROWS, sd.stats.mean("y"), cluster="few", by="g")),
        (sd.SmallSampleWarning, lambda: sd.jackknife(ROWS[:20], sd.stats.mean("y"))),
        (sd.BiasWarning, lambda: sd.glm(ROWS, "I(y > 1) ~ x1", family="binomial", combine="average", blocks=20)),
        (sd.LackOfFitWarning, lambda: sd.iboss(ROWS, "bent ~ x1", k=100, cov="hc1")),
        (sd.InstrumentWarning, lambda: sd.glm(ROWS, "y ~ 1 | x1 ~ g")),
        (sd.ExperimentWarning, lambda: sd.experiment(ROWS.eval("b = g > 0"), arm="b", control=False, metrics=["y"])),
        (sd.DroppedRowsWarning, lambda: sd.glm(ROWS, "y ~ gap")),
        (sd.DroppedTermsWarning, lambda: sd.glm(ROWS, "y ~ x1 + I(2 * x1)")),
        (sd.MissingResultWarning, lambda: sd.glm(ROWS, "y ~ C(g)").predict(ROWS.assign(g=9))),
        (sd.MissingResultWarning, lambda: sd.glm_by(ROWS, "y ~ x1 + g", by="g")),
        (sd.UsageWarning, lambda: sd.glm(ROWS, "y ~ x1", by="g")),
        (sd.VarianceWarning, lambda: sd.glm_by(ROWS, "uneven ~ x1", by="g")),
        (sd.ClusterWarning, lambda: sd.glm_by(ROWS, "y ~ x1", by="g", cluster="few")),
        (sd.InputWarning, lambda: sd.glm(ROWS.assign(gap=ROWS["x2"].where(ROWS["g"] == 0)), "y ~ gap")),
        (sd.UsageWarning, lambda: sd.subsample(ROWS.assign(weight=70.0), "y ~ x1", k=200)),
        (sd.UsageWarning, lambda: sd.iboss(ROWS.assign(weight=70.0), "y ~ x1", k=200, method="uniform")),
    ],
)
def test_each_doubt_is_raised_as_its_own_class(category, call):
    with pytest.warns(sd.SubdataWarning) as caught:
        call()
    assert {each.category for each in caught} == {category}


def test_a_warning_keeps_its_class_through_saving_and_later_updates(tmp_path):
    sd.glm(ROWS[:1_150], "uneven ~ x1").save(tmp_path / "fit.json")
    with pytest.warns(sd.VarianceWarning, match="In earlier rows"):
        pickle.loads(pickle.dumps(sd.load(tmp_path / "fit.json"))).update(ROWS[1_150:].eval("uneven = x1 + x2"))


def test_groups_are_judged_at_the_call_if_their_doubts_are_errors(route):
    with warnings.catch_warnings():
        warnings.simplefilter("error", sd.VarianceWarning)
        assert list(sd.glm_by(route(ROWS), "y ~ x1 + g", by="g").columns)[-1] == "doubt"
        with pytest.raises(sd.VarianceWarning, match="3 of 3 groups"):
            sd.glm_by(route(ROWS), "uneven ~ x1", by="g")


def classes_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return {each.category for each in caught}


@pytest.mark.parametrize(
    ("first_years", "formula", "is_doubted"),
    [
        ([99, 3, 5], "y ~ cell", False),
        ([99, 3, 0], "y ~ cell", True),  # Treated from the start.
        ([3, 4, 5], "y ~ cell", True),  # No unit stays untreated.
        ([99, 3, 3], "y ~ ever:C(year)", True),
        ([99, 3, 3], "y ~ ever:C(year, Treatment(2))", False),
        ([99, 3, 5], "y ~ x1 + C(cohort)", False),  # All its levels go.
        ([99, 3, 5], "y ~ x1 + kind", False),  # One level goes alone.
    ],
)
def test_levels_that_are_measured_from_a_dropped_one_are_doubted(first_years, formula, is_doubted):
    unit, year = np.divmod(np.arange(1_200), 8)
    cohort = np.array(first_years)[unit % 3]
    cell = np.where(year >= cohort, [f"{a} in {b}" for a, b in zip(cohort, year)], "-")
    kind = np.where(unit < 9, "z", np.where(ROWS["x2"] > 0, "a", "b"))
    panel = ROWS.assign(unit=unit, year=year, cohort=cohort, cell=cell, ever=1 * (cohort < 99), kind=kind)
    raised = classes_of(lambda: sd.glm(panel, f"{formula} | unit + year", cluster="unit"))
    assert (sd.InputWarning in raised) == is_doubted


def test_an_update_doubts_its_sandwich_where_many_terms_hide_the_change_in_one():
    sales = public_table("ggplot2", "txhousing").dropna()
    formula = "log(median) ~ inventory + city"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        updated = sd.glm(sales.query("year <= 2012"), formula, cov="hc1")
        for year in (2013, 2014):
            updated = updated.update(sales[sales["year"] == year])
        whole = sd.glm(sales.query("year <= 2014"), formula, cov="hc1")
    assert (updated.table["std_error"] / whole.table["std_error"]).max() > 1.1
    assert any("moved too far" in doubt for doubt in updated.warnings)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    sd.glm(ROWS, "uneven ~ x1").save("doubted.json")
    sd.glm(ROWS[:600], "y ~ gap").save("sound.json")
    (tmp_path / "totals.csv").write_text("name,y\n" + "a,1\nb,2\n" * 20 + "Total,60\n")
    return tmp_path


@pytest.mark.parametrize(
    "arguments",
    [
        ["glm", "--formula", "uneven ~ x1", *STRICT],
        ["glm-by", "--formula", "uneven ~ x1", "--by", "g", *STRICT],
        ["select", "--columns", "x1", "--k", "20", "--key", "g", *STRICT],
        ["select", "--columns", "x1", "--k", "20", "--key", "g", "--update", *STRICT],
        ["jackknife", "--statistics", "mean(y)", "--input", "totals.csv", *STRICT[2:]],
        ["predict", "--model", "doubted.json", *STRICT],
        ["anova", "--model", "doubted.json", *STRICT[2:]],
    ],
    ids=lambda arguments: arguments[0],
)
def test_strict_writes_nothing_where_the_same_job_would_only_warn(folder, capsys, arguments):
    before = sorted(os.listdir())
    assert main(arguments) == 5 and "nothing was written" in capsys.readouterr().err
    assert sorted(os.listdir()) == before
    assert main(arguments[:-1]) == 0 and (folder / "out").exists()


def test_strict_passes_dropped_rows_and_terms(folder):
    assert main(["glm", "--formula", "y ~ gap + x1 + I(2 * x1)", *STRICT]) == 0
    assert len(sd.load("out").warnings) == 2 and main(["anova", "--model", "out", "--strict"]) == 0


def test_a_strict_update_that_disagrees_leaves_the_model_and_shows_why(folder, capsys):
    ROWS[600:].eval("y = y + 5").to_csv("new.csv", index=False)
    saved = (folder / "sound.json").read_text()
    assert main(["update", "--model", "sound.json", "--input", "new.csv", "--strict"]) == 5
    printed = capsys.readouterr()
    assert "Intercept" in printed.out and "LackOfFitWarning" in printed.err
    assert (folder / "sound.json").read_text() == saved


def test_a_strict_update_that_runs_twice_passes(folder):
    assert main(["update", "--model", "doubted.json", "--input", "rows.csv", "--strict"]) == 0


def test_strict_doubts_any_warning_of_a_file_that_has_no_classes():
    warned = DATA / "format-5" / "cr2.json"
    assert sd.load(warned).warnings and main(["anova", "--model", str(warned), "--strict"]) == 5
