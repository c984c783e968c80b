"""Periods and UUIDs, which serve as keys and levels by their text."""

from __future__ import annotations

import uuid

import pandas as pd
import pyarrow as pa

# Field metadata: what a column of text stands for, which is "uuid" or a pandas dtype such as "period[M]".
STANDS_FOR = b"spark_subdata.stands_for"
UUID = "uuid"
_PERIOD = "pandas.period"


def stands_for(arrow_type: pa.DataType) -> str | None:
    """The mark of the text that takes this type's place. None for a type that serves as it is."""
    name = getattr(arrow_type, "extension_name", None)
    return str(arrow_type.to_pandas_dtype()) if name == _PERIOD else UUID if name == "arrow.uuid" else None


def text_field(field: pa.Field) -> pa.Field:
    """The field of a column once ``spelt_out`` has been applied to it."""
    mark = stands_for(field.type)
    if mark is None:
        return field
    return pa.field(field.name, pa.string(), metadata={**(field.metadata or {}), STANDS_FOR: mark.encode()})


def text_mark(field: pa.Field) -> dict[bytes, bytes] | None:
    """The part of a field's metadata which says that its text stands for a period or a UUID."""
    mark = (field.metadata or {}).get(STANDS_FOR)
    return {STANDS_FOR: mark} if mark else None


def spelt_out(array: pa.Array) -> pa.Array:
    """Periods or UUIDs as text, and any other column as it is."""
    mark = stands_for(array.type)
    if mark is None:
        return array
    coded = array.storage.dictionary_encode()
    if mark == UUID:
        texts = [str(uuid.UUID(bytes=each)) for each in coded.dictionary.to_pylist()]
    else:
        texts = list(map(str, pd.arrays.PeriodArray(coded.dictionary.to_numpy(), dtype=array.type.to_pandas_dtype())))
    return pa.array(texts, pa.string()).take(coded.indices)


def restored(texts: pd.Series, mark: str) -> pd.Series:
    """The periods or UUIDs that were spelt out."""
    if mark == UUID:
        return texts.map(uuid.UUID, na_action="ignore")
    try:
        # pandas writes a period of several days as its first and last, but reads only one date.
        return texts.str.split("/").str[0].astype(mark)
    except (ValueError, TypeError):
        return texts
