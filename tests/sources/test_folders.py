"""sd.parquet on folders as real writers leave them."""

import datetime
import decimal
import json

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_subdata as sd
from tests.tables import as_pandas, linear_frame, rows_of


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def values(path, name="v"):
    return sd.parquet(path).to_table()[name].to_pylist()


def by_pyarrow(table, folder):
    pq.write_to_dataset(table, folder, partition_cols=["k"])


def by_duckdb(table, folder):
    database = duckdb.connect()
    database.from_arrow(table).create("t")
    database.execute(f"copy t to '{folder}' (format parquet, partition_by k)")


def by_polars(table, folder):
    pytest.importorskip("polars").from_arrow(table).write_parquet(folder, partition_by="k")


@pytest.mark.parametrize("writer", [by_pyarrow, by_duckdb, by_polars])
@pytest.mark.parametrize(
    "keys",
    [[1, -2, None], [0.5, 2.25, None], ["a b", "Zürich", "x/y=z", None], [datetime.date(2024, 1, 31), None]],
    ids=lambda keys: type(keys[0]).__name__,
)
def test_each_writers_partition_values_come_back(tmp_path, writer, keys):
    table = pa.table({"v": range(len(keys)), "k": keys})
    writer(table, tmp_path / "t")
    assert rows_of(sd.parquet(tmp_path / "t")) == rows_of(table)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["1", "NULL"], [1, None]),
        (["1.5", "nan"], [1.5, None]),
        (["2024-01-01", "NaT"], [datetime.date(2024, 1, 1), None]),
        (["Low", "None"], ["Low", "None"]),
        (["1", "NULL", "__HIVE_DEFAULT_PARTITION__"], ["1", "NULL", None]),
    ],
)
def test_a_word_for_null_is_null_unless_it_may_be_a_word(tmp_path, texts, expected):
    for text in texts:
        write(tmp_path / f"k={text}" / "a.parquet", v=[0])
    assert values(tmp_path, "k") == expected


def test_a_partition_column_that_the_files_hold_too_keeps_its_type(tmp_path):
    write(tmp_path / "zip=00501" / "flag=true" / "a.parquet", zip=["00501"], flag=[True], v=[0])
    assert rows_of(sd.parquet(tmp_path)) == [{"zip": "00501", "flag": True, "v": 0}]


def test_lists_and_patterns(tmp_path):
    for i, name in enumerate(["y=2023/a", "y=2024/a", "y=2024/b", "y=2024/_c", "[odd]/deep/a"]):
        write(tmp_path / f"{name}.parquet", v=[i])
    assert values([tmp_path / "y=2024", f"{tmp_path}/y=2023/", tmp_path / "y=2024/b.parquet"]) == [1, 2, 0]
    assert values(tmp_path / "y=*", "y") == [2023, 2024, 2024]
    assert values(f"{tmp_path.as_uri()}/y=202?/[ac].parquet") == [0, 1]
    assert values(tmp_path / "y={2022,2023}") == [0]
    assert values(tmp_path / "**/a.parquet") == [4, 0, 1]
    assert values(tmp_path / "[odd]") == [4]
    for path, message in (
        (tmp_path / "z*", "Nothing matches"),
        ([], "is empty"),
        (tmp_path / "z", "not exist"),
        (3, "A path"),
    ):
        with pytest.raises(sd.SubdataError, match=message):
            sd.parquet(path)


def test_csv_takes_lists_and_patterns(tmp_path):
    for name in "ab":
        linear_frame(20, 1).to_csv(tmp_path / f"{name}.csv", index=False)
    assert [sd.csv(path).count() for path in (tmp_path / "*.csv", [tmp_path / "a.csv"])] == [40, 20]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pa.array([1], pa.int8()), pa.array([2**40])),
        (pa.array([1]), pa.array([0.1])),
        (pa.array([0.5], pa.float32()), pa.array([0.1])),
        (pa.array([2**24 + 1], pa.int32()), pa.array([0.5], pa.float32())),
        (pa.array([200], pa.uint8()), pa.array([-1], pa.int8())),
        (pa.array([decimal.Decimal("123.4")]), pa.array([decimal.Decimal("0.125")])),
        (pa.nulls(1), pa.array(["a"]).dictionary_encode()),
        (pa.array([1000], pa.timestamp("ms")), pa.array([1], pa.timestamp("us"))),
        (pa.array([[1], None]), pa.array([[0.5]])),
    ],
    ids=lambda array: str(array.type),
)
@pytest.mark.oldest
def test_a_widened_column_keeps_every_value(tmp_path, first, second):
    write(tmp_path / "a.parquet", v=first)
    write(tmp_path / "b.parquet", v=second)
    assert values(tmp_path) == first.to_pylist() + second.to_pylist()


@pytest.mark.oldest
def test_columns_and_fields_that_come_go_and_change_case(tmp_path):
    write(tmp_path / "a.parquet", Price=[1], old=[2], s=[{"u": 3}])
    write(tmp_path / "b.parquet", s=[{"w": 4, "u": 5}], new=[6], price=[7])
    assert sd.parquet(tmp_path).to_table().to_pylist() == [
        {"Price": 1, "old": 2, "s": {"u": 3, "w": None}, "new": None},
        {"Price": 7, "old": None, "s": {"u": 5, "w": 4}, "new": 6},
    ]


def test_a_column_whose_types_clash_fails_only_when_used(tmp_path):
    frame = linear_frame(20, 1)
    write(tmp_path / "a.parquet", **frame, code=range(20))
    write(tmp_path / "b.parquet", **frame, code=["x"] * 20)
    fit = sd.glm(sd.parquet(tmp_path), "y ~ x1")
    assert fit.predict(sd.parquet(tmp_path))["code"].tolist()[19:21] == ["19", "x"]
    with pytest.raises(sd.SubdataError, match="'code' is string in .*b.parquet' but int64 in .*a.parquet'"):
        sd.glm(sd.parquet(tmp_path), "y ~ code")


def test_strings_stored_as_bytes_are_levels(route):
    frame = linear_frame(60, 1).assign(g=np.tile(["a", "é", "c"], 20))
    as_bytes = frame.assign(g=frame["g"].str.encode("utf-8"))
    fit = sd.glm(route(as_bytes), "y ~ g")
    assert fit.table.round(9).equals(sd.glm(frame, "y ~ g").table.round(9))
    assert as_pandas(fit.predict(route(as_bytes)))["prediction"].nunique(dropna=False) == 3
    with pytest.raises(sd.SubdataError, match="'g' holds bytes that are not UTF-8"):
        sd.glm(route(as_bytes.assign(g=b"\xff")), "y ~ g")


def test_markers_and_unfinished_files_are_skipped(tmp_path):
    write(tmp_path / "000000_0", v=[1])
    for name in ("_temporary/0/a.parquet", ".hive-staging_1/a", "_impala_insert_staging/a.parq", "b.parquet._COPYING_"):
        write(tmp_path / name, v=[2])
    for name in ("_SUCCESS", "_metadata", ".000000_0.crc", "k_$folder$", "c.parquet.tmp", "Thumbs.db"):
        (tmp_path / name).write_text("not Parquet")
    (tmp_path / "000001_0").touch()
    assert values(tmp_path) == values(tmp_path / "*") == [1]


def test_data_that_only_looks_unfinished_or_transactional_is_read(tmp_path):
    write(tmp_path / "base_20240101" / "_kind=spare.part" / "a.parquet", v=[1])
    assert values(tmp_path, "_kind") == ["spare.part"]


def test_only_files_that_databricks_committed_are_read(tmp_path):
    folder = tmp_path / "k=1"
    jobs = {
        "overwritten": 1,
        "current": 2,
        "of a lost task": 2,
        "unfinished": 3,
        "committing": 4,
        "vacuumed markers": 5,
    }
    names = {what: f"part-{i}-tid-{job}-abc-c000.parquet" for i, (what, job) in enumerate(jobs.items())}
    for what, name in names.items():
        write(folder / name, v=[what])
    for job in (1, 2, 3, 4):
        (folder / f"_started_{job}").touch()
    (folder / "_committed_1").write_text(json.dumps({"added": [names["overwritten"]], "removed": []}))
    (folder / "_committed_2").write_text(json.dumps({"added": [names["current"]], "removed": [names["overwritten"]]}))
    (folder / "_committed_4").touch()
    assert values(tmp_path) == values(tmp_path / "*/*.parquet") == ["current", "vacuumed markers"]
    with pytest.raises(sd.SubdataError, match="uncommitted"):
        sd.parquet(folder / names["unfinished"])


@pytest.mark.parametrize(
    ("marker", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
        ("_spark_metadata/0", "streaming sink"),
    ],
)
def test_no_part_of_a_logged_table_is_plain_parquet(tmp_path, marker, name):
    table = tmp_path / "lake" / "t"
    write(table / "2024" / "01" / "a.parquet", v=[1])
    write(table / marker, v=[1])
    (tmp_path / "link").symlink_to(table / "2024")
    for path in ("lake", "lake/t", "lake/t/2024/01", "lake/t/2024/01/a.parquet", "lake/*/2024/*/*.parquet", "link"):
        with pytest.raises(sd.SubdataError, match=f"lake/t' holds an? {name} table"):
            sd.parquet(tmp_path / path)


def test_a_transactional_hive_table_is_refused(tmp_path):
    write(tmp_path / "delta_0000001_0000001_0000" / "000000_0", v=[1])
    with pytest.raises(sd.SubdataError, match="transactional Hive"):
        sd.parquet(tmp_path)


def test_stray_subfolders_are_named_in_the_fits_warnings(tmp_path):
    for name in ("t/a.parquet", "t/backup/a.parquet", "t/old/1/a.parquet", "t/_hidden/a.parquet"):
        write(tmp_path / name, **linear_frame(10, 1))
    with pytest.warns(sd.SubdataWarning, match="subfolders 'backup', 'old'\\. All are read"):
        fit = sd.glm(sd.parquet(tmp_path / "t"), "y ~ x1")
    assert (fit.n_rows, len(fit.warnings)) == (30, 1)
    assert sd.glm(sd.parquet(tmp_path), "y ~ x1").warnings == []


def test_other_partition_columns_are_refused(tmp_path):
    for name in ("a=1", "b=1"):
        write(tmp_path / name / "a.parquet", v=[1])
    with pytest.raises(sd.SubdataError, match="different partition columns"):
        sd.parquet(tmp_path)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (
            pa.array([1], pa.timestamp("us")),
            pa.array([1], pa.timestamp("us", "UTC")),
            "'v' is timestamp.* but timestamp",
        ),
        (pa.array([2**53 + 1]), pa.array([0.5]), "'v' of .*a.parquet' does not fit"),
    ],
)
def test_a_column_that_no_type_holds_exactly_is_refused(tmp_path, first, second, message):
    write(tmp_path / "a.parquet", v=first, y=[1.0])
    write(tmp_path / "b.parquet", v=second, y=[2.0])
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(sd.parquet(tmp_path), "y ~ v")


def test_statistics_are_judged_in_the_tables_type_and_under_any_spelling(tmp_path):
    write(tmp_path / "Year=2023" / "a.parquet", V=pa.array([decimal.Decimal("0.35")]), year=[2023])
    write(tmp_path / "Year=2024" / "b.parquet", v=[0.5], year=[2024])
    write(tmp_path / "Year=2024" / "c.parquet", year=[2024])
    counts = {"v > 0.35": 1, "v = 0.35": 1, "v is null": 1, "YEAR = 2024": 2}
    assert {where: sd.parquet(tmp_path, where=where).count() for where in counts} == counts
    assert sd.parquet(tmp_path).schema.names == ["V", "Year"]


def test_a_path_that_is_also_a_pattern_for_others_is_refused(tmp_path):
    for name in ("t[1]", "t1"):
        write(tmp_path / name / "a.parquet", v=[name])
    with pytest.raises(sd.SubdataError, match="as a pattern it matches others"):
        sd.parquet(tmp_path / "t[1]")
    assert values(tmp_path / "t\\[1]") == ["t[1]"]


def test_two_stars_warn_where_spark_would_read_other_files(tmp_path, recwarn):
    write(tmp_path / "a" / "1.parquet", v=[1])
    assert values(tmp_path / "**/*.parquet") == [1] and not recwarn
    write(tmp_path / "a" / "b" / "2.parquet", v=[2])
    with pytest.warns(sd.SubdataWarning, match="2.parquet' will be read. Spark takes it for one folder"):
        assert values(tmp_path / "**/*.parquet") == [1, 2]
