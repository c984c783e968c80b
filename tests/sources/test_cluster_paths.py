"""Paths that only Spark, or only the driver, can reach."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from spark_subdata.cli.main import main
from spark_subdata.engine.source import Read
from spark_subdata.sources.files.paths import resolve
from spark_subdata.sources.routes import as_source
from tests.sessions import KIND, on_cluster
from tests.tables import DATA, linear_frame, write_parts

FRAME = linear_frame(300, 2).assign(id=np.arange(300))


@pytest.mark.connect
def test_a_table_that_only_spark_reaches(spark_only):
    folder, uri = spark_only
    for name, rows in {"k=1": FRAME[:100], "k=2": FRAME[100:250], "k=NULL": FRAME[250:]}.items():
        write_parts(rows, folder / "t" / name, 1)
    (folder / "t" / "k=1" / "b.parquet._COPYING_").write_text("half")
    fit = sd.glm(sd.parquet(f"{uri}/t", where="k is null or k < 2 and not id in (0, 1)"), "y ~ x1")
    assert fit.route == "dataframe"
    np.testing.assert_allclose(fit.table, sd.glm(FRAME.drop([0, 1, *range(100, 250)]), "y ~ x1").table)


@pytest.mark.connect
def test_a_logged_table_is_not_plain_parquet_to_spark_either(spark_only, capsys):
    folder, uri = spark_only
    write_parts(FRAME, folder / "t" / "k=1", 1)
    (folder / "t" / "_delta_log").mkdir()
    (folder / "t" / "_delta_log" / "0.json").write_text("{}")
    for path in (uri, f"{uri}/t/k=1"):
        with pytest.raises(sd.SubdataError, match="holds a Delta table"):
            sd.parquet(path)
    assert main(["glm", "--input", f"{uri}/t", "--formula", "y ~ x1"]) == 3  # This Spark has no Delta.
    assert "delta" in capsys.readouterr().err


def test_uncommitted_files_that_only_spark_reaches(spark_only, capsys):
    folder, uri = spark_only
    FRAME.to_parquet(folder / "a.parquet")
    FRAME.to_parquet(folder / "part-0-tid-7-c000.parquet")
    (folder / "_started_7").touch()
    if KIND == "connect":
        with pytest.raises(sd.SubdataError, match="commit markers"):
            sd.parquet(uri)
    else:
        assert sd.parquet(uri).count() == 300
    assert main(["glm", "--input", uri, "--formula", "y ~ x1", "--option", "mergeSchema=true"]) == 3
    assert "commit" in capsys.readouterr().err


@pytest.mark.connect
def test_the_commands_on_paths_that_only_spark_reaches(spark, spark_only):
    folder, uri = spark_only
    FRAME.to_csv(folder / "a.csv", index=False, sep=";", decimal=",")
    job = ["--input", f"{uri}/a.csv", "--output"]
    assert main(["glm", *job, f"{uri}/fit", "--formula", "y ~ x1"]) == 0
    assert main(["glm", *job, f"{uri}/fit", "--formula", "y ~ x2"]) == 4
    assert main(["glm", *job, f"{uri}/fit", "--formula", "y ~ x2", "--overwrite"]) == 0
    assert main(["predict", *job, f"{uri}/scored", "--model", f"{uri}/fit"]) == 0
    assert sd.load(folder / "fit").formula == "y ~ x2"
    expected = sd.glm(FRAME, "y ~ x2").predict(FRAME)
    np.testing.assert_allclose(pd.read_parquet(folder / "scored").sort_values("id"), expected)
    # Spark Connect can empty a spare copy's folder, but cannot remove it.
    assert not list(folder.glob("_scored.next/*.parquet"))
    assert {name for name in os.listdir(folder) if name[0] != "."} - {"_scored.next"} == {"a.csv", "fit", "scored"}


@pytest.mark.connect
def test_updates_on_a_path_that_only_spark_reaches(spark_only):
    folder, uri = spark_only
    for rows in (FRAME[:100], FRAME[100:]):
        sd.update_subdata(rows, "x1", path=f"{uri}/kept", key="id", k=10)
    assert sorted(pd.read_parquet(folder / "kept")["id"]) == sd.select(FRAME, "x1", key="id", k=10)["id"].tolist()


def test_a_result_that_spark_wrote_as_a_folder_opens_and_is_replaced(spark, spark_only):
    folder, uri = spark_only
    sd.glm(FRAME, "y ~ x1").save(folder / "plain.json")
    spark.read.text(f"{uri}/plain.json").write.text(f"{uri}/model")
    assert sd.load(f"{uri}/model").formula == "y ~ x1"
    sd.glm(FRAME, "y ~ x2").save(f"{uri}/model")
    assert sd.load(f"{uri}/model").formula == "y ~ x2"


@pytest.mark.skipif(KIND != "classic", reason="changes the default file system of a session")
def test_a_bare_path_is_the_clusters_if_only_that_has_it(spark, spark_only, tmp_path):
    folder, uri = spark_only
    session = spark.newSession()
    session.conf.set("fs.defaultFS", "viewfs://test/")
    bare = uri.removeprefix("viewfs://test")
    write_parts(FRAME, folder / "t")
    assert resolve(f"{bare}/t/part-0000.parquet", spark=session).read_bytes()[:4] == b"PAR1"
    assert resolve(f"{bare}/new/fit.json", spark=session).uri == f"{bare}/new/fit.json"
    assert resolve(tmp_path / "new" / "fit.json", spark=session).is_local
    assert sd.parquet(f"{bare}/t", spark=session).count() == 300


def test_a_scheme_that_nothing_knows(spark):
    fit = sd.glm(FRAME, "y ~ x1")
    for call in (
        sd.parquet,
        sd.csv,
        sd.load,
        fit.save,
        lambda path: sd.update_subdata(FRAME, "x1", path=path, key="id"),
    ):
        with pytest.raises(sd.SubdataError, match="nowhere:/t.*No FileSystem"):
            call("nowhere:/t")


def test_spellings_for_spark(monkeypatch):
    assert resolve("/Volumes/main/t").uri == "file:///Volumes/main/t"
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    uris = [resolve(path).uri for path in ("/Volumes/main/t", "/dbfs/mnt/t", "/tmp/t")]
    assert uris == ["dbfs:/Volumes/main/t", "dbfs:/mnt/t", "file:///tmp/t"]
    with pytest.raises(sd.SubdataError, match="cannot reach 'lake:/t'"):
        resolve("lake:/t")  # As with hdfs:/t, one slash makes no relative path.


@pytest.fixture
def own_disk(tmp_path, monkeypatch):
    """A path that is another folder for each process, as a node's own disk is."""
    (tmp_path / "driver").mkdir()
    (tmp_path / "disk").symlink_to("/proc/self/cwd")
    monkeypatch.chdir(tmp_path / "driver")
    return tmp_path / "disk"


needs_proc = pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs Linux's /proc")


@on_cluster
@needs_proc
@pytest.mark.smoke
def test_files_and_outputs_on_the_drivers_disk(spark, own_disk, tmp_path):
    mine = write_parts(FRAME, own_disk / "mine")
    with pytest.warns(sd.SubdataWarning, match="Only the driver has"):
        fit = sd.glm(data := sd.parquet(mine), "y ~ x1")
    assert fit.predict(data).count() == fit.n_rows == 300

    job = ["select", "--engine", "spark", "--input", str(write_parts(FRAME, tmp_path / "shared")), "--columns", "x1"]
    for output in (own_disk / "out", tmp_path / "out"):
        assert main([*job, "--k", "10", "--output", str(output)]) == 0
        assert sorted(pd.read_parquet(output)["id"]) == sd.select(FRAME, "x1", k=10)["id"].tolist()


@on_cluster
@needs_proc
@pytest.mark.smoke
def test_a_dataframe_of_files_that_the_executors_lack_says_so(spark, automatic_route, tmp_path):
    (tmp_path / "disk").symlink_to("/proc/self/cwd")  # The driver's JVM shares this process's folder.
    file = tmp_path / "disk" / os.path.relpath(DATA / "format-1" / "subdata" / "part-0.parquet")
    with pytest.raises(sd.SubdataError, match="only the driver has it"):
        sd.glm(spark.read.schema("x1 double, y double").parquet(str(file)), "y ~ x1")


@pytest.mark.connect
def test_a_thread_finds_the_session(spark, tmp_path):
    folder = write_parts(FRAME, tmp_path / "t")
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: sd.select(sd.parquet(folder), "x1", k=4)).result().count() == 4


@pytest.mark.connect
def test_large_subdata_travel_in_pieces(spark, tmp_path, thresholds):
    thresholds(connect_function_bytes=1)
    frame = pd.DataFrame({"x": np.arange(20.0), "text": [f"{i}" + "." * 2**20 for i in range(20)]})
    rows = sd.select(sd.parquet(write_parts(frame, tmp_path / "t", 1)), "x", k=20)
    assert [tuple(row) for row in rows.selectExpr("x", "length(text)").collect()] == [
        (x, len(text)) for x, text in frame.to_numpy()
    ]


@pytest.mark.oldest
def test_wide_rows_reach_python_in_small_batches(spark):
    def base_sizes(partition, batches):
        for batch in batches:
            yield 0, batch.data.column(0).buffers()[1].size // 8  # A slice still has the buffer that it came in.

    base_sizes.__module__ = "__main__"  # So that it travels by value.
    before = spark.conf.get(name := "spark.sql.execution.arrow.maxRecordsPerBatch")
    sizes = [size for _, size in as_source(spark.range(0, 5000, 1, 1)).read(Read(["id"], 256), base_sizes).collect()]
    assert max(sizes) == (256 if spark.version < "4" else 5000)  # Spark 4 has a limit in bytes of its own.
    assert spark.conf.get(name) == before
