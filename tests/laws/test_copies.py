"""A table that a job copies keeps its other columns, in type and value."""

import csv
import datetime
import json
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import strategies as st

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.laws.runs import law, new_folder, set_for_now
from tests.laws.tables import SINGLE_VALUES, ZONE, ZONES, Kind, as_json, column_of, seeds

ROWS = 24
HOSTILE_TEXT = Kind(
    pa.string(),
    ["", " ", "a,b", 'say "hi"', "two\nlines", "see\r=1+1", "=1+1", " -2", "@a", "\tb", "a;=1", "NA"],
    "text",
)
ONLY_IN_ARROW = [
    Kind(pa.timestamp("ns"), [1, 1_700_000_000_123_456_789], "time"),
    Kind(pa.timestamp("ns", "Asia/Tokyo"), [-1, 1_700_000_000_123_456_789], "time"),
    Kind(pa.duration("ns"), [-1, 0, 10**18 + 1], "time"),
    Kind(pa.time64("us"), [datetime.time(9), datetime.time(23, 59, 59, 1)], "time"),
    Kind(pa.decimal256(50, 3), [Decimal(10**45) + 1, Decimal("0.001")], "number"),
    Kind(pa.binary(2), [b"ab", b"\xff\x00"], "text"),
]
AT_THE_TOP = [
    Kind(pa.dictionary(pa.int32(), pa.string()), ["low", "high"], "text"),
    *([Kind(pa.uuid(), [uuid.UUID(int=i).bytes for i in (1, 2**127)], "text")] if hasattr(pa, "uuid") else []),
]


def list_of(kind):
    return Kind(pa.list_(pa.field("element", kind.type)), [[], [None], kind.values, [*kind.values[:2], None]], "nested")


def struct_of(first, second):
    values = [{"a": a, "b c": b} for a, b in zip([None, *first.values], [*second.values, None] * 9)]
    return Kind(pa.struct({"a": first.type, "b c": second.type}), values, "nested")


def map_of(kind):
    entries = list(zip(["k", 'a"b', "", "\n"], [None, *kind.values[::-1]]))
    return Kind(pa.map_(pa.string(), kind.type), [[], entries, entries[1:2]], "nested")


def kinds_among(singles):
    def nest(inner):
        return st.builds(list_of, inner) | st.builds(struct_of, inner, inner) | st.builds(map_of, inner)

    return st.recursive(st.sampled_from(singles), nest, max_leaves=3)


def carried(singles, others=()):
    kind = kinds_among([*singles, HOSTILE_TEXT])
    return st.lists(kind | st.sampled_from([*others, HOSTILE_TEXT]), min_size=8, max_size=8)


JOBS = {
    "predict": (["predict", "--model", "{}/plain.json"], "out"),
    "predict with effects": (["predict", "--model", "{}/absorbed.json"], "out"),
    "select": (["select", "--columns", "x", "--k", "100"], "out"),
    "subsample": (["subsample", "--formula", "y ~ x", "--k", "100"], "out/subdata"),
}
jobs = st.sampled_from(list(JOBS))


def stored_table(folder, kinds, seed):
    """It is written with the models that the jobs need."""
    rng = np.random.default_rng(seed)
    own = {"row": range(ROWS), "x": rng.normal(size=ROWS), "y": rng.normal(size=ROWS), "g": np.arange(ROWS) % 3}
    table = pa.table({f"c {i}": column_of(kind, rng, ROWS) for i, kind in enumerate(kinds)} | own)
    (folder / "in").mkdir()
    for i in range(2):
        pq.write_table(table.slice(i * ROWS // 2, ROWS // 2), folder / "in" / f"{i}.parquet")
    sd.glm(pa.table(own), "y ~ x").save(folder / "plain.json")
    sd.glm(pa.table(own), "y ~ x | g").save(folder / "absorbed.json")
    return pq.read_table(folder / "in")


def run(job, folder, output, *flags):
    words = [word.format(folder) for word in JOBS[job][0]]
    assert main([*words, "--input", str(folder / "in"), "--output", str(folder / output), *flags]) == 0


def in_row_order(table):
    return pa.concat_tables(table.slice(i, 1) for i in np.argsort(table["row"].to_numpy()))


def assert_same_columns(written, given):
    for name in given.column_names:
        assert written[name].type == given[name].type, name
        assert repr(written[name].to_pylist()) == repr(given[name].to_pylist()), name


def says(parsed, value, is_cell=False):
    """Whether a CSV cell, or a part of the JSON in one, is exactly this Arrow scalar."""
    held = value.type
    if not value.is_valid:
        return parsed == ("" if is_cell else None)
    if held.num_fields and is_cell:
        return says(json.loads(parsed, parse_float=Decimal), value)
    if pa.types.is_map(held):
        pairs = [(entry["key"].as_py(), entry["value"]) for entry in value.values]
        return list(parsed) == [key for key, _ in pairs] and all(says(parsed[key], item) for key, item in pairs)
    if pa.types.is_struct(held):
        return list(parsed) == [each.name for each in held] and all(says(parsed[name], value[name]) for name in parsed)
    if held.num_fields:
        return len(parsed) == len(value) and all(map(says, parsed, value.values))
    expected = value.as_py()
    if isinstance(expected, bytes):
        parsed = parsed.encode().decode("unicode_escape").encode("latin-1")
    if isinstance(expected, str | bytes):
        return parsed == expected or (is_cell and parsed[1:] == expected and parsed[:1] in ("'", b"'"))
    if isinstance(expected, float):
        return repr(pa.scalar(float(parsed), held).as_py()) == repr(expected)
    if pa.types.is_duration(held):
        return Decimal(parsed.strip("PTS")) * 10**9 == value.value
    if pa.types.is_timestamp(held):
        return (
            pd.Timestamp(parsed) == expected.astimezone(datetime.UTC) if held.tz else pd.Timestamp(parsed) == expected
        )
    if isinstance(expected, datetime.date | datetime.time):
        return type(expected).fromisoformat(parsed) == expected
    return Decimal(parsed) == expected if isinstance(expected, Decimal) else str(parsed) == str(expected)


def assert_csv_says(path, given):
    with open(path, newline="", encoding="utf-8") as stream:
        records = sorted(csv.DictReader(stream), key=lambda record: int(record["row"]))
    assert len(records) == len(given)
    for name in given.column_names:
        for record, value in zip(records, given[name]):
            assert says(record[name], value, is_cell=True), (given[name].type, record[name], value)
            is_number = (
                pa.types.is_integer(value.type) or pa.types.is_floating(value.type) or pa.types.is_decimal(value.type)
            )
            assert is_number or record[name].lstrip()[:1] not in tuple("=+-@")


def check_both_formats(job, kinds, seed, *flags):
    with new_folder() as folder:
        given = stored_table(folder, kinds, seed)
        run(job, folder, "out", *flags)
        assert_same_columns(in_row_order(pq.read_table(folder / JOBS[job][1])), given)
        if job != "subsample":
            run(job, folder, "out.csv", *flags)
            assert_csv_says(folder / "out.csv", given)


@law(25, job=jobs, kinds=carried(SINGLE_VALUES + ONLY_IN_ARROW, AT_THE_TOP), seed=seeds)
def test_on_local_threads(job, kinds, seed):
    check_both_formats(job, kinds, seed, "--engine", "local")


@pytest.mark.smoke
@law(3, job=jobs, kinds=carried(SINGLE_VALUES + ONLY_IN_ARROW, AT_THE_TOP), seed=seeds)
def test_in_sparks_tasks(spark, job, kinds, seed):
    check_both_formats(job, kinds, seed, "--engine", "spark")


@law(4, job=jobs, kinds=carried(SINGLE_VALUES), zone=st.sampled_from(ZONES), seed=seeds)
def test_through_sparks_own_reader(spark, job, kinds, zone, seed):
    flags = ["--option", "mergeSchema=true"]
    with new_folder() as folder, set_for_now(spark, {ZONE: zone}):
        given = stored_table(folder, kinds, seed)
        run(job, folder, "out", *flags)
        expected = spark.read.parquet(str(folder / "in"))
        written = spark.read.parquet(str(folder / JOBS[job][1])).select(expected.columns)
        assert written.dtypes == expected.dtypes and as_json(written) == as_json(expected)
        if job != "subsample":
            run(job, folder, "out.csv", *flags)
            assert_csv_says(folder / "out.csv", given)


@law(3, kinds=carried(SINGLE_VALUES), zone=st.sampled_from(ZONES), seed=seeds)
def test_as_a_dataframe(spark, kinds, zone, seed):
    with new_folder() as folder, set_for_now(spark, {ZONE: zone}):
        stored_table(folder, kinds, seed)
        data, expected = sd.parquet(folder / "in"), spark.read.parquet(str(folder / "in"))
        for copy in (sd.load(folder / "plain.json").predict(data).drop("prediction"), sd.select(data, "x", k=ROWS)):
            assert copy.dtypes == expected.dtypes and as_json(copy) == as_json(expected)


@law(25, kinds=carried(SINGLE_VALUES + ONLY_IN_ARROW), seed=seeds)
def test_as_pandas(kinds, seed):
    """pandas has no type for most of these, and one mark for both null and NaN. The values must come back."""
    with new_folder() as folder:
        given = stored_table(folder, kinds, seed)
        for frame in (sd.load(folder / "plain.json").predict(given), sd.select(given, "x", k=ROWS)):
            for name in given.column_names:
                expected = given[name] if given[name].type.num_fields else given[name].drop_null()
                values = [None if value is pd.NA else value for value in frame.sort_values("row")[name].tolist()]
                if not given[name].type.num_fields:
                    values = [value for value, is_valid in zip(values, given[name].is_valid().to_pylist()) if is_valid]
                assert repr(pa.array(values, given[name].type).to_pylist()) == repr(expected.to_pylist())
