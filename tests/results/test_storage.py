"""Saving and loading every kind of result."""

import json
import pickle

import pandas as pd
import pytest

import spark_subdata as sd
from spark_subdata.results.storage import FORMAT_VERSION
from tests.results.examples import HOSTILE, KINDS, example_frame
from tests.tables import as_pandas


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
        (lambda text: text.replace(f'"version": {FORMAT_VERSION}', '"version": 99'), "version 99, newer.*Upgrade"),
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
