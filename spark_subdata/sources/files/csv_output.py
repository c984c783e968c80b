"""Rows as CSV, straight from Arrow, so that every digit and every entry is kept."""

from __future__ import annotations

import decimal
import json
from collections.abc import Callable, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from ...design.columns.as_text import spelt_out
from ...design.columns.categories import decoded
from ...design.columns.kinds import TICKS_PER_SECOND, is_binary, is_text
from ...design.columns.layouts import in_plain_layout
from ...errors import SubdataError

_TEXT = pa.large_string()
_BATCH_ROWS = 1 << 14
# A spreadsheet would run a cell that starts so.
_FORMULA = r"^([\s\pZ]*[=+\-@]|[\t\r])"
# An empty cell is null, so empty text is quoted too. So is any other delimiter that a spreadsheet may split at.
_NEEDS_QUOTES = '^$|[",;\t\r\n]'


def csv_bytes(names: list[str], batches: Iterable[pa.RecordBatch]) -> bytes:
    """A header, and one record for each row."""
    pieces = [_records([_quoted(_guarded(pa.array([name], _TEXT))) for name in names])]
    for batch in batches:
        for start in range(0, len(batch), _BATCH_ROWS):
            pieces.append(_records(list(map(_cells, names, batch.slice(start, _BATCH_ROWS).columns))))
    return b"".join(pieces)


def _records(cells: list[pa.Array]) -> bytes:
    # A blank line would be no row.
    empty = '""' if len(cells) == 1 else ""
    lines = _joined(*(each.fill_null(empty) for each in cells), between=",")
    return ("\n".join(lines.to_pylist()) + "\n").encode()


def _cells(name: str, array: pa.Array) -> pa.Array:
    array = _plain(array)
    try:
        if array.type.num_fields:
            return _quoted(_json(array))
        text = _text(array)
    except pa.ArrowException:
        raise SubdataError(f"Column {name!r} has type {array.type}, which CSV cannot hold. Write Parquet.") from None
    return _quoted(_guarded(text)) if is_text(array.type) or is_binary(array.type) else text


def _plain(array: pa.Array) -> pa.Array:
    array = spelt_out(decoded(in_plain_layout(array)))
    return _plain(array.storage) if isinstance(array, pa.ExtensionArray) else array


def _guarded(text: pa.Array) -> pa.Array:
    return pc.if_else(pc.match_substring_regex(text, _FORMULA), _joined("'", text), text)


def _quoted(text: pa.Array) -> pa.Array:
    in_quotes = _joined('"', pc.replace_substring(text, '"', '""'), '"')
    return pc.if_else(pc.match_substring_regex(text, _NEEDS_QUOTES), in_quotes, text)


def _joined(*parts: pa.Array | str, between: str = "") -> pa.Array:
    """Row by row. It is null where any part is."""
    return pc.binary_join_element_wise(
        *(pa.scalar(each, _TEXT) if isinstance(each, str) else each for each in (*parts, between))
    )


def _text(array: pa.Array) -> pa.Array:
    """Single values, each in a form that says exactly what it is."""
    held = array.type
    if pa.types.is_boolean(held):
        return pc.if_else(array, "True", "False").cast(_TEXT)
    if pa.types.is_floating(held):
        floats = pa.array(array.to_pylist(), pa.float32()) if pa.types.is_float16(held) else array
        return pc.replace_substring_regex(floats.cast(_TEXT), r"^(-?\d+)$", r"\1.0")
    if pa.types.is_decimal(held):
        return _each(array, "{:f}".format)
    if pa.types.is_timestamp(held):
        reading = pc.replace_substring_regex(array.cast(pa.timestamp(held.unit)).cast(_TEXT), r"\.0+$", "")
        return _joined(reading, "+00:00") if held.tz else reading
    if pa.types.is_duration(held):
        tick = decimal.Decimal(1) / int(TICKS_PER_SECOND[held.unit])
        return _each(array.cast(pa.int64()), lambda ticks: f"PT{(ticks * tick).normalize():f}S")
    if is_binary(held):
        return _each(array, lambda data: data.replace(b"\\", b"\\\\").decode("utf-8", "backslashreplace"))
    return array.cast(_TEXT)


def _each(array: pa.Array, as_text: Callable[..., str]) -> pa.Array:
    return pa.array([None if value is None else as_text(value) for value in array.to_pylist()], _TEXT)


def _json(array: pa.Array) -> pa.Array:
    """A struct or map is an object, and a list an array. Null stays null here."""
    array = _plain(array)
    held = array.type
    if pa.types.is_struct(held):
        members = [_joined(f"{_string(each.name)}:", _member(child)) for each, child in zip(held, array.flatten())]
        return pc.if_else(array.is_valid(), _joined("{", _joined(*members or [""], between=","), "}"), None)
    if pa.types.is_map(held):
        keys, items = array.values.flatten()
        names = _json(keys) if _plain(keys).type.num_fields else _text(_plain(keys))
        return _enclosed("{", array, _joined(_each(names, _string), ":", _member(items)), "}")
    if isinstance(held, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        lists = array.cast(pa.large_list(held.value_field))
        return _enclosed("[", lists, _member(lists.values), "]")
    if pa.types.is_boolean(held):
        return array.cast(_TEXT)
    if pa.types.is_floating(held):  # As Python and Spark write those that JSON lacks.
        return pc.replace_substring(pc.replace_substring(_text(array), "nan", "NaN"), "inf", "Infinity")
    return _text(array) if pa.types.is_integer(held) or pa.types.is_decimal(held) else _each(_text(array), _string)


def _member(array: pa.Array) -> pa.Array:
    return _json(array).fill_null("null")


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _enclosed(opening: str, lists: pa.Array, entries: pa.Array, closing: str) -> pa.Array:
    """``entries`` has the text of every entry that the lists' offsets point into."""
    of_text = pa.LargeListArray.from_arrays(lists.offsets.cast(pa.int64()), entries)
    return pc.if_else(lists.is_valid(), _joined(opening, pc.binary_join(of_text, pa.scalar(",", _TEXT)), closing), None)
