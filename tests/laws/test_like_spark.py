"""Filters, patterns, casts and merged schemas give what Spark itself gives."""

import contextlib
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import assume
from hypothesis import strategies as st

import spark_subdata as sd
from spark_subdata.design import sql
from spark_subdata.design.columns.kinds import numbers
from spark_subdata.design.columns.units import CLOCK_READINGS as LOCAL
from spark_subdata.design.columns.units import DATES, INSTANTS, InputUnit, converted
from spark_subdata.sources.dataframe import DataFrameSource
from spark_subdata.sources.files.globs import find_all
from spark_subdata.sources.filters.syntax import read_filter
from spark_subdata.sources.parquet.automatic import direct_if_plain
from spark_subdata.sources.parquet.folder import open_parquet
from tests.laws import tables
from tests.laws.runs import law, new_folder, set_for_now
from tests.laws.tables import SINGLE_VALUES, ZONE, ZONES, as_json, column_of, seeds, sessions, storages
from tests.tables import write_parts

ROWS = 48
# With this parser, Spark cuts a time in a folder's name to a date, and the readers refuse the table.
LEGACY_PARSER = "spark.sql.legacy.timeParserPolicy"
NUMBERS = [
    "0", "1", "-1", "2", "100", "1000", "0.1", "0.35", "-1.5", "1.0", "0.07", "-0.0", "16777217", "9007199254740992",
    "9007199254740993", "9223372036854775807", "18446744073709551615", "0.1000000000000000000001", "1e0", "35e-2",
    "9007199254740992e0", "1e30", "'1'", "'0.35'", "'300'", "'01'", "'1.0'", "'9007199254740993'",
]  # fmt: skip
CONSTANTS = {
    "number": NUMBERS,
    "text": ["'" + each.replace("\\", "\\\\").replace("'", "\\'") + "'" for each in tables.TEXTS] + ["'it''s'", '"a"'],
    "boolean": ["true", "FALSE"],
    "time": [
        *(f"{prefix}'{text}'" for prefix in ("", "TIMESTAMP ") for text in tables.CLOCK_READINGS),
        *(f"{prefix}'{text[:10]}'" for prefix in ("", "DATE ") for text in tables.CLOCK_READINGS),
        "'2021-11-07T01:30:00-05:00'", "TIMESTAMP '2021-11-07 06:10:00Z'", "'2021-03-14 02:30'",
    ],
}  # fmt: skip
PARTITIONS = {
    "number": ["1", "2", "100"],
    "text": ["a", "A b", "it%27s"],
    "time": ["2021-11-07 01%3A30%3A00", "2021-03-14 02%3A30%3A00", "2024-01-01"],
}


def random_test(rng, families):
    name = rng.choice(list(families))
    constants = CONSTANTS[families[name]]
    # Neighbours are written alike, as the members of a list usually are.
    start = rng.integers(len(constants))
    near = [constants[(start + step) % len(constants)] for step in rng.integers(0, rng.choice([4, 4, 40]), 12)]
    other = rng.choice([each for each in families if families[each] == families[name]])
    operator, negation = rng.choice(["=", "!=", "<>", "<", "<=", ">", ">="]), rng.choice(["", "not"])
    return rng.choice([
        *2 * [f"{name} {operator} {near[0]}"],
        f"{near[0]} {operator} {name.upper()}",
        f"{name} {operator} {other}",
        f"{name} is {negation} null",
        f"{name} {negation} in ({', '.join(near[: rng.choice([1, 2, 12])])}{rng.choice(['', '', ', null'])})",
        f"{name} {negation} between {near[0]} and {near[1]}",
    ])  # fmt: skip


def random_filter(rng, families, depth=2):
    if not depth or rng.random() < 0.7:
        return str(random_test(rng, families))
    left, right = (random_filter(rng, families, depth - 1) for _ in range(2))
    return str(rng.choice([f"{left} and {right}", f"{left} OR {right}", f"({left} or {right})", f"not ({left})"]))


def sparks_ids(frame, filters):
    """For each filter, or None where Spark refuses it. They are computed for every row, so no statistic has a say."""
    try:
        rows = frame.selectExpr("id", *(f"({each}) AS f{i}" for i, each in enumerate(filters))).collect()
    except Exception:
        half = len(filters) // 2
        return sparks_ids(frame, filters[:half]) + sparks_ids(frame, filters[half:]) if half else [None]
    return [sorted(row[0] for row in rows if row[i + 1]) for i in range(len(filters))]


def opened(path, filters, spark):
    """The table under each filter that is not refused."""
    matches = find_all(path, None, None)
    sources = {}
    for where in filters:
        with contextlib.suppress(sd.SubdataError):
            sources[where] = open_parquet(matches, read_filter(where), spark)
    return sources


def our_ids(source):
    if source.route == "direct":
        return sorted(source.to_table()["id"].to_pylist())
    try:
        return sorted(row.id for row in source.frame().select("id").collect())
    except Exception:  # As Spark refuses the same filter.
        return None


@st.composite
def filtered_tables(draw):
    kinds = draw(st.lists(st.sampled_from(SINGLE_VALUES), min_size=6, max_size=6))
    return kinds, draw(st.sampled_from(list(PARTITIONS))), draw(storages(tables.READ_BY_ANY_SPARK))


def write_with_partitions(folder, kinds, partitioned_by, storage, rng):
    """Gives each column's family."""
    columns = {f"c{i}": column_of(kind, rng, ROWS) for i, kind in enumerate(kinds)}
    table = pa.table(columns | {"id": range(ROWS)})
    for i, text in enumerate([*PARTITIONS[partitioned_by], "__HIVE_DEFAULT_PARTITION__"]):
        storage.write(table.slice(i * ROWS // 4, ROWS // 4), folder / f"k={text}")
    return {name: kind.family for name, kind in zip(columns, kinds)} | {"k": partitioned_by}


def takes_bytes_for_text(kinds, settings):
    """Spark then makes strings that are not UTF-8, which Arrow cannot hold and the readers refuse."""
    return "spark.sql.parquet.binaryAsString" in settings and any(kind.type == pa.binary() for kind in kinds)


def test_bytes_are_text_only_if_they_are_utf8(spark, settings, tmp_path):
    settings("spark.sql.parquet.binaryAsString", "true")
    pq.write_table(pa.table({"good": ["é".encode()]}), tmp_path / "a.parquet")
    assert sd.parquet(tmp_path).to_table().to_pylist() == [{"good": "é"}]
    pq.write_table(pa.table({"bad": [b"\xff"]}), tmp_path / "b.parquet")
    with pytest.raises(sd.SubdataError, match="'bad'.*unset spark.sql.parquet.binaryAsString"):
        sd.parquet(tmp_path).to_table()


def test_times_in_folder_names_are_refused_under_the_legacy_parser(spark, settings, tmp_path):
    settings(LEGACY_PARSER, "LEGACY")
    write_parts(pa.table({"x": [1]}), tmp_path / "k=2021-11-07 01%3A30%3A00", 1)
    with pytest.raises(sd.SubdataError, match="cuts the times"):
        sd.parquet(tmp_path)


@pytest.mark.oldest
@law(6, table=filtered_tables(), settings=sessions(), seed=seeds)
def test_where_keeps_sparks_rows(spark, table, settings, seed):
    assume(not takes_bytes_for_text(table[0], settings))
    assume(not (table[1] == "time" and LEGACY_PARSER in settings))
    rng = np.random.default_rng(seed)
    with new_folder() as folder, set_for_now(spark, settings):
        families = write_with_partitions(folder, *table, rng)
        filters = [random_filter(rng, families) for _ in range(30)]
        sources = opened(str(folder), filters, spark)
        frame = spark.read.parquet(str(folder))
        # Each of the others takes a job of its own.
        direct = [where for where, source in sources.items() if source.route == "direct"]
        tried = direct + [where for where in sources if where not in direct][:1]
        for where, expected in zip(tried, sparks_ids(frame, tried) if tried else []):
            assert our_ids(sources[where]) == expected, where
        for where in [where for where in filters if where not in sources][:2]:
            assert sparks_ids(frame, [where]) == [None], f"{where} is refused"


@pytest.mark.oldest
@law(4, table=filtered_tables(), settings=sessions(), seed=seeds)
def test_a_filtered_dataframe_that_goes_direct_keeps_sparks_rows(spark, table, settings, seed):
    rng = np.random.default_rng(seed)
    with new_folder() as folder, set_for_now(spark, settings | {"spark.subdata.direct": "true"}):
        families = write_with_partitions(folder, *table, rng)
        frame = spark.read.parquet(str(folder))
        sources = {}
        for where in [random_filter(rng, families) for _ in range(25)]:
            with contextlib.suppress(Exception):  # Spark refuses it.
                sources[where] = direct_if_plain(DataFrameSource(frame.where(where).select("id")))
        direct = [where for where, source in sources.items() if source.route == "direct"]
        assume(direct)
        for where, expected in zip(direct, sparks_ids(frame, direct)):
            assert expected is None or our_ids(sources[where]) == expected, where
        complete = frame.dropna(subset=list(rng.choice(list(families), 2))).select("id")
        assert our_ids(direct_if_plain(DataFrameSource(complete))) == sorted(row.id for row in complete.collect())


@law(4, table=filtered_tables(), seed=seeds)
def test_where_without_a_session_is_sparks_in_utc_or_is_refused(spark, table, seed):
    rng = np.random.default_rng(seed)
    with new_folder() as folder, set_for_now(spark, {ZONE: "UTC"}):
        families = write_with_partitions(folder, *table, rng)
        filters = [each for _ in range(50) if "''s" not in (each := random_filter(rng, families))]
        sources = opened(str(folder), filters, None)
        assert len(sources) > 5
        for where, expected in zip(sources, sparks_ids(spark.read.parquet(str(folder)), list(sources))):
            assert our_ids(sources[where]) == expected, where


FOLDERS = ["a", "ab", "b", "c-1", "A", "a b", "^", "!", "a,b", "x+", "é"]
FILES = ["1.parquet", "2.parquet", "a.parquet", "_hidden.parquet", ".k=1.parquet", "a*.parquet", "[1].parquet"]
FOLDER_PATTERNS = [
    "*", "a*", "?", "[ab]", "[^a]", "[!a]*", "[a-c]*", "{a,b}", "{a,{b,ab}}", "a{,b}", "[\\^!]", "a\\ b", "{a\\,b,b}",
    "x+", "[A-Z]", "??", "c[-_]1", "[a^]", "a", "{[ab],é}",
]  # fmt: skip
FILE_PATTERNS = ["*", "*.parquet", "?.parquet", "[12].*", "[^1]*", "a\\*.parquet", "\\[1\\].parquet", "{1,a}.parquet"]


@law(3, seed=seeds)
def test_patterns_match_sparks_files(spark, seed):
    rng = np.random.default_rng(seed)
    with new_folder() as folder:
        for name in rng.choice(FOLDERS, 7, replace=False):
            (folder / name).mkdir()
            for file in rng.choice(FILES, 4, replace=False):
                pq.write_table(pa.table({"v": [1]}), folder / name / file)
        for _ in range(25):
            of_folder, of_file = rng.choice(FOLDER_PATTERNS), rng.choice(FILE_PATTERNS)
            pattern = f"{folder}/" + rng.choice(
                [of_folder, f"{of_folder}/{of_file}", f"{{a/1.*,{of_folder}/{of_file}}}"]
            )
            if "\\" in pattern and "{a/" in pattern:
                with pytest.raises(sd.SubdataError, match="drops its backslashes"):
                    sd.parquet(pattern)
                continue
            found = expected = []
            with contextlib.suppress(sd.SubdataError):
                found = sd.parquet(pattern).uris
            with contextlib.suppress(Exception):
                expected = list(map(unquote, spark.read.schema("v long").parquet(pattern).inputFiles()))
            assert sorted(found) == sorted(set(expected)), pattern


def random_fields(rng, kinds, depth, changes_case):
    """Some of a struct's fields. A name has one type in every file, as Spark's merging asks."""
    fields = {}
    for i in rng.permutation(len(kinds))[: rng.integers(1, 4)]:
        fields[f"Field{i}".lower() if changes_case and rng.random() < 0.5 else f"Field{i}"] = column_of(
            kinds[i], rng, 6
        )
    for name in ("box", "boxes", "byKey") if depth else ():
        if rng.random() < 0.7:
            inner = random_fields(rng, kinds, depth - 1, changes_case)
            struct = pa.StructArray.from_arrays(list(inner.values()), list(inner), mask=pa.array(rng.random(6) < 0.2))
            offsets = pa.array([0, 2, None, 2, 3, 6, 6], pa.int32())
            fields[name] = {
                "box": lambda s=struct: s,
                "boxes": lambda s=struct, o=offsets: pa.ListArray.from_arrays(o, s),
                "byKey": lambda s=struct, o=offsets: pa.MapArray.from_arrays(o, pa.array(list("abcdef")), s),
            }[name]()
    return fields


@law(5, kinds=st.lists(st.sampled_from(SINGLE_VALUES), min_size=4, max_size=4), settings=sessions(), seed=seeds)
def test_files_that_differ_merge_as_in_spark(spark, kinds, settings, seed):
    assume(not (takes_bytes_for_text(kinds, settings) or LEGACY_PARSER in settings))
    rng = np.random.default_rng(seed)
    with new_folder() as folder, set_for_now(spark, settings):
        for i, text in enumerate(PARTITIONS[rng.choice(list(PARTITIONS))]):
            (folder / f"k={text}").mkdir()
            fields = random_fields(rng, kinds, 2, changes_case=spark.version >= "4")
            pq.write_table(pa.table(fields), folder / f"k={text}" / f"{i}.parquet")
        found, expected = sd.parquet(folder).frame(), spark.read.option("mergeSchema", True).parquet(str(folder))
        assert found.dtypes == expected.dtypes
        assert as_json(found) == as_json(expected)


@pytest.mark.oldest
@law(3, settings=sessions(), seed=seeds)
def test_numbers_are_sparks_doubles(spark, settings, seed):
    """As a fit reads them, and as a prediction in SQL does."""
    rng = np.random.default_rng(seed)
    columns = [column_of(kind, rng, 200) for kind in SINGLE_VALUES if kind.family in ("number", "time")]
    for precision, scale in ((9, 3), (15, 15), (18, 2), (30, 25), (38, 18)):
        digits = rng.integers(0, 10, (200, rng.integers(1, precision + 1))).tolist()
        signed = [tables.Decimal((int(rng.integers(2)), each, -scale)) for each in digits]
        columns.append(pa.array(signed, pa.decimal128(precision, scale)))
    with new_folder() as folder, set_for_now(spark, settings):
        pq.write_table(pa.table(columns, [f"c{i}" for i in range(len(columns))]), folder / "a.parquet")
        frame = spark.read.parquet(str(folder))
        expected = np.array(frame.selectExpr(*(sql.number(*each) for each in frame.dtypes)).collect(), float)
    for column, by_spark in zip(columns, expected.T):
        np.testing.assert_array_equal(numbers(column), by_spark, str(column.type))


@pytest.mark.parametrize("zone", ZONES)
def test_times_are_converted_as_spark_casts_them(spark, zone, tmp_path):
    types = {DATES: pa.date32(), LOCAL: pa.timestamp("us"), INSTANTS: pa.timestamp("us", "UTC")}
    in_sql = {DATES: "date", LOCAL: "timestamp_ntz", INSTANTS: "timestamp"}
    pairs = [(given, wanted) for given in types for wanted in types if given != wanted]
    rows = pa.record_batch({f"c{i}": pa.array(tables.TIMES).cast(types[pair[0]]) for i, pair in enumerate(pairs)})
    pq.write_table(pa.table(rows), tmp_path / "a.parquet")
    casts = [sql.number(f"CAST(c{i} AS {in_sql[wanted]})", in_sql[wanted]) for i, (_, wanted) in enumerate(pairs)]
    with set_for_now(spark, {ZONE: zone}):
        expected = np.array(spark.read.parquet(str(tmp_path)).selectExpr(*casts).collect())
    found = converted(rows, {f"c{i}": InputUnit(wanted) for i, (_, wanted) in enumerate(pairs)}, zone)
    np.testing.assert_array_equal(np.column_stack(list(map(numbers, found.columns))), expected)
