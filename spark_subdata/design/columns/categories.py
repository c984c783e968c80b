"""Arrow columns as levels."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import INPUT_CHANGED, SubdataError
from ...kernels.keys.lookup import UNKNOWN, look_up
from .kinds import is_binary, is_text, numbers

# A level's value, in one of the three types in which levels are compared.
Level = str | int | float

_NUMBER = re.compile(r"\s*[-+]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
# Beside stray words such as "n/a".
_MIN_NUMBER_SHARE = 0.9
_REMEMBERED_DICTIONARIES = 32
_REMEMBERED_BYTES = 256 << 10


class UnknownLevelError(SubdataError):
    """A row has a level that was not there when the levels were found."""


class LabelledLevel(NamedTuple):
    """A level, and how a term's name shows it."""

    value: Level
    label: str


def are_numbers_as_text(levels: Iterable[LabelledLevel]) -> bool:
    is_number = [isinstance(level.value, str) and bool(_NUMBER.fullmatch(level.value)) for level in levels]
    return sum(is_number) > _MIN_NUMBER_SHARE * len(is_number)


def decoded(array: pa.Array) -> pa.Array:
    """A dictionary column's values, or any other column as it is."""
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def take_decoded(batch: pa.RecordBatch, rows: np.ndarray) -> pa.RecordBatch:
    """Take these rows with values in place of codes, so that they join those of any other batch."""
    return pa.record_batch([decoded(column) for column in batch.take(rows).columns], batch.schema.names)


def level_values(array: pa.Array) -> pa.Array:
    """The column as strings, int64 or float64."""
    array = decoded(array)
    if is_text(array.type) or is_binary(array.type):
        return array.cast(pa.large_string())
    if pa.types.is_integer(array.type) or pa.types.is_boolean(array.type):
        return array.cast(pa.int64(), safe=False)
    return pa.array(numbers(array) + 0.0, from_pandas=True)  # Adding zero turns -0.0 into 0.0.


def may_be_missing(array: pa.Array) -> bool:
    """Whether any row may be null or NaN. It reads no row."""
    if pa.types.is_dictionary(array.type):
        return bool(array.null_count) or may_be_missing(array.dictionary)
    return bool(array.null_count) or pa.types.is_floating(array.type)


def is_present(array: pa.Array) -> np.ndarray:
    """Whether each row is neither null nor NaN."""
    if not may_be_missing(array):
        return np.ones(len(array), bool)
    if pa.types.is_dictionary(array.type) and is_present(array.dictionary).all():
        return is_present(array.indices)
    return ~decoded(array).is_null(nan_is_null=True).to_numpy(zero_copy_only=False)


def dictionary_codes(array: pa.DictionaryArray) -> np.ndarray:
    """Each row's index in the dictionary. A null gets the one past its end."""
    indices = array.indices if array.indices.type == pa.int32() else array.indices.cast(pa.int32())
    return (indices.fill_null(len(array.dictionary)) if array.null_count else indices).to_numpy().view(np.uint32)


def with_codes(batch: pa.RecordBatch, names: Collection[str]) -> pa.RecordBatch:
    """The strings among these columns as dictionaries, so that each row's text is hashed only once."""
    arrays = [
        array.dictionary_encode() if name in names and is_text(array.type) else array
        for name, array in zip(batch.schema.names, batch.columns)
    ]
    return pa.record_batch(arrays, batch.schema.names) if names else batch


class _ByValue:
    """An array as a cache's key."""

    def __init__(self, array: pa.Array) -> None:
        self.array = array

    def __hash__(self) -> int:
        return len(self.array)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self.array.equals(other.array)


def remembered(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """Cache a function of a dictionary, which all batches of a row group share."""
    cached = functools.lru_cache(_REMEMBERED_DICTIONARIES)(lambda key, *others: function(key.array, *others))

    @functools.wraps(function)
    def call(dictionary: pa.Array, *others: object) -> np.ndarray:
        is_small = dictionary.get_total_buffer_size() <= _REMEMBERED_BYTES
        return cached(_ByValue(dictionary), *others) if is_small else function(dictionary, *others)

    return call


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
    """Count the rows of each level, in a column without nulls."""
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
        return _entry_codes(array.dictionary, name, levels).take(dictionary_codes(array))
    values = level_values(as_text(array, name))
    known = level_values(pa.array(levels))
    if is_text(values.type) != is_text(known.type):
        expected = "strings" if is_text(known.type) else "numbers"
        raise SubdataError(f"Column {name!r} held {expected} at the fit but is {array.type} here. Cast it.")
    if values.type != known.type:
        values = pa.array(numbers(values))
        known = pa.array(numbers(known))
    return pc.index_in(values, value_set=known).cast(pa.int64()).fill_null(-1).to_numpy()


@remembered
def _entry_codes(dictionary: pa.Array, name: str, levels: tuple[Level, ...]) -> np.ndarray:
    """The level code of each entry of a dictionary, and a last one for a null."""
    return np.append(level_codes(dictionary, name, levels), -1)


class LevelCodes:
    """The levels of a column's ``selected`` rows, or all. They stay a dictionary's indices until they are asked for."""

    def __init__(self, array: pa.Array, name: str, levels: tuple[Level, ...], selected: np.ndarray | None) -> None:
        self._selected = selected
        if pa.types.is_dictionary(array.type):
            self._entries = dictionary_codes(array)
            self._code_of_entry = _entry_codes(array.dictionary, name, levels)
        else:
            self._entries = (level_codes(array, name, levels) + 1).astype(np.uint32)
            self._code_of_entry = np.arange(-1, len(levels))

    def write(self, out: np.ndarray, by_level: np.ndarray) -> None:
        """Write each row's level's value, as uint32. A level that an earlier pass did not find is refused."""
        by_entry = np.where(self._code_of_entry < 0, UNKNOWN, by_level.take(self._code_of_entry))
        if not look_up(by_entry.astype(np.uint32), self._entries, self._selected, out):
            raise UnknownLevelError(INPUT_CHANGED)

    def forgive(self) -> np.ndarray:
        """From now on, take a null or an unknown level for the first level. Returns which rows have one."""
        is_unknown = (self._code_of_entry < 0).take(self._entries)
        self._code_of_entry = np.maximum(self._code_of_entry, 0)
        return is_unknown

    @functools.cached_property
    def values(self) -> np.ndarray:
        """Each row's index in the levels."""
        codes = self._code_of_entry.take(self._entries if self._selected is None else self._entries[self._selected])
        if codes.min(initial=0) < 0:
            raise UnknownLevelError(INPUT_CHANGED)
        return codes


def known_level_codes(
    array: pa.Array, name: str, levels: tuple[Level, ...], mask: np.ndarray | None = None
) -> np.ndarray:
    """The codes of the rows in ``mask``, whose levels an earlier pass has found."""
    return LevelCodes(array, name, levels, None if mask is None else np.flatnonzero(mask)).values
