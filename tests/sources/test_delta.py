"""sd.delta against deltalake's own query."""

import datetime
import decimal
import sys

import numpy as np
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.sources.lakes import add, column, commit, delta_query, metadata, protocol
from tests.tables import linear_frame, rows_of

FRAME = linear_frame(600, 2).assign(id=np.arange(600), day=np.repeat(["mon", "tue", "wed"], 200))
TABLE = pa.Table.from_pandas(FRAME, preserve_index=False)
COLUMNS = [*(column(name, "double") for name in ("x1", "x2", "y")), column("id", "long"), column("day", "string")]


def test_every_version_of_a_table_with_a_history(tmp_path):
    write_deltalake(tmp_path, TABLE[:400], partition_by=["day"])
    write_deltalake(tmp_path, TABLE[400:].append_column("late", TABLE["id"][400:]), mode="append", schema_mode="merge")
    DeltaTable(tmp_path).delete("id % 7 = 0")
    DeltaTable(tmp_path).create_checkpoint()
    DeltaTable(tmp_path).update({"y": "y + 1"}, predicate="day = 'tue'")
    DeltaTable(tmp_path).delete()
    found = [rows_of(sd.delta(tmp_path, version=version)) for version in range(5)]
    assert found == [rows_of(delta_query(tmp_path, version)) for version in range(5)]
    assert list(map(len, found)) == [400, 600, 514, 514, 0]
    with pytest.raises(sd.SubdataError, match="the table is empty"):
        sd.glm(sd.delta(tmp_path), "y ~ x1")
    with pytest.raises(sd.SubdataError, match="Check that it has that version"):
        sd.delta(tmp_path, version=9)


def test_a_later_commit_is_left_out(tmp_path):
    write_deltalake(tmp_path, TABLE)
    data = sd.delta(tmp_path)
    write_deltalake(tmp_path, TABLE[:5], mode="overwrite")
    assert (sd.glm(data, "y ~ x1").n_rows, sd.glm(sd.delta(tmp_path), "y ~ x1").n_rows) == (600, 5)


@pytest.mark.parametrize(
    "values",
    [
        ["a/b", "100%", "Zürich b+c", "007", None],
        [-1, 2**40, None],
        [0.5, 1e20, None],
        [True, False, None],
        [datetime.date(2024, 2, 29), None],
        [datetime.datetime(2024, 1, 1, 5, 6, 7, 8, datetime.UTC), None],
        [decimal.Decimal("1.50"), None],
    ],
    ids=lambda values: type(values[0]).__name__,
)
@pytest.mark.oldest
def test_partition_values(tmp_path, values):
    table = pa.table({"k": values, "i": range(len(values))})
    write_deltalake(tmp_path / "a table", table, partition_by=["k"])
    assert rows_of(sd.delta(tmp_path / "a table").to_table().select(["k", "i"])) == rows_of(table)


@pytest.fixture
def with_deletions(tmp_path):
    """Its first file's vector ends before its last row group, and deletes the whole of another."""
    deleted = [0, 3, *range(50, 100), 149, 150]
    commit(
        tmp_path,
        protocol("deletionVectors"),
        metadata(COLUMNS),
        add(tmp_path, "a b.parquet", TABLE[:300], deleted=deleted, row_group_size=50),
        add(tmp_path, "b.parquet", TABLE[300:], deleted=[299]),
    )
    return tmp_path, FRAME.drop([*deleted, 599])


def test_deletion_vectors(with_deletions):
    path, live = with_deletions
    assert rows_of(sd.delta(path)) == rows_of(delta_query(path))
    assert sd.delta(path).count() == len(live)
    where = "x1 > 0 and id < 400"
    assert rows_of(sd.delta(path, where=where)) == rows_of(delta_query(path, where=where))


@pytest.mark.parametrize("on_spark", [False, pytest.param(True, marks=pytest.mark.spark)])
@pytest.mark.oldest
def test_every_method_sees_only_the_live_rows(with_deletions, request, on_spark):
    path, live = with_deletions
    data = sd.delta(path, spark=request.getfixturevalue("spark") if on_spark else None)
    fit = sd.glm(data, "y ~ x1 + day")
    assert fit.route == "direct"
    np.testing.assert_allclose(fit.table, sd.glm(live, "y ~ x1 + day").table)
    assert sd.jackknife(data, sd.stats.mean("y"), size=20, subsamples=5).n_rows == len(live)
    scored = fit.predict(data)
    scored = scored.toPandas() if on_spark else scored
    np.testing.assert_allclose(scored[["id", "prediction"]], fit.predict(live)[["id", "prediction"]])


@pytest.mark.parametrize("mode", ["name", "id"])
def test_column_mapping_survives_swapped_dropped_and_nested_names(tmp_path, mode):
    def stored(number, arrow_type):
        return pa.field(f"col-{number}", arrow_type, metadata={"PARQUET:field_id": str(number)})

    def point(first, second):
        return {"type": "struct", "fields": [column(first, "long", 5), column(second, "long", 6)]}

    schema = pa.schema([stored(1, pa.int64()), stored(2, pa.int64()), stored(3, pa.int64())])
    schema = schema.append(stored(4, pa.struct([stored(5, pa.int64()), stored(6, pa.int64())])))
    rows = pa.table([[1, 10], [2, 20], [3, 30], [{"col-5": 5, "col-6": 6}, None]], schema=schema)
    numbers = [column(name, "long", number) for number, name in enumerate("abc", 1)]
    first = metadata([*numbers, column("p", point("u", "v"), 4), column("k", "string", 7)], ["k"], mode)
    commit(tmp_path, protocol("columnMapping"), first, add(tmp_path, "Xy/a.parquet", rows, {"col-7": "one"}))
    numbers = [column("b", "long", 1), column("a", "long", 2), column("c", "long", 8)]
    commit(tmp_path, metadata([*numbers, column("p", point("v", "u"), 4), column("key", "string", 7)], ["key"], mode))
    assert rows_of(sd.delta(tmp_path, version=0)) == rows_of(delta_query(tmp_path, 0))
    assert sd.delta(tmp_path).to_table().to_pylist() == [
        {"b": 1, "a": 2, "c": None, "p": {"v": 5, "u": 6}, "key": "one"},
        {"b": 10, "a": 20, "c": None, "p": None, "key": "one"},
    ]
    assert sd.delta(tmp_path, where="a = 20 and key = 'one'").to_table()["b"].to_pylist() == [10]


def test_a_widened_column(tmp_path):
    narrow = add(tmp_path, "a.parquet", pa.table({"n": pa.array([1], pa.int16())}))
    commit(tmp_path, protocol("typeWidening"), metadata([column("n", "long")]), narrow)
    commit(tmp_path, add(tmp_path, "b.parquet", pa.table({"n": [2**40]})))
    assert sd.delta(tmp_path).to_table()["n"].to_pylist() == [1, 2**40]


def test_a_shallow_clone(tmp_path):
    action = add(tmp_path / "original", "a b.parquet", TABLE)
    action["add"]["path"] = (tmp_path / "original" / "a b.parquet").as_uri()
    commit(tmp_path / "clone", protocol(), metadata(COLUMNS), action)
    assert rows_of(sd.delta(tmp_path / "clone")) == rows_of(TABLE)


def test_a_partition_that_the_filter_rules_out_is_never_opened(tmp_path):
    write_deltalake(tmp_path, TABLE, partition_by=["day"])
    next((tmp_path / "day=mon").iterdir()).unlink()
    assert sd.glm(sd.delta(tmp_path, where="day != 'mon'"), "y ~ x1").n_rows == 400
    with pytest.raises(sd.SubdataError, match="day=mon.* is not there"):
        sd.delta(tmp_path)


@pytest.mark.parametrize(
    ("feature", "delta_type", "named"),
    [
        ("futureFeature", "long", "futureFeature"),
        ("catalogManaged", "long", "(?i)catalog"),
        ("variantType", "variant", "variant"),
    ],
)
def test_a_feature_that_is_not_implemented_is_refused_by_name(tmp_path, feature, delta_type, named):
    commit(tmp_path, protocol(feature), metadata([column("v", delta_type)]))
    with pytest.raises(sd.SubdataError, match=f"{named}.*pass the DataFrame"):
        sd.delta(tmp_path)


def test_what_is_no_table_is_refused(tmp_path, monkeypatch):
    write_deltalake(tmp_path / "t", TABLE, partition_by=["day"])
    with pytest.raises(sd.SubdataError, match="only a part of the Delta table"):
        sd.delta(tmp_path / "t" / "day=mon")
    with pytest.raises(sd.SubdataError, match="not a Delta table"):
        sd.delta(tmp_path / "absent")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(sd.SubdataError, match=r"Install the \[delta\] extra"):
        sd.delta(tmp_path / "t")


@pytest.mark.oldest
def test_the_command_picks_the_reader(tmp_path, capsys):
    write_deltalake(tmp_path / "t", TABLE, partition_by=["day"])
    DeltaTable(tmp_path / "t").delete("id < 100")
    job = [
        "glm",
        "--formula",
        "y ~ x1",
        "--output",
        str(tmp_path / "fit"),
        "--overwrite",
        "--input",
        str(tmp_path / "t"),
    ]
    for flags, rows in (([], 500), (["--version", "0"], 600), (["--where", "day = 'mon'"], 100)):
        assert main([*job, *flags]) == 0
        assert (sd.load(tmp_path / "fit").n_rows, sd.load(tmp_path / "fit").route) == (rows, "direct")
    assert main([*job[:-1], str(tmp_path / "t" / "day=mon")]) == 3
    assert "holds a Delta table" in capsys.readouterr().err
