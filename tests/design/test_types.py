"""Every Arrow, pandas and Spark type, used and unused, with and without nulls: the right value, or a SubdataError."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import spark_subdata as sd
from tests.tables import as_pandas, on_threads, write_parts

N = 60
RNG = np.random.default_rng(0)
CODES = np.arange(N) % 3
BASE = pd.DataFrame({"x": RNG.standard_normal(N), "y": CODES + RNG.standard_normal(N), "row": range(N)})
EPOCH = datetime.datetime(1970, 1, 1)
# What a column of the codes 0, 1 and 2 is to the model.
NUMBER, BOOLEAN, LEVELS, REFUSED = "v", "I(v > 0)", "C(v)", None


def typed(arrow_type, value=lambda code: code):
    return lambda codes: pa.array([None if code is None else value(code) for code in codes], arrow_type)


def arrow_cases():
    cases = {}

    def add(meaning, types, value=lambda code: code):
        cases.update({str(each): (typed(each, value), meaning) for each in types})

    def those(*names):
        return [getattr(pa, name)() for name in names if hasattr(pa, name)]

    add(NUMBER, those(*(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)), "float32", "float64"))
    add(NUMBER, [pa.float16()], np.float16)
    add(NUMBER, [getattr(pa, name)(8, 2) for name in dir(pa) if name.startswith("decimal")], decimal.Decimal)
    add(NUMBER, those("date32", "date64"), lambda code: EPOCH.date() + datetime.timedelta(code))
    units = ("s", "ms", "us", "ns")
    add(
        NUMBER,
        [pa.timestamp(unit, zone) for unit in units for zone in (None, "Asia/Tokyo")],
        lambda code: EPOCH + datetime.timedelta(seconds=code),
    )
    add(NUMBER, [pa.duration(unit) for unit in units], lambda code: datetime.timedelta(seconds=code))
    lists = [getattr(pa, name) for name in ("list_", "large_list", "list_view", "large_list_view") if hasattr(pa, name)]
    add(NUMBER, [*(kind(pa.float64()) for kind in lists), pa.list_(pa.int8(), 1)], lambda code: [code])
    add(BOOLEAN, [pa.bool_()], bool)
    add(LEVELS, those("string", "large_string", "string_view"), str)
    add(LEVELS, [*those("binary", "large_binary", "binary_view"), pa.binary(1)], lambda code: str(code).encode())
    add(REFUSED, [pa.null()], lambda code: None)
    add(REFUSED, [pa.time32("s"), pa.time64("us")], lambda code: datetime.time(code))
    add(REFUSED, [pa.month_day_nano_interval()], lambda code: (code, 0, 0))
    add(REFUSED, [pa.list_(pa.string())], lambda code: [str(code)])
    add(REFUSED, [pa.list_(pa.list_(pa.int8()))], lambda code: [[code]])
    add(REFUSED, [pa.map_(pa.string(), pa.int8())], lambda code: [("a", code)])
    add(REFUSED, [pa.struct([("a", pa.int8())])], lambda code: {"a": code})
    add(REFUSED, those("uuid"), lambda code: bytes([code] * 16))
    for name, meaning in (("string", LEVELS), ("int64", LEVELS), ("date32[day]", LEVELS), ("time32[s]", REFUSED)):
        cases[f"dictionary of {name}"] = (lambda codes, name=name: cases[name][0](codes).dictionary_encode(), meaning)
    cases["small dictionary"] = (
        lambda codes: pa.DictionaryArray.from_arrays(pa.array(codes, pa.uint8()), ["0", "1", "2"]),
        LEVELS,
    )
    cases["runs"] = (lambda codes: pc.run_end_encode(pa.array(codes)), NUMBER)
    cases["union"] = (lambda codes: pa.UnionArray.from_sparse(pa.array([0] * N, pa.int8()), [pa.array(codes)]), REFUSED)
    return cases


def series(dtype, value=lambda code: code):
    return lambda codes: pd.Series([None if code is None else value(code) for code in codes], dtype=dtype)


ARROW = arrow_cases()
PANDAS = {
    **{name: (series(name), NUMBER) for name in ("Int8", "UInt64", "Float32", "float16", "object", "int64[pyarrow]")},
    "sparse": (lambda codes: pd.Series(codes, dtype=float).astype("Sparse[float]"), NUMBER),
    "timedelta": (series("timedelta64[ns]", lambda code: pd.Timedelta(seconds=code)), NUMBER),
    "zoned": (series("datetime64[ns, UTC]", lambda code: pd.Timestamp(code, unit="s", tz="UTC")), NUMBER),
    "boolean": (series("boolean", bool), BOOLEAN),
    "booleans as objects": (series(object, bool), BOOLEAN),
    **{name: (series(name, str), LEVELS) for name in ("string", "string[pyarrow]", "category")},
    "cut": (lambda codes: pd.cut(pd.Series(codes, dtype=float), [0, 0.5, 1, 2], include_lowest=True), LEVELS),
    "periods as categories": (series("category", lambda code: pd.Period(2000 + code, "Y")), LEVELS),
    "period": (series("period[M]", lambda code: pd.Period(2000 + code, "M")), REFUSED),
    "interval": (series(object, lambda code: pd.Interval(code, 9)), REFUSED),
    "complex": (series(complex), REFUSED),
    "mixed": (series(object, lambda code: code or "none"), REFUSED),
    "objects": (series(object, lambda code: object()), REFUSED),
    "huge": (series(object, lambda code: 10**30 + code), REFUSED),
    "ragged": (series(object, lambda code: [1.0] * (code + 1)), REFUSED),
}
SPARK = {
    **{
        f"CAST(v AS {name})": NUMBER
        for name in ("TINYINT", "SMALLINT", "INT", "BIGINT", "FLOAT", "DOUBLE", "DECIMAL(38, 4)")
    },
    "date_from_unix_date(v)": NUMBER,
    "timestamp_seconds(v)": NUMBER,
    "timestampadd(SECOND, v, TIMESTAMP_NTZ '1970-01-01 00:00:00')": NUMBER,
    "make_dt_interval(0, 0, 0, v)": NUMBER,
    "array(v)": NUMBER,
    "v > 0": BOOLEAN,
    "CAST(v AS STRING)": LEVELS,
    "CAST(CAST(v AS STRING) AS BINARY)": LEVELS,
    "NULL": REFUSED,
    "make_ym_interval(v)": REFUSED,
    "make_interval(v)": REFUSED,
    "map('a', v)": REFUSED,
    "struct(v)": REFUSED,
    "array(CAST(v AS STRING))": REFUSED,
    "parse_json(CAST(v AS STRING))": REFUSED,
}


def codes_with(nulls):
    return [None if nulls and i % 7 == 0 else int(code) for i, code in enumerate(CODES)]


def predictions(fit, data):
    scored = fit.predict(data)
    return as_pandas(scored[["row", "prediction"]]).sort_values("row")["prediction"]


def require_unharmed(data):
    """By the columns that are not used."""
    expected = sd.glm(BASE, "y ~ x")
    fit = sd.glm(data, "y ~ x")
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-8)
    np.testing.assert_allclose(predictions(fit, data), expected.predict(BASE)["prediction"], rtol=1e-8)
    chosen = sd.select(data, ["x"], k=4)
    assert sorted(as_pandas(chosen[["row"]])["row"]) == sorted(sd.select(BASE, ["x"], k=4)["row"])


def require_meaning(data, name, meaning, codes, selects=True):
    if meaning is REFUSED:
        for call in (lambda: sd.glm(data, f"y ~ x + {name}"), lambda: sd.select(data, [name], k=6)):
            with pytest.raises(sd.SubdataError, match=f"'{name}'"):
                call()
        return
    plain = BASE.assign(v=pd.Series(codes, dtype=float))
    fit, expected = sd.glm(data, f"y ~ {name} + x"), sd.glm(plain, f"y ~ {meaning} + x")
    np.testing.assert_allclose(fit.table, expected.table, rtol=1e-7)
    np.testing.assert_allclose(predictions(fit, data), expected.predict(plain)["prediction"], rtol=1e-7)
    if selects:
        chosen = as_pandas(sd.select(data, [name], k=6, key="row")[["row"]])["row"]
        assert sorted(chosen) == sorted(sd.select(plain, [meaning], k=6, key="row")["row"])


@pytest.mark.parametrize("nulls", [False, True])
@pytest.mark.parametrize("name", ARROW)
def test_arrow(name, nulls, tmp_path):
    make, meaning = ARROW[name]
    table = pa.table(BASE).append_column("v", [make(codes_with(nulls))])
    require_unharmed(table)
    require_meaning(table, "v", meaning, codes_with(nulls))
    try:
        stored = write_parts(table, tmp_path / "t", 2)
        pa.parquet.read_table(stored)
    except pa.ArrowException:
        return  # Parquet lacks the type.
    require_unharmed(on_threads(stored))
    is_decoded = name.startswith("dictionary") and name != "dictionary of string" and meaning
    require_meaning(on_threads(stored), "v", NUMBER if is_decoded else meaning, codes_with(nulls))


@pytest.mark.parametrize("nulls", [False, True])
@pytest.mark.parametrize("name", PANDAS)
def test_pandas(name, nulls):
    make, meaning = PANDAS[name]
    frame = BASE.assign(v=make(codes_with(nulls)))
    require_unharmed(frame)
    require_meaning(frame, "v", meaning, codes_with(nulls))


@pytest.mark.parametrize("nulls", [False, True])
def test_spark(spark, nulls, tmp_path):
    codes = codes_with(nulls)
    rows = spark.read.parquet(
        str(write_parts(pa.table(BASE).append_column("v", [pa.array(codes, pa.int32())]), tmp_path / "t", 1))
    )
    cases = {text: meaning for text, meaning in SPARK.items() if "json" not in text or spark.version >= "4"}
    columns = [f"IF(v IS NULL, NULL, {text}) AS v{i}" for i, text in enumerate(cases)]
    every_type = rows.selectExpr(*BASE, *columns)
    require_unharmed(every_type)
    chosen, whole = sd.select(every_type, ["x"], k=N), every_type
    assert chosen.dtypes == whole.dtypes
    as_text = [f"CAST({name} AS STRING)" for name in whole.columns]
    assert chosen.selectExpr(*as_text).collect() == whole.selectExpr(*as_text).collect()
    for i, (column, meaning) in enumerate(zip(columns, cases.values())):
        require_meaning(rows.selectExpr(*BASE, column), f"v{i}", meaning, codes, selects=nulls)
