"""Saving, loading and showing every kind of result."""

import json
import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from tests.conftest import as_pandas
from tests.test_penalized import sparse_frame

HOSTILE = '<script>alert("$x^$")</script>'


def example_frame(name="x2"):
    return sparse_frame(240, 6).rename(columns={"x2": name}).assign(g=np.tile(["a", name, "c"], 80), o=0.1, note="kept")


def example_results(name="x2"):
    frame, formula = example_frame(name), f"y ~ x1 + `{name}` + x3 + log(x4 + 9) + g"
    debiased = sd.debiased(frame, formula, blocks=2, bootstrap=50)
    return {
        "iboss": sd.iboss(frame, formula, k=40),
        "glm": sd.glm(frame, "I(y > 0)" + formula[1:], family="binomial", offset="o"),
        "penalized": sd.penalized(frame, formula, penalty="mcp", blocks=2, lam="bic", unpenalized=[name]),
        "debiased": debiased,
        "thresholded": debiased.threshold(),
        "refit": debiased.threshold(refit=True),
        "score_test": sd.score_test(frame, formula, term=name),
        "jackknife": sd.jackknife(
            frame, [sd.stats.mean(name), sd.stats.custom("y", lambda m: m**2)], size=50, subsamples=20
        ),
        "grouped": sd.jackknife(frame, sd.stats.std(name), by="g", subsamples=5),
    }


KINDS = ["iboss", "glm", "penalized", "debiased", "thresholded", "refit", "score_test", "jackknife", "grouped"]


@pytest.fixture(scope="module")
def results():
    return example_results(HOSTILE)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_result_loads_whole(results, kind, tmp_path):
    result = results[kind]
    result.save(tmp_path / "model.json")
    json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)
    for loaded in (sd.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(result))):
        assert type(loaded) is type(result) and loaded.summary() == result.summary()
        assert loaded.table.equals(result.table)
        if hasattr(result, "predict"):
            assert loaded.cov.equals(result.cov)
            assert loaded.predict(example_frame(HOSTILE)).equals(result.predict(example_frame(HOSTILE)))
    if kind == "iboss":
        pd.testing.assert_frame_equal(loaded.subdata, result.subdata.reset_index(drop=True))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99, newer.*Upgrade"),
        (lambda text: text[:-40], "damaged"),
        (lambda text: text.replace('"n_rows": 240', '"n_rows": 241'), "checksum"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "not saved by spark_subdata"),
    ],
)
def test_a_newer_or_damaged_file_is_a_clear_error(results, tmp_path, change, message):
    results["glm"].save(path := tmp_path / "model.json")
    path.write_text(change(path.read_text()))
    with pytest.raises(sd.SubdataError, match=message):
        sd.load(path)


def test_saving_never_replaces_a_folder(results, tmp_path):
    with pytest.raises(sd.SubdataError, match="is a folder"):
        results["glm"].save(tmp_path)
    with pytest.raises(sd.SubdataError, match="Cannot read"):
        sd.load(tmp_path / "absent.json")


def test_a_path_that_only_spark_reaches(spark, results):
    for kind in ("glm", "penalized"):
        results[kind].save("viewfs://test/lake/model")
        assert sd.load("viewfs://test/lake/model").table.equals(results[kind].table)


def test_subdata_from_spark_is_saved_whole(route, tmp_path):
    fit = sd.iboss(route(example_frame()), "y ~ x1", k=10)
    fit.save(tmp_path / "model.json")
    pd.testing.assert_frame_equal(
        sd.load(tmp_path / "model.json").subdata, as_pandas(fit.subdata).reset_index(drop=True)
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", KINDS)
def test_reports_are_self_contained_and_names_stay_text(results, kind, tmp_path):
    results[kind].report(tmp_path / "report.html")
    report, cell = Page((tmp_path / "report.html").read_text()), Page(results[kind]._repr_html_())
    for page in (report, cell):
        assert "script" not in page.tags and HOSTILE in page.text
    assert [link[:22] for link in report.links] == ["data:image/png;base64,"]


def test_a_long_table_is_cut_to_its_strongest_rows():
    fit = sd.debiased(sparse_frame(300, 200), "y ~ .")
    assert "\nx3 " in fit.summary(max_rows=3) and "3 most significant of 201" in fit.summary(max_rows=3)
    assert "\nx200 " in fit.summary(max_rows=None)


def test_long_work_shows_progress(monkeypatch, capsys):
    from spark_subdata.engine import progress

    class Immediate:
        def __init__(self, delay, show):
            self.start, self.cancel = show, list

    monkeypatch.setattr(progress.threading, "Timer", Immediate)
    sd.glm(example_frame(), "y ~ x1 + g")
    assert "spark_subdata glm: pass 2 is running" in capsys.readouterr().err


def test_spark_jobs_are_labelled_and_the_users_label_returns(spark):
    from spark_subdata.engine.dataframe import DataFrameSource

    from spark_subdata.engine.merging import fold
    from spark_subdata.engine.source import Read

    if "connect" in type(spark).__module__:
        pytest.skip("Connect has tags, not descriptions")

    def label(batches):
        from pyspark import TaskContext

        return TaskContext.get().getLocalProperty("spark.job.description")

    label.__module__ = "__main__"  # So that it travels by value.
    spark.sparkContext.setJobDescription("mine")
    assert fold(DataFrameSource(spark.range(0, 1, 1, 1)), Read(["id"], 10), label, 1) == "spark_subdata fit: pass 1"
    assert spark.sparkContext.getLocalProperty("spark.job.description") == "mine"
