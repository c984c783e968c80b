"""Folders such as ``year=2024`` as columns, typed as Spark types them."""

from __future__ import annotations

import contextlib
import datetime
import decimal
import re
from collections.abc import Collection
from urllib.parse import unquote

import pyarrow as pa

from ...design.columns.kinds import is_text
from ...errors import SubdataError
from ..clock import SessionClock
from .listing import ListedFile

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
DUCKDB_NULL = "NULL"
# How DuckDB, pandas and dask have named a null. Among other words, each may be just a word.
_OTHER_NULLS = {DUCKDB_NULL, "null", "nan", "None", "<NA>", "NaT", ""}

_DECIMAL = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_JAVA_DOUBLE = rf"{_DECIMAL}[dDfF]?|[-+]?(NaN|Infinity)"
_DATE = r"\d{4}-\d\d-\d\d"
_TIMESTAMP = rf"{_DATE} \d\d:\d\d:\d\d(\.\d)?"
_MAX_DIGITS = 38
_DIGITS_OF_INTEGERS = {pa.int32(): 10, pa.int64(): 20}


def partition_texts(files: list[ListedFile]) -> dict[str, list[str | None]]:
    """Each column's text for every file, still escaped. It is None for a file that lies under no such folder."""
    found = []
    model = None
    for file in files:
        pairs = (folder.split("=", 1) for folder in file.relative_path.split("/")[:-1] if "=" in folder)
        texts = {unquote(name): text for name, text in pairs}
        model = model or (texts and (file, list(texts)))
        if texts and model and list(texts) != model[1]:
            raise SubdataError(
                f"{file.location!r} and {model[0].location!r} lie under different partition columns. "
                "Read them separately."
            )
        found.append(texts)
    return {name: [texts.get(name) for texts in found] for name in (model[1] if model else [])}


def null_spellings(texts: Collection[str | None], is_from_duckdb: bool) -> set[str]:
    """The texts of a column that stand for null."""
    distinct = {text for text in texts if text is not None}
    if HIVE_NULL in distinct:
        return {HIVE_NULL}
    doubtful = {text for text in distinct if unquote(text) in _OTHER_NULLS}
    if distinct != doubtful and not is_text(spark_type(distinct - doubtful, None)):
        return doubtful
    return doubtful & {DUCKDB_NULL} if is_from_duckdb else set()


def spark_type(texts: Collection[str], zone: str | None) -> pa.DataType:
    """The narrowest type that holds them all, or else string."""
    types = {_type_of(text) for text in texts}
    if len(types) <= 1:
        only = types.pop() if types else pa.null()
        return pa.timestamp("us", zone) if pa.types.is_timestamp(only) else only
    if types == {pa.int32(), pa.int64()}:
        return pa.int64()
    if types == {pa.int32(), pa.float64()}:
        return pa.float64()
    if types == {pa.date32(), pa.timestamp("us")}:
        return pa.timestamp("us", zone)
    if all(each in _DIGITS_OF_INTEGERS or pa.types.is_decimal(each) for each in types):
        return pa.decimal128(max(_DIGITS_OF_INTEGERS.get(each) or each.precision for each in types), 0)
    return pa.string()


def _type_of(text: str) -> pa.DataType:
    if re.fullmatch(_DECIMAL, text, re.ASCII):
        number = decimal.Decimal(text)
        if text.lstrip("+-").isdigit() and -(2**63) <= number < 2**63:
            return pa.int32() if -(2**31) <= number < 2**31 else pa.int64()
        if int(number.as_tuple().exponent) >= 0 and number.adjusted() < _MAX_DIGITS:
            return pa.decimal128(number.adjusted() + 1, 0)
    if re.fullmatch(_JAVA_DOUBLE, text.strip(), re.ASCII):
        return pa.float64()
    for pattern, arrow_type in ((_DATE, pa.date32()), (_TIMESTAMP, pa.timestamp("us"))):
        with contextlib.suppress(ValueError):
            if re.fullmatch(pattern, unquote(text)) and datetime.datetime.fromisoformat(unquote(text)):
                return arrow_type
    return pa.string()


def typed_values(texts: Collection[str], arrow_type: pa.DataType, clock: SessionClock) -> dict[str, pa.Scalar]:
    """Folders' texts in this type. If one is none of the type's, that is a ValueError."""
    if not (pa.types.is_timestamp(arrow_type) and arrow_type.tz):
        return {text: _typed_value(text, arrow_type) for text in texts}
    instants = clock.instants([datetime.datetime.fromisoformat(unquote(text)) for text in texts])
    return dict(zip(texts, pa.array(instants, pa.timestamp("us", arrow_type.tz)).cast(arrow_type)))


def _typed_value(text: str, arrow_type: pa.DataType) -> pa.Scalar:
    plain = unquote(text)
    value: object
    if pa.types.is_integer(arrow_type):
        value = int(plain)
    elif pa.types.is_floating(arrow_type):
        value = float(plain if plain.lower().endswith("inf") else plain.strip().rstrip("dDfF"))
    elif pa.types.is_decimal(arrow_type) and re.fullmatch(_DECIMAL, plain):
        value = decimal.Decimal(plain)
    elif pa.types.is_timestamp(arrow_type):
        value = datetime.datetime.fromisoformat(plain)
    else:
        return pa.array([plain]).cast(arrow_type)[0]
    return pa.scalar(value, arrow_type)
