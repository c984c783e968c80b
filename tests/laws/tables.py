"""Awkward columns, the ways in which writers store them, and the sessions that read them.

Hypothesis chooses the types, the layout and the settings. A seed that it also chooses then fills many cases into each
example, so that one Spark job checks them all.
"""

import datetime
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from hypothesis import strategies as st

ZONE = "spark.sql.session.timeZone"
ZONES = [
    "America/New_York", "UTC", "PST", "GMT+08:00", "+05:30", "-3", "UTC+1:30", "Australia/Lord_Howe", "EST", "IST",
    "America/Sao_Paulo", "Pacific/Apia", "+01:02:03", "Z", "Europe/London",
]  # fmt: skip
# Around the changes of the clock in those zones, and far from today.
CLOCK_READINGS = [
    "2021-03-14 01:59:59", "2021-03-14 02:30:00", "2021-03-14 03:00:00", "2021-03-14 03:30:00", "2021-03-14 07:30:00",
    "2021-11-07 01:10:00", "2021-11-07 01:30:00", "2021-11-07 05:30:00", "2021-11-07 06:10:00", "2021-11-07 06:30:00",
    "2021-10-03 02:15:00", "2018-11-04 00:00:00", "2018-11-04 00:30:00", "2011-12-30 00:00:00", "2011-12-31 00:00:00",
    "2024-01-01 00:00:00", "2024-01-01 05:00:00", "2024-01-01 00:00:00.000001", "2024-06-30 23:59:59.5",
    "1969-12-31 23:59:59.999", "1930-07-01 12:00:00", "2090-07-01 12:00:00",
]  # fmt: skip
TIMES = [datetime.datetime.fromisoformat(each) for each in CLOCK_READINGS]
INSTANTS = [each.replace(tzinfo=datetime.UTC) for each in TIMES]
TEXTS = ["", "a", "A", "a ", "b", "B", "é", "e\u0301", "ß", "ss", "😀", "\uffff", "it's", "1", "01", "a\\b", "z" * 70]
FLOATS = [-np.inf, -1.5, -0.0, 0.0, 0.1, 0.35, 1.0, 2.0, 16777216.0, 2.0**53, 1e30, np.inf, np.nan]


class Kind(NamedTuple):
    type: pa.DataType
    values: list
    family: str


def integers(arrow_type):
    limits = np.iinfo(arrow_type.to_pandas_dtype())
    near = [limits.min, -1, 0, 1, 2, 100, 2**24 + 1, 2**53, 2**53 + 1, limits.max]
    return Kind(arrow_type, [int(each) for each in near if limits.min <= each <= limits.max], "number")


def decimals(precision, scale):
    near = map(Decimal, ["-1.5", "0", "0.07", "0.1", "0.35", "0.57", "1", "2", "100", "9007199254740993"])
    fitting = [each for each in near if each.adjusted() < precision - scale and -each.as_tuple().exponent <= scale]
    return Kind(pa.decimal128(precision, scale), [*fitting, Decimal((0, (9,) * precision, -scale))], "number")


# Those that Spark reads from Parquet.
SINGLE_VALUES = [
    *map(integers, (pa.int8(), pa.int16(), pa.int32(), pa.int64(), pa.uint8(), pa.uint32(), pa.uint64())),
    *(decimals(*digits) for digits in ((5, 2), (18, 2), (20, 4), (38, 18), (38, 0))),
    Kind(pa.float32(), FLOATS, "number"),
    Kind(pa.float64(), FLOATS, "number"),
    Kind(pa.string(), TEXTS, "text"),
    Kind(pa.large_string(), TEXTS, "text"),
    Kind(pa.binary(), [*map(str.encode, TEXTS), b"\xff"], "text"),
    Kind(pa.bool_(), [False, True], "boolean"),
    Kind(pa.date32(), [each.date() for each in TIMES], "time"),
    Kind(pa.timestamp("us"), TIMES, "time"),
    Kind(pa.timestamp("ms"), [each for each in TIMES if each.microsecond % 1000 == 0], "time"),
    *(Kind(pa.timestamp("us", zone), INSTANTS, "time") for zone in ("UTC", "America/New_York")),
]


def column_of(kind, rng, rows, nulls=0.15):
    """In short runs, so that a row group's statistics often decide."""
    picks = np.repeat(rng.integers(len(kind.values), size=rows), rng.integers(1, 5, rows))[:rows]
    is_null = np.repeat(rng.random(rows) < nulls, rng.integers(1, 4, rows))[:rows]
    return pa.array([None if null else kind.values[i] for i, null in zip(picks, is_null)], kind.type)


def by_pyarrow(**options):
    return lambda table, path, group_rows: pq.write_table(table, path, group_rows, **options)


def in_encodings(of_text, of_integers, of_floats):
    """As version 2 writers such as Trino's store them."""

    def write(table, path, group_rows):
        def encoding(held):
            if held in (pa.string(), pa.large_string(), pa.binary()):
                return of_text
            return of_integers if pa.types.is_integer(held) else of_floats if pa.types.is_floating(held) else "PLAIN"

        encodings = {each.name: encoding(each.type) for each in table.schema if not each.type.num_fields}
        options = {"use_dictionary": False, "column_encoding": encodings, "data_page_version": "2.0"}
        pq.write_table(table, path, group_rows, **options)

    return write


def by_duckdb(version):
    def write(table, path, group_rows):
        import duckdb

        database = duckdb.connect()
        database.from_arrow(table).create("t")
        database.execute(f"copy t to '{path}' (format parquet, parquet_version {version})")

    return write


def by_polars(table, path, group_rows):
    import polars

    polars.from_arrow(table).write_parquet(path, row_group_size=group_rows)


WRITERS = {
    "pyarrow": by_pyarrow(),
    "plain": by_pyarrow(use_dictionary=False, compression="zstd"),
    "no statistics": by_pyarrow(write_statistics=False),
    "a dictionary that overflows": by_pyarrow(dictionary_pagesize_limit=8, write_batch_size=2, data_page_size=16),
    "prefixes": in_encodings("DELTA_BYTE_ARRAY", "DELTA_BINARY_PACKED", "PLAIN"),
    "lengths": in_encodings("DELTA_LENGTH_BYTE_ARRAY", "DELTA_BINARY_PACKED", "BYTE_STREAM_SPLIT"),
    "DuckDB": by_duckdb("V1"),
    "DuckDB version 2": by_duckdb("V2"),
    "polars": by_polars,
}

# Spark 3.5 reads no floats in split streams, and its tests have no polars.
READ_BY_ANY_SPARK = tuple(name for name in WRITERS if name not in ("lengths", "polars", "DuckDB version 2"))


class Storage(NamedTuple):
    writer: str
    files: int
    group_rows: int

    def write(self, table, folder):
        folder.mkdir(parents=True)
        for i, rows in enumerate(np.array_split(np.arange(len(table)), self.files)):
            WRITERS[self.writer](table.take(rows), folder / f"part-{i}.parquet", self.group_rows)
        return str(folder)


def storages(writers=tuple(WRITERS)):
    return st.builds(Storage, st.sampled_from(writers), st.integers(1, 3), st.sampled_from([2, 5, 1000]))


seeds = st.integers(0, 2**32)

_RARE_SETTINGS = [
    ("spark.sql.caseSensitive", "true"),
    ("spark.sql.timestampType", "TIMESTAMP_NTZ"),
    ("spark.sql.ansi.doubleQuotedIdentifiers", "true"),
    ("spark.sql.parser.escapedStringLiterals", "true"),
    ("spark.sql.legacy.exponentLiteralAsDecimal.enabled", "true"),
    ("spark.sql.legacy.typeCoercion.datetimeToString.enabled", "true"),
    ("spark.sql.legacy.literal.pickMinimumPrecision", "false"),
    ("spark.sql.legacy.interval.enabled", "true"),
    ("spark.sql.legacy.timeParserPolicy", "LEGACY"),
    ("spark.sql.decimalOperations.allowPrecisionLoss", "false"),
    ("spark.sql.parquet.binaryAsString", "true"),
    ("spark.sql.parquet.inferTimestampNTZ.enabled", "false"),
    ("spark.sql.parquet.datetimeRebaseModeInRead", "LEGACY"),
    ("spark.sql.sources.partitionColumnTypeInference.enabled", "false"),
]


@st.composite
def sessions(draw):
    """A session's settings: any zone, with or without ANSI, and sometimes one that few people set."""
    rare = draw(st.one_of(st.just([]), st.lists(st.sampled_from(_RARE_SETTINGS), min_size=1, max_size=1)))
    ansi = draw(st.sampled_from(["true", "false"]))
    return {ZONE: draw(st.sampled_from(ZONES)), "spark.sql.ansi.enabled": ansi} | dict(rare)


def as_json(frame):
    """Each row as text, sorted. Python has no type for some of Spark's values."""
    options = (
        "map('timestampFormat', 'yyyy-MM-dd HH:mm:ss.SSSSSSXXXXX', 'timestampNTZFormat', 'yyyy-MM-dd HH:mm:ss.SSSSSS')"
    )
    return sorted(row[0] for row in frame.selectExpr(f"to_json(struct(*), {options})").collect())
