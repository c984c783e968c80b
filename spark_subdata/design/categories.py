"""Arrow columns as levels."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import INPUT_CHANGED, SubdataError
from .columns import is_binary, is_text, numbers

# A level's value, in one of the three types in which levels are compared.
Level = str | int | float


class UnknownLevelError(SubdataError):
    """A row has a level that was not there when the levels were found."""


class LabelledLevel(NamedTuple):
    """A level, and how a term's name shows it."""

    value: Level
    label: str


def decoded(array: pa.Array) -> pa.Array:
    """A dictionary column's values, or any other column as it is."""
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def take_decoded(batch: pa.RecordBatch, rows: np.ndarray) -> pa.RecordBatch:
    """These rows with their values in place of codes, so that they join those of any other batch."""
    return pa.record_batch([decoded(column) for column in batch.take(rows).columns], batch.schema.names)


def level_values(array: pa.Array) -> pa.Array:
    """The column as strings, int64 or float64."""
    array = decoded(array)
    if is_text(array.type) or is_binary(array.type):
        return array.cast(pa.large_string())
    if pa.types.is_integer(array.type) or pa.types.is_boolean(array.type):
        return array.cast(pa.int64(), safe=False)
    return pa.array(numbers(array) + 0.0, from_pandas=True)  # Adding zero turns -0.0 into 0.0.


def is_present(array: pa.Array) -> np.ndarray:
    """Whether each row is neither null nor NaN."""
    if pa.types.is_dictionary(array.type):
        if is_present(array.dictionary).all():
            return is_present(array.indices)
    elif not (array.null_count or pa.types.is_floating(array.type)):
        return np.ones(len(array), bool)
    return ~decoded(array).is_null(nan_is_null=True).to_numpy(zero_copy_only=False)


def dictionary_codes(array: pa.DictionaryArray) -> np.ndarray:
    """Each row's index in the dictionary. A null gets the one past its end."""
    indices = array.indices
    return (indices.cast(pa.int64()).fill_null(len(array.dictionary)) if array.null_count else indices).to_numpy()


def rows_per_entry(array: pa.DictionaryArray) -> np.ndarray:
    """How many rows have each entry of the dictionary."""
    size = len(array.dictionary)
    return np.bincount(dictionary_codes(array), minlength=size)[:size]


def as_text(array: pa.Array, name: str) -> pa.Array:
    """Bytes as the strings that they spell, and any other column as it is."""
    if not is_binary(array.type):
        return array
    try:
        return array.cast(pa.large_string())
    except pa.ArrowInvalid:
        raise SubdataError(f"Column {name!r} holds bytes that are not UTF-8 text. Decode it or leave it out.") from None


def rows_per_level(array: pa.Array, name: str) -> Counter[LabelledLevel]:
    """Of a column without nulls."""
    if pa.types.is_dictionary(array.type):
        per_entry = rows_per_entry(array)
        distinct, counts = array.dictionary.filter(pa.array(per_entry > 0)), pa.array(per_entry[per_entry > 0])
    else:
        distinct, counts = pc.value_counts(array).flatten()
    distinct = as_text(distinct, name)
    found: Counter[LabelledLevel] = Counter()
    for value, shown, count in zip(level_values(distinct).to_pylist(), distinct.to_pylist(), counts.to_pylist()):
        label = str(shown + 0.0 if isinstance(shown, float) else shown)
        found[LabelledLevel(value, label)] += count
    return found


def level_codes(array: pa.Array, name: str, levels: tuple[Level, ...]) -> np.ndarray:
    """Each row's index in ``levels``, and -1 for null or any other value."""
    if array.null_count == len(array):
        return np.full(len(array), -1)
    if pa.types.is_dictionary(array.type):
        codes = np.append(level_codes(array.dictionary, name, levels), -1)
        return codes.take(dictionary_codes(array))
    values = level_values(as_text(array, name))
    known = level_values(pa.array(levels))
    if is_text(values.type) != is_text(known.type):
        expected = "strings" if is_text(known.type) else "numbers"
        raise SubdataError(f"Column {name!r} held {expected} at the fit but is {array.type} here. Cast it.")
    if values.type != known.type:
        values = pa.array(numbers(values))
        known = pa.array(numbers(known))
    return pc.index_in(values, value_set=known).cast(pa.int64()).fill_null(-1).to_numpy()


def known_level_codes(
    array: pa.Array, name: str, levels: tuple[Level, ...], mask: np.ndarray | None = None
) -> np.ndarray:
    """The codes of the rows in ``mask``, whose levels an earlier pass has found."""
    codes = level_codes(array, name, levels)
    codes = codes if mask is None else codes[mask]
    if (codes < 0).any():
        raise UnknownLevelError(INPUT_CHANGED)
    return codes
