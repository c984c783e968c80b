"""Every result says how it was reached."""

import re

import numpy as np
import pytest

import spark_subdata as sd
from spark_subdata.cli.main import main
from spark_subdata.sources.memory import MemorySource
from tests.laws.models import table
from tests.results.examples import KINDS, example_results
from tests.tables import DATA, write_parts


def words(result):
    return " ".join(result.explain().split())


@pytest.fixture(scope="module")
def results():
    return example_results()


@pytest.mark.parametrize("kind", KINDS)
def test_every_result_has_its_plan_and_each_pass_and_saves_them(results, kind, tmp_path):
    result = results[kind]
    assert "\nRoute\n  memory: " in result.explain() and "\nPlan\n" in result.explain()
    passes = re.findall(r"(\d+)\. \d+\.\d\d s to (.*)", result.explain())
    assert [int(number) for number, _ in passes] == list(range(1, result.passes + 1))
    assert "read the rows." not in dict(passes).values()
    result.save(tmp_path / "a.json")
    assert sd.load(tmp_path / "a.json").explain() == result.explain()


class Counted(MemorySource):
    reads = 0

    def read(self, read, task):
        self.reads += 1
        return super().read(read, task)


@pytest.mark.parametrize(
    "call",
    [
        lambda data: sd.glm(data, "event ~ ns(x, 3) + g", family="binomial", cluster="unit"),
        lambda data: sd.glm(data, "event ~ g", family="binomial", cluster="year"),
        lambda data: sd.glm(data, "count ~ x | unit", family="poisson", cov="hc3"),
        lambda data: sd.penalized(data, "event ~ x + g", family="binomial", blocks=2),
        lambda data: sd.debiased(data, "amount ~ x + z + g").threshold(refit=True),
        lambda data: sd.jackknife(data, sd.stats.mean("x"), by="g", precision=0.1),
    ],
)
def test_the_passes_are_the_reads_of_the_table(call, thresholds):
    thresholds(min_grouped_rows=0, probed_rows=500)
    data = Counted(table(0))
    assert call(data).passes == data.reads


@pytest.mark.parametrize(
    ("terms", "options", "limits", "said"),
    [
        ("g", {}, {}, "Grouping equal rows: under 100,000 rows"),
        ("g", {"freq_weights": "copies"}, {}, "not tried with freq_weights="),
        ("g", {}, {"min_grouped_rows": 0}, "judged on the first 20,000 rows"),
        ("x", {}, {"min_grouped_rows": 0, "probed_rows": 500}, "Rows are compared on 'count', 'x' as they are stored"),
        ("h", {}, {"open_scan_terms": 5}, "absorb the widest categorical"),
        ("x | unit", {"cov": "hc2"}, {"few_levels": 5}, "about 31 levels, and the limit is 5."),
        ("x | unit", {}, {}, "Independence within units: passed."),
        ("x + I(2 * x)", {}, {}, "Collinear terms: warned. Convergence and separation: passed."),
    ],
)
def test_it_says_why_a_plan_or_a_check_did_not_run(thresholds, terms, options, limits, said):
    thresholds(**limits)
    assert said in words(sd.glm(table(0), f"count ~ {terms}", family="poisson", **options))


def test_a_methods_own_checks_are_listed_too():
    rows = table(0).eval("separated = x > 0").eval("bent = x ** 4")
    assert "in each block: warned" in words(
        sd.glm(rows, "separated ~ x", family="binomial", combine="average", blocks=2)
    )
    assert "Lack of fit: warned" in words(sd.iboss(rows, "bent ~ x", k=100))
    said = words(sd.jackknife(rows, sd.stats.mean("x"), cluster="year"))
    assert "number and sizes: warned. Warnings in all, of these and any other checks: 1." in said


def test_margins_after_grouping_are_those_of_the_rows(thresholds):
    expected = sd.glm(table(0), "event ~ g + year", family="binomial").margins()
    thresholds(min_grouped_rows=0, probed_rows=500)
    fit = sd.glm(table(0), "event ~ g + year", family="binomial")
    assert "grouped into 48 cells" in words(fit)
    np.testing.assert_allclose(fit.margins().iloc[:, :2], expected.iloc[:, :2], rtol=1e-5)


def test_a_result_of_an_earlier_release_says_what_it_knows():
    assert "earlier release" in sd.load(DATA / "format-3" / "glm.json").explain()


def test_the_command(tmp_path, capsys):
    job = ["glm", "--input", str(write_parts(table(0), tmp_path / "t")), "--formula", "amount ~ x"]
    assert main(job) == 0 and "\nPlan\n" not in capsys.readouterr().out
    assert main([*job, "--explain"]) == 0 and "\nPlan\n  Least squares" in capsys.readouterr().out


def test_a_dataframe_is_told_how_to_go_direct(spark, automatic_route, tmp_path):
    frame = spark.read.parquet(str(write_parts(table(0), tmp_path / "t")))
    said = words(sd.glm(frame.selectExpr("amount", "g", "x + 1 AS x"), "amount ~ x + g", cov="hc1"))
    assert "dataframe: " in said and "pass sd.parquet" in said and "Summing in Spark: it takes no weights" in said
