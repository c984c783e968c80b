"""Keys: the values of one or more columns, which say which unit a row belongs to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...errors import SubdataError, as_list
from ...kernels.keys.numbering import KeyTable, TextTable
from .categories import decoded, dictionary_codes
from .kinds import Kind, is_binary, is_text, kind_of, own_name, value_type

# The names of a key's columns.
Key = tuple[str, ...]


def key_columns(schema: pa.Schema, names: str | Sequence[str], argument: str) -> Key:
    """Check the columns that an argument names, and return them as a key."""
    if not (isinstance(names, str | list | tuple) and len(as_list(names))):
        raise SubdataError(f"{argument} must be a column's name or a list of names, not {names!r}.")
    columns = [own_name(schema, name) for name in as_list(names)]
    for name in columns:
        if kind_of(schema, name) is Kind.VECTOR:
            raise SubdataError(f"{argument} names {name!r}, which is a vector. Use a column of single values.")
    return tuple(dict.fromkeys(columns))


def plain_type(arrow_type: pa.DataType) -> pa.DataType:
    """The type in which a key's values are held, however each batch holds them."""
    held = value_type(arrow_type)
    return pa.large_string() if is_text(held) else held


def plain_keys(batch: pa.RecordBatch) -> pa.RecordBatch:
    arrays = [decoded(array).cast(plain_type(array.type)) for array in batch.columns]
    return pa.record_batch(arrays, batch.schema.names) if arrays else batch


def as_batch(table: pa.Table) -> pa.RecordBatch:
    return pa.record_batch([column.combine_chunks() for column in table.columns], table.column_names)


class KeyIndex:
    """Numbers a key's values as they first appear. Its rows have no nulls."""

    def __init__(self, key: Key) -> None:
        self._key = key
        self._table = KeyTable(len(key))
        self._texts = [TextTable() for _ in key]
        self._values: list[pa.RecordBatch] = []

    def __len__(self) -> int:
        return len(self._table)

    def add(self, batch: pa.RecordBatch) -> np.ndarray:
        """Each row's number."""
        numbers, openers = self._table.add(self._words(batch, adds=True))
        if len(openers) or not self._values:
            self._values.append(plain_keys(batch.select(list(self._key)).take(openers)))
        return numbers

    def find(self, batch: pa.RecordBatch) -> np.ndarray:
        """Each row's number, and -1 for a value that was never added."""
        return self._table.find(self._words(batch, adds=False))

    @property
    def values(self) -> pa.RecordBatch:
        """The distinct keys, in the order of their numbers. A batch must have been added, if only an empty one."""
        if len(self._values) > 1:
            self._values = [as_batch(pa.Table.from_batches(self._values))]
        return self._values[0]

    @classmethod
    def of(cls, key: Key, values: pa.RecordBatch | None) -> KeyIndex:
        index = cls(key)
        if values is not None:
            index.add(values)
        return index

    def __reduce__(self) -> tuple:
        # The hash tables are mostly empty, so only the values travel.
        return KeyIndex.of, (self._key, self.values if self._values else None)

    def _words(self, batch: pa.RecordBatch, adds: bool) -> np.ndarray:
        words = np.empty((len(self._key), batch.num_rows), np.uint64)
        for line, name, texts in zip(words.view(np.int64), self._key, self._texts):
            line[:] = _as_words(batch.column(name), texts, adds)
        return words


def _as_words(array: pa.Array, texts: TextTable, adds: bool) -> np.ndarray:
    """Whole numbers that are equal just where the values are."""
    if pa.types.is_dictionary(array.type):
        if array.dictionary.null_count or len(array.dictionary) > len(array):
            return _as_words(decoded(array), texts, adds)
        return _as_words(array.dictionary, texts, adds).take(dictionary_codes(array))
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())
    if is_text(array.type) or is_binary(array.type):
        return texts.numbers(*text_buffers(array), adds)
    values = array.to_numpy(zero_copy_only=False)
    if values.dtype.kind == "f":
        return (values.astype(np.float64) + 0.0).view(np.int64)  # Adding zero turns -0.0 into 0.0.
    return values.view(np.int64) if values.itemsize == 8 else values


def text_buffers(array: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """A text array's bytes, and where each value starts among them."""
    array = array.cast(pa.large_binary())
    _, offsets, data = array.buffers()
    if not len(array):
        return np.empty(0, np.uint8), np.zeros(1, np.int64)
    bounds = np.frombuffer(offsets, np.int64)[array.offset : array.offset + len(array) + 1]
    return np.frombuffer(data or b"", np.uint8), bounds


def unused_name(stem: str, names: Sequence[str]) -> str:
    """A name for a helper column that is longer than all of these."""
    return stem + "_" * max(map(len, names))
