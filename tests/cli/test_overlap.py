"""An output never deletes a file that the job reads, however either is named."""

import os
from pathlib import Path

import pytest
from deltalake import write_deltalake

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.sources.lakes import add, column, commit, metadata, protocol
from tests.tables import linear_frame, write_parts

FRAME = linear_frame(40, 1)
FIT = ["glm", "--formula", "y ~ x1", "--overwrite"]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def lake(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_parts(FRAME, tmp_path / "lake" / "my sales" / "k=1", 2)
    FRAME.to_csv("lake/rows.csv", index=False)
    write_deltalake("delta", FRAME)
    cloned = add(tmp_path / "original", "a.parquet", sd.parquet("lake/my sales").to_table())
    cloned["add"]["path"] = (tmp_path / "original" / "a.parquet").as_uri()
    commit(tmp_path / "clone", protocol(), metadata([column("x1", "double"), column("y", "double")]), cloned)
    for folder in ("jobs", "links", "picked"):
        os.mkdir(folder)
    Path("jobs/fit.toml").write_text('input = "delta"\n')
    Path("latest").symlink_to("lake/my sales")
    Path("root").symlink_to(tmp_path)
    Path("links/middle").symlink_to("../latest")
    Path("outer").symlink_to("links/middle")
    Path("picked/a.parquet").symlink_to("../lake/my sales/k=1/part-0000.parquet")
    assert main([*FIT, "--input", "delta", "--output", "fit"]) == 0
    os.rename("fit", "_old.previous")
    assert main([*FIT, "--input", "delta", "--output", "fit"]) == 0
    return tmp_path


@pytest.mark.parametrize(
    ("job", "output"),
    [
        ([*FIT, "--input", "lake/my*"], "lake/my sales"),
        ([*FIT, "--input", "lake/*/k=?/*.parquet"], "lake"),
        ([*FIT, "--input", "{lake,other}/my sales"], "lake/my sales/k=1"),
        ([*FIT, "--input", "lake/my sales"], "lake/my sales/k=1/part-0001.parquet"),
        ([*FIT, "--input", "lake/my sales", "--where", "k = 2"], "lake/my sales/k=1"),
        ([*FIT, "--input", "latest"], "lake/my sales"),
        ([*FIT, "--input", "lake/my sales"], "latest"),
        ([*FIT, "--input", "lake/my sales"], "root/lake"),
        ([*FIT, "--input", "outer"], "links"),
        ([*FIT, "--input", "picked"], "lake"),
        ([*FIT, "--input", "jobs/../lake/my sales/"], "./lake//"),
        ([*FIT, "--input", "URI/lake/my%20sales"], "lake/my sales"),
        ([*FIT, "--input", "lake/my sales"], "URI/lake/my%20sales"),
        ([*FIT, "--input", "delta"], "delta/_delta_log"),
        ([*FIT, "--input", "clone"], "original"),
        ([*FIT, "--config", "jobs/fit.toml"], "jobs"),
        (["select", "--columns", "y", "--overwrite", "--input", "lake/*.csv"], "root/lake/rows.csv"),
        (["predict", "--overwrite", "--input", "delta", "--model", "root/fit"], "fit"),
        (["predict", "--overwrite", "--input", "delta", "--model", "fit"], "fit/model.json"),
        (["predict", "--overwrite", "--input", "delta", "--model", "_old.previous"], "old"),
        (["compare", "--overwrite", "--models", "root/fit/model.json"], "fit"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[-1],
)
def test_it_is_refused_and_nothing_changes(lake, capsys, job, output):
    before = contents(lake)
    code = main([word.replace("URI", lake.as_uri()) for word in (*job, "--output", output)])
    assert code == 2 and "would replace" in capsys.readouterr().err
    assert contents(lake) == before


@pytest.mark.parametrize("output", ["lake/my", "lake/my sales 2", "lake/my sales/_fit", "delta"])
def test_a_neighbour_may_be_replaced(lake, output):
    assert [main([*FIT, "--input", "latest", "--output", output]) for _ in range(2)] == [0, 0]


def test_replacing_a_link_leaves_what_it_led_to(lake):
    assert main([*FIT, "--input", "delta", "--output", "latest"]) == 0
    assert sd.parquet("lake/my sales").count() == len(FRAME)


def test_a_fit_is_not_saved_over_its_table(lake):
    for data, path in ((sd.csv("lake/rows.csv"), "root/lake/rows.csv"), (sd.parquet("latest"), "picked/a.parquet")):
        fit = sd.glm(data, "y ~ x1")
        for write in (fit.save, fit.report):
            with pytest.raises(sd.SubdataError, match="holds the table that was fitted"):
                write(path)


def test_a_catalog_tables_files(spark, tmp_path, capsys):
    spark.createDataFrame(FRAME).write.option("path", str(tmp_path / "my table")).saveAsTable("overlapping")
    assert main([*FIT, "--table", "overlapping", "--where", "false", "--output", str(tmp_path / "my table")]) == 2
    assert "would replace" in capsys.readouterr().err and spark.table("overlapping").count() == len(FRAME)


def test_a_fit_is_not_saved_over_a_log(tmp_path):
    write_deltalake(tmp_path / "t", linear_frame(50, 1))
    [log] = (tmp_path / "t" / "_delta_log").glob("*.json")
    fit = sd.glm(sd.delta(tmp_path / "t"), "y ~ x1")
    with pytest.raises(sd.SubdataError, match="part of a Delta or Iceberg table"):
        fit.save(log)
    assert sd.delta(tmp_path / "t").count() == 50


def test_a_fit_is_not_saved_over_what_spark_read(spark, tmp_path):
    linear_frame(50, 1).to_json(tmp_path / "d.json", orient="records", lines=True)
    fit = sd.glm(spark.read.json(str(tmp_path / "d.json")).where("x1 > 0"), "y ~ x1")
    with pytest.raises(sd.SubdataError, match="holds the table"):
        fit.save(tmp_path / "d.json")


@pytest.mark.filterwarnings("always::spark_subdata.SubdataWarning")
def test_an_output_within_the_input_warns(tmp_path, capsys):
    table = write_parts(linear_frame(50, 1), tmp_path / "t")
    assert main(["glm", "--formula", "y ~ x1", "--input", str(table), "--output", f"file://localhost{table}/p=3"]) == 0
    assert "lies within the input" in capsys.readouterr().err
