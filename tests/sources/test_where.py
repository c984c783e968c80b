"""where=, against DuckDB and Spark, which order nulls and NaN alike."""

import datetime
import decimal

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.tables import linear_frame, write_parts

DAY = datetime.date(2024, 1, 1)
NOON = datetime.datetime(2024, 1, 1, 12)
# Each column's type and values, and constants to compare it with.
COLUMNS = {
    "n": (pa.int64(), [-2, 0, 1, 3, 2**53 + 1], ["-2", "0", "0.5", "3", "9007199254740992", "'1'", "m"]),
    "m": (pa.int8(), [0, 1, 2], ["1", "2.5", "1000", "n"]),
    "x": (pa.float64(), [-1.5, -0.0, 0.1, 2.0, np.inf, np.nan], ["0", "0.1", "2e0", "-9", "m"]),
    "price": (pa.decimal128(6, 2), [decimal.Decimal(each) for each in ("0.10", "1.25", "7.00")], ["0.1", "1.251", "7"]),
    "s": (pa.string(), ["", "B", "a", "a b", "é"], ["''", "'a'", "'b'", "'é'"]),
    "flag": (pa.bool_(), [False, True], ["true", "FALSE"]),
    "d": (pa.date32(), [DAY, DAY.replace(month=3)], ["'2024-01-01'", "DATE '2024-02-01'"]),
    "t": (pa.timestamp("us"), [NOON, NOON.replace(day=2)], ["'2024-01-01 12:00:00'", "DATE '2024-01-02'"]),
    "k": (pa.int32(), [1, 2], ["1", "2", "3"]),
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Partitioned by k, in row groups so small that statistics often decide."""
    rng = np.random.default_rng(0)
    columns = {
        name: pa.array([[*values, None][i] for i in np.repeat(rng.integers(len(values) + 1, size=60), 2)], arrow_type)
        for name, (arrow_type, values, _) in COLUMNS.items()
    }
    table = pa.table(columns | {"id": range(120)})
    folder = tmp_path_factory.mktemp("where")
    for k in (1, 2, None):
        rows = table.filter(pc.field("k") == k if k else pc.field("k").is_null()).drop_columns("k")
        write_parts(rows, folder / f"k={k or '__HIVE_DEFAULT_PARTITION__'}", 2, row_group_size=4)
    return table, folder


def random_filter(rng, depth=2):
    if depth and rng.random() < 0.6:
        left, right = random_filter(rng, depth - 1), random_filter(rng, depth - 1)
        return rng.choice([f"{left} and {right}", f"{left} OR {right}", f"({left} or {right})", f"not ({left})"])
    name = rng.choice(list(COLUMNS))
    first = rng.choice(COLUMNS[name][2])
    second, third = rng.choice([each for each in COLUMNS[name][2] if each not in (*COLUMNS, "'1'", "2e0")], 2)
    operator, negation = rng.choice(["=", "!=", "<>", "<", "<=", ">", ">="]), rng.choice(["", "not"])
    return rng.choice([
        f"{name} {operator} {first}",
        f"{first} {operator} {name.upper()}",
        f"{name} is {negation} null",
        f"{name} {negation} in ({second}, {rng.choice([third, third, 'null'])})",
        f"{name} {negation} between {second} and {third}",
        f"{negation} flag",
    ])  # fmt: skip


def kept_ids(source):
    return sorted(source.to_table()["id"].to_pylist())


@pytest.mark.oldest
def test_random_filters_keep_duckdbs_rows(stored):
    table, folder = stored
    database = duckdb.connect()
    database.from_arrow(table).create("t")
    rng = np.random.default_rng(1)
    sizes = set()
    for _ in range(150):
        where = str(random_filter(rng))
        expected = [row[0] for row in database.sql(f"select id from t where {where} order by id").fetchall()]
        source = sd.parquet(folder, where=where)
        assert (kept_ids(source), source.count()) == (expected, len(expected)), where
        sizes.add(len(expected))
    assert len(sizes) > 30


def test_random_filters_keep_sparks_rows(spark, stored):
    _, folder = stored
    rng = np.random.default_rng(2)
    filters = [str(random_filter(rng)) for _ in range(60)]
    rows = spark.read.parquet(str(folder)).selectExpr("id", f"array({', '.join(filters)})").collect()
    for i, where in enumerate(filters):
        assert kept_ids(sd.parquet(folder, where=where)) == sorted(row[0] for row in rows if row[1][i]), where


def test_a_time_with_no_zone_is_the_sessions(spark, tmp_path):
    instants = pa.array([NOON.replace(hour=hour, tzinfo=datetime.UTC) for hour in range(24)])
    write_parts(pa.table({"at": instants, "id": range(24)}), tmp_path / "t", 4)
    for where in (
        "at >= '2024-01-01 12:00:00'",
        "at < DATE '2024-01-01'",
        "at = TIMESTAMP '2024-01-01T09:00:00+02:00'",
    ):
        expected = sorted(row.id for row in spark.read.parquet(str(tmp_path / "t")).where(where).collect())
        assert kept_ids(sd.parquet(tmp_path / "t", where=where)) == expected != []


def test_partitions_and_row_groups_that_are_ruled_out_are_not_read(tmp_path):
    frame = linear_frame(400, 1).assign(id=np.arange(400))
    [file] = write_parts(frame, tmp_path / "year=2024", 1, row_group_size=100).iterdir()
    (tmp_path / "year=2023").mkdir()
    (tmp_path / "year=2023" / "a.parquet").write_text("not Parquet")
    start = pq.read_metadata(file).row_group(1).column(0).dictionary_page_offset
    file.write_bytes(b"PAR1" + bytes(start - 4) + file.read_bytes()[start:])
    fit = sd.glm(sd.parquet(tmp_path, where="YEAR > 2023 AND NOT id < 150"), "y ~ x1")
    np.testing.assert_allclose(fit.table, sd.glm(frame[150:], "y ~ x1").table)
    with pytest.raises(sd.SubdataError, match="not a whole Parquet file"):
        sd.glm(sd.parquet(tmp_path, where="year = 2024"), "y ~ x1")


def test_a_row_keeps_its_position_however_it_is_batched(tmp_path, thresholds):
    frame = linear_frame(3000, 2)
    folder = write_parts(frame, tmp_path / "t")
    fits = []
    for rows in (256, 4096):
        thresholds(max_batch_rows=rows)
        fits.append(sd.glm(sd.parquet(folder, where="x2 > 0"), "y ~ x1", combine="average", blocks=3))
    np.testing.assert_allclose(fits[0].table, fits[1].table, rtol=1e-10)
    assert fits[0].n_rows == (frame["x2"] > 0).sum()


def test_the_jackknife_draws_evenly_from_filtered_rows(tmp_path):
    frame = linear_frame(40_000, 1).sort_values("y")
    data = sd.parquet(write_parts(frame, tmp_path / "t", 4, row_group_size=500), where="x1 > 1")
    result = sd.jackknife(data, sd.stats.mean("y"), size=100, subsamples=50)
    assert result.n_rows == (frame["x1"] > 1).sum()
    assert result.coef.iloc[0] == pytest.approx(frame["y"][frame["x1"] > 1].mean(), abs=0.05)


def test_quotes_and_odd_names(tmp_path):
    names = ["it's", 'say "hi"', "a\\b", "x' OR '1'='1", "tab\there"]
    write_parts(pa.table({"the `name`": names, "id": range(5)}), tmp_path / "t", 1)
    literals = ["'it''s'", "'say \"hi\"'", r"'a\\b'", "\"x' OR '1'='1\"", "'tab\there'"]
    found = [kept_ids(sd.parquet(tmp_path / "t", where=f"`the ``name``` = {literal}")) for literal in literals]
    assert found == [[i] for i in range(5)]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("n + 1 > 2", "from '\\+ 1 > 2' on.*filter a DataFrame"),
        ("lower(s) = 'a'", "Cannot read where="),
        ("n > 1; drop table t", "Cannot read where="),
        ("", "at its end"),
        ("(" * 2000 + "n > 1" + ")" * 2000, "nested brackets"),
        ("prize > 1", "no column 'prize'. Did you mean 'price'"),
        ("s > 1", "compares 's', of type string, with '1'"),
        ("n = 'many'", "compares 'n'"),
        ("s < n", "compares 's', of type string, with 'n'"),
        ("d > '01/02/2024'", "for a date or time"),
        ("d > '2024-01-01 12:00'", "compares 'd'"),
        ('"n" > 1', "backticks"),
        (7, "must be text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_other_filters_are_refused(stored, where, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.parquet(stored[1], where=where)


def test_the_command_filters_without_spark(stored, capsys):
    job = ["glm", "--input", str(stored[1]), "--formula", "id ~ 1", "--engine", "local", "--where"]
    assert main([*job, "id < 10"]) == 0
    assert "4.5" in capsys.readouterr().out
    assert main([*job, "id % 2 = 0"]) == 3


def test_the_command_leaves_any_other_filter_to_spark(spark, stored, tmp_path):
    job = ["glm", "--input", str(stored[1]), "--formula", "id ~ 1", "--output", str(tmp_path / "fit")]
    assert main([*job, "--where", "id % 2 = 0"]) == 0
    assert (sd.load(tmp_path / "fit").n_rows, sd.load(tmp_path / "fit").route) == (60, "dataframe")
