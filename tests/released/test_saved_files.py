"""What a release saved opens whole. The fixtures in ``data/format-N`` were written by that release."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from spark_subdata.results.storage import FORMAT_VERSION
from tests.results.examples import KINDS, KINDS_BY_VERSION
from tests.tables import DATA

FIRST = DATA / "format-1"
# These also hold the pipelines and the subdata folder that their release wrote.
RELEASES = ["format-1", "format-3"]
PIPELINES = {release: json.loads((DATA / release / "pipelines" / "expected.json").read_text()) for release in RELEASES}


@pytest.mark.parametrize(
    ("version", "kind"),
    [(version, kind) for version in range(1, FORMAT_VERSION + 1) for kind in KINDS_BY_VERSION[version]],
)
def test_results_of_every_format_version_open(version, kind):
    """The fixtures are ``example_results()`` as that version saved them, with what it then showed."""
    folder = DATA / f"format-{version}"
    loaded = sd.load(folder / f"{kind}.json")
    expected = json.loads((folder / "expected.json").read_text())[kind]
    shown = pd.DataFrame(
        [[np.nan if cell is None else cell for cell in row] for row in expected["table"]], columns=expected["columns"]
    )
    found = loaded.table[expected["columns"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, shown, check_dtype=False, rtol=1e-9, atol=0)
    if "predictions" in expected:
        rows = pd.read_csv(folder / "rows.csv")
        predictions = loaded.predict(rows).filter(like="prediction").squeeze()
        np.testing.assert_allclose(predictions, expected["predictions"], rtol=1e-9)
    assert loaded.plot().axes and loaded.title in loaded.summary()


def saved_content(path):
    """Without the rows in Arrow, whose bytes depend on pyarrow's release."""
    content = json.loads(path.read_text())["result"]
    content["fields"].pop("saved_rows", None)
    return content


@pytest.mark.parametrize("kind", KINDS)
def test_saving_writes_the_current_format_whatever_the_classes_are_called(kind, tmp_path):
    fixture = DATA / f"format-{FORMAT_VERSION}" / f"{kind}.json"
    sd.load(fixture).save(tmp_path / "again.json")
    assert saved_content(tmp_path / "again.json") == saved_content(fixture)


def test_a_released_pickle_opens():
    loaded = pickle.loads((FIRST / "glm.pickle").read_bytes())
    assert loaded.table.equals(sd.load(FIRST / "glm.json").table)


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_subdata_folder_takes_updates(tmp_path, release):
    """The folder holds the subdata of the first 1,000 rows."""
    rows = pd.read_csv(DATA / "iboss.csv")
    folder = shutil.copytree(DATA / release / "subdata", tmp_path / "subdata")
    settings = {"columns": ["x1", "x2"], "key": "id", "k": 24, "seed": 3}
    assert sd.update_subdata(rows[:1000], path=folder, **settings) == 0
    assert sd.update_subdata(rows[1000:], path=folder, **settings) > 0
    stored = pd.read_parquet(folder).sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(stored, sd.select(rows, **settings).reset_index(drop=True))


@pytest.fixture(scope="module")
def pipeline_rows(spark):
    return spark.createDataFrame(pd.read_csv(DATA / "iboss.csv")[:200]).coalesce(1)


@pytest.mark.parametrize(("release", "name"), [(each, name) for each in RELEASES for name in PIPELINES[each]["models"]])
def test_a_released_pipeline_model_opens_and_predicts(spark, pipeline_rows, release, name):
    from pyspark.ml import PipelineModel

    expected = PIPELINES[release]["models"][name]
    model = PipelineModel.load((DATA / release / "pipelines" / name).as_uri())
    stage = model.stages[-1]
    assert {param: stage.getOrDefault(param) for param in expected["params"]} == expected["params"]
    np.testing.assert_allclose([stage.intercept, *stage.coefficients], expected["coef"], rtol=1e-12)
    np.testing.assert_allclose(stage.summary.table["std_error"], np.array(expected["std_error"], float), rtol=1e-9)
    scored = model.transform(pipeline_rows).select("mean").limit(5).toPandas()
    np.testing.assert_allclose(scored["mean"], expected["predictions"], rtol=1e-9)


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_pipeline_opens_and_fits(spark, pipeline_rows, release):
    """Its stages were never fitted."""
    from pyspark.ml import Pipeline

    model = Pipeline.load((DATA / release / "pipelines" / "unfitted").as_uri()).fit(pipeline_rows)
    np.testing.assert_allclose(model.stages[-1].summary.coef, PIPELINES[release]["unfitted"], rtol=1e-9)
