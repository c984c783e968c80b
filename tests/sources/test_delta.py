"""sd.delta against deltalake's own query."""

import datetime
import decimal
import json
import os
import sys
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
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
    [("futureFeature", "long", "futureFeature"), ("catalogManaged", "long", "(?i)catalog")],
)
def test_a_feature_that_is_not_implemented_is_refused_by_name(tmp_path, feature, delta_type, named):
    commit(tmp_path, protocol(feature), metadata([column("v", delta_type)]))
    with pytest.raises(sd.SubdataError, match=f"{named}.*pass the DataFrame"):
        sd.delta(tmp_path)


def test_what_is_no_table_is_refused(tmp_path):
    write_deltalake(tmp_path / "t", TABLE, partition_by=["day"])
    with pytest.raises(sd.SubdataError, match="only a part of the Delta table"):
        sd.delta(tmp_path / "t" / "day=mon")
    with pytest.raises(sd.SubdataError, match="not a Delta table"):
        sd.delta(tmp_path / "absent")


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


def test_deletion_vectors_need_the_extra(with_deletions, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyroaring", None)
    with pytest.raises(sd.SubdataError, match=r"Install the \[delta\] extra"):
        sd.delta(with_deletions[0])


def test_a_damaged_deletion_vector_is_refused(with_deletions):
    file = next(with_deletions[0].glob("*.bin"))
    file.write_bytes(file.read_bytes()[:-6] + b"\xff" * 6)
    with pytest.raises(sd.SubdataError, match="fails its checksum"):
        sd.delta(with_deletions[0])


def test_a_deletion_vector_within_the_log(tmp_path):
    commit(
        tmp_path,
        protocol("deletionVectors"),
        metadata(COLUMNS),
        add(tmp_path, "a.parquet", TABLE, deleted=[1, 7], inline=True),
    )
    assert (
        rows_of(sd.delta(tmp_path))
        == rows_of(delta_query(tmp_path))
        == rows_of(TABLE.take([0, *range(2, 7), *range(8, 600)]))
    )


@pytest.mark.parametrize("seed", range(3))
def test_random_histories_with_checkpoints(tmp_path, seed):
    rng = np.random.default_rng(seed)
    write_deltalake(tmp_path, TABLE[::50], partition_by=["day"])
    changes = [
        lambda table, n: write_deltalake(table, TABLE[n : n + 30], mode="append"),
        lambda table, n: table.delete(f"id % 5 = {n % 5}"),
        lambda table, n: table.update({"y": "y + 1"}, predicate=f"id > {n}"),
        lambda table, n: table.optimize.compact(),
        lambda table, n: table.create_checkpoint(),
        lambda table, n: table.version() and table.restore(n % table.version()),
    ]
    for _ in range(10):
        changes[rng.integers(len(changes))](DeltaTable(tmp_path), int(rng.integers(570)))
    for version in range(DeltaTable(tmp_path).version() + 1):
        assert rows_of(sd.delta(tmp_path, version=version)) == rows_of(delta_query(tmp_path, version))


def test_checkpoints_in_parts_and_with_sidecars(tmp_path):
    for start in (0, 200, 400):
        write_deltalake(tmp_path, TABLE[start : start + 200], mode="append")
    DeltaTable(tmp_path).create_checkpoint()
    log = tmp_path / "_delta_log"
    [whole] = log.glob("*.checkpoint.parquet")
    actions = pq.read_table(whole)
    whole.unlink()
    parts = [log / f"{2:020}.checkpoint.{part:010}.{2:010}.parquet" for part in (1, 2)]
    pq.write_table(actions[:2], parts[0])
    assert sd.delta(tmp_path).count() == 600  # From the commits, since the checkpoint is unfinished.

    pq.write_table(actions[2:], parts[1])
    described = [
        each for each in map(json.loads, (log / f"{0:020}.json").read_text().splitlines()) if "add" not in each
    ]
    for file in log.glob("*.json"):
        file.unlink()
    assert rows_of(sd.delta(tmp_path)) == rows_of(TABLE)
    with pytest.raises(sd.SubdataError, match="cannot give version 1"):
        sd.delta(tmp_path, version=1)

    (log / "_sidecars").mkdir()
    for part in parts:
        pq.write_table(pq.read_table(part, columns=["add", "remove"]), log / "_sidecars" / part.name)
        part.unlink()
        described.append({"sidecar": {"path": part.name}})
    (log / f"{2:020}.checkpoint.{uuid.UUID(int=1)}.json").write_text("\n".join(map(json.dumps, described)))
    assert rows_of(sd.delta(tmp_path)) == rows_of(TABLE)


@pytest.fixture
def daily(tmp_path):
    """Version n has n + 1 rows, and was committed at noon UTC on day n + 1 of 2024."""
    for version in range(3):
        write_deltalake(tmp_path, TABLE[version : version + 1], mode="append")
        noon = datetime.datetime(2024, 1, version + 1, 12, tzinfo=datetime.UTC).timestamp()
        os.utime(tmp_path / "_delta_log" / f"{version:020}.json", (noon, noon))
    return tmp_path


def test_a_timestamp_gives_the_last_version_by_then(daily, tmp_path_factory):
    rows_at = {
        "2024-01-01 12:00:00": 1,
        "2024-01-02T12:59:59+01:00": 1,
        datetime.datetime(2024, 1, 2, 12): 2,
        datetime.date(2024, 1, 3): 2,
        "2024-06-01": 3,
    }
    assert {at: sd.delta(daily, timestamp=at).count() for at in rows_at} == rows_at
    for arguments, message in (
        ({"timestamp": "2024-01-01"}, "no commit as early as"),
        ({"timestamp": "yesterday"}, "must be a datetime"),
        ({"timestamp": "2024-01-02", "version": 1}, "Leave out one"),
    ):
        with pytest.raises(sd.SubdataError, match=message):
            sd.delta(daily, **arguments)
    out = tmp_path_factory.mktemp("fit")
    job = ["glm", "--input", str(daily), "--formula", "y ~ 1", "--output", str(out), "--overwrite"]
    assert main([*job, "--timestamp", "2024-01-02 13:00:00"]) == 0 and sd.load(out).n_rows == 2


def test_a_commit_that_holds_its_time_is_believed_before_its_file(daily):
    changed = metadata(COLUMNS)
    changed["metaData"]["configuration"] = {
        "delta.enableInCommitTimestamps": "true",
        "delta.inCommitTimestampEnablementVersion": "3",
    }
    february = int(datetime.datetime(2024, 2, 1, tzinfo=datetime.UTC).timestamp() * 1000)
    commit(daily, {"commitInfo": {"inCommitTimestamp": february}}, changed, add(daily, "a.parquet", TABLE[:1]))
    assert [sd.delta(daily, timestamp=at).count() for at in ("2024-01-31", "2024-02-01")] == [3, 4]


def test_times_with_no_zone_are_the_sessions(spark, daily, tmp_path_factory):
    assert [sd.delta(daily, timestamp=f"2024-01-02 {at}").count() for at in ("06:59:00", "07:00:00")] == [1, 2]
    folder = tmp_path_factory.mktemp("partitioned")
    texts = ["2024-07-01 09:00:00", "2024-07-01T09:00:00.000000Z"]
    added = [add(folder, f"{i}.parquet", pa.table({"i": [i]}), {"t": text}) for i, text in enumerate(texts)]
    commit(folder, protocol(), metadata([column("i", "long"), column("t", "timestamp")], ["t"]), *added)
    assert [each.hour for each in sd.delta(folder).to_table()["t"].to_pylist()] == [13, 9]
    assert sd.delta(folder, where="t = '2024-07-01 09:00:00'").to_table()["i"].to_pylist() == [0]


def test_an_ml_vector(spark, tmp_path):
    from pyspark.ml.feature import VectorAssembler

    rows = (
        VectorAssembler(inputCols=["x1", "x2"], outputCol="v").transform(spark.createDataFrame(FRAME)).select("y", "v")
    )
    rows.coalesce(1).write.parquet(str(tmp_path / "rows"))
    stored = pq.read_table(tmp_path / "rows").replace_schema_metadata()
    commit(
        tmp_path / "t",
        protocol(),
        metadata(rows.schema.jsonValue()["fields"]),
        add(tmp_path / "t", "a.parquet", stored),
    )
    fit = sd.glm(sd.delta(tmp_path / "t"), "y ~ v")
    np.testing.assert_allclose(fit.coef, sd.glm(FRAME, "y ~ x1 + x2").coef)
    assert list(fit.table["feature"]) == ["Intercept", "x1", "x2"]
    assert fit.predict(sd.delta(tmp_path / "t")).select("y", "v").collect() == rows.collect()


@pytest.mark.parametrize(
    ("features", "delta_type", "is_copied"),
    [
        (["variantType"], "variant", True),
        (["variantType-preview", "typeWidening-preview"], "variant", True),
        (["variantType", "variantShredding-preview"], "variant", False),
        (["geospatial"], "geometry(OGC:CRS84)", False),
    ],
)
def test_a_feature_matters_only_to_the_columns_that_use_it(tmp_path, features, delta_type, is_copied):
    value = {"value": b"\x0c\x01", "metadata": b"\x01\x00\x00"} | ({} if is_copied else {"typed_value": 1})
    added = add(tmp_path, "a.parquet", TABLE.append_column("v", [[value] * 600]), deleted=[0])
    commit(tmp_path, protocol("deletionVectors", *features), metadata([*COLUMNS, column("v", delta_type)]), added)
    data = sd.delta(tmp_path)
    fit = sd.glm(data, "y ~ x1")
    np.testing.assert_allclose(fit.table, sd.glm(FRAME[1:], "y ~ x1").table)
    with pytest.raises(sd.SubdataError, match="'v'.*pass the DataFrame"):
        sd.glm(data, "y ~ v")
    if is_copied:
        assert fit.predict(data)["v"][0] == value
    else:
        with pytest.raises(sd.SubdataError, match="'v'.*pass the DataFrame"):
            fit.predict(data)


def test_padding_and_collations_without_spark(tmp_path):
    code = column("code", "string") | {"metadata": {"__CHAR_VARCHAR_TYPE_STRING": "char(5)"}}
    city = column("city", "string") | {"metadata": {"__COLLATIONS": {"city": "ICU.UNICODE_CI.75"}}}
    rows = pa.table({"code": ["AB   ", "AB   ", "ABCDE"], "city": ["paris", "PARIS", "Rome"], "y": [1.0, 2.0, 4.0]})
    commit(
        tmp_path,
        protocol("collations-preview"),
        metadata([code, city, column("y", "double")]),
        add(tmp_path, "a.parquet", rows),
    )
    counts = {"code = 'AB'": 2, "code != 'AB '": 1, "code in ('AB', 'ABCDE')": 3, "city is not null": 3}
    assert {where: sd.delta(tmp_path, where=where).count() for where in counts} == counts
    assert sd.glm(sd.delta(tmp_path), "y ~ I(code == 'AB')").coef.iloc[1] == pytest.approx(-2.5)
    for call in (lambda: sd.delta(tmp_path, where="city = 'paris'"), lambda: sd.glm(sd.delta(tmp_path), "y ~ city")):
        with pytest.raises(sd.SubdataError, match="'city'.* collation UNICODE_CI.*SparkSession"):
            call()
