"""Rows as 64-bit identities, whatever width their values are stored in."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...errors import SubdataError
from ...kernels.hashing import Stream, hash_bytes, row_bucket, row_hash
from .categories import decoded, dictionary_codes, is_present, level_values, remembered
from .keys import text_buffers
from .kinds import TICKS_PER_SECOND, is_binary, is_text
from .vectors import Numeric, is_sparse

# Multiplying by it loses no bit, and spreads each over the higher ones.
_ODD_FACTOR = np.uint64(0xD1342543DE82EF95)


def key_identities(batch: pa.RecordBatch, key: Sequence[str]) -> np.ndarray:
    """An identity per row from the values of the key's columns."""
    for name in key:
        if not is_present(batch.column(name)).all():
            raise SubdataError(f"Key column {name!r} has nulls. Give every row a key, or leave out key=.")
    return _combined_identities(batch, key)


def _combined_identities(batch: pa.RecordBatch, key: Sequence[str]) -> np.ndarray:
    combined = np.zeros(1, np.uint64)
    for name in key:
        combined = row_hash(combined, 0, Stream.TIES) + _identities(batch.column(name))
    return combined if key else np.zeros(batch.num_rows, np.uint64)


def key_hashes(batch: pa.RecordBatch, key: Sequence[str]) -> np.ndarray:
    """Uniform, and the same for equal keys. Two that differ may share one, so it must not stand for the key."""
    return row_hash(_combined_identities(batch, key), 0, Stream.KEYS)


def key_buckets(batch: pa.RecordBatch, key: Sequence[str], buckets: int) -> np.ndarray:
    if buckets == 1:
        return np.zeros(batch.num_rows, np.int64)
    return row_bucket(_combined_identities(batch, key), 0, Stream.BLOCKS, buckets)


def category_hashes(array: pa.Array) -> np.ndarray:
    """A hash of each row's value, and zero for a null. They are the same for values and for their codes."""
    if pa.types.is_dictionary(array.type) and not array.dictionary.null_count:
        return _entry_hashes(array.dictionary).take(dictionary_codes(array))
    array = decoded(array)
    if not array.null_count:
        return row_hash(_identities(array), 0, Stream.TIES)
    hashes = np.zeros(len(array), np.uint64)
    if array.null_count < len(array):
        hashes[array.is_valid().to_numpy(zero_copy_only=False)] = category_hashes(array.drop_null())
    return hashes


class RowChecksum:
    """A sum over rows that changes when a value moves to another row, and not when whole rows do."""

    def __init__(self, rows: int) -> None:
        self._mixed = np.zeros(rows, np.uint64)

    def add_words(self, words: np.ndarray) -> None:
        """Take in the next column, as 64 bits for each row."""
        self._mixed *= _ODD_FACTOR
        self._mixed += words

    def add_numbers(self, column: Numeric) -> None:
        """A zero in a vector adds nothing, so it counts the same whether it is held dense or sparse."""
        if not is_sparse(column) and column.ndim == 1:
            self.add_words(column.view(np.uint64))
            return
        by_entry = row_hash(np.arange(column.shape[1], dtype=np.uint64), 0, Stream.TIES) | np.uint64(1)
        if not is_sparse(column):
            self.add_words(np.einsum("ij,j->i", column.view(np.uint64), by_entry))
            return
        running = np.append(np.uint64(0), np.cumsum(column.data.view(np.uint64) * by_entry[column.indices]))
        self.add_words(np.diff(running[column.indptr]))

    def total(self) -> int:
        return int(row_hash(self._mixed, 0, Stream.TIES).sum())


@remembered
def _entry_hashes(dictionary: pa.Array) -> np.ndarray:
    """The hash of each entry of a dictionary, and a last zero for a null."""
    return np.append(row_hash(_identities(dictionary), 0, Stream.TIES), np.uint64(0))


def _identities(array: pa.Array) -> np.ndarray:
    if pa.types.is_dictionary(array.type):
        if array.dictionary.null_count or len(array.dictionary) > len(array):
            return _identities(decoded(array))
        return _identities(array.dictionary).take(dictionary_codes(array))
    if pa.types.is_timestamp(array.type):
        # In nanoseconds, because float seconds would merge neighbouring instants.
        ticks = array.cast(pa.int64()).to_numpy()
        return (ticks * int(1e9 / TICKS_PER_SECOND[array.type.unit])).view(np.uint64)
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())
    if is_text(array.type) or is_binary(array.type):
        return hash_bytes(*text_buffers(array))
    values = level_values(array).to_numpy(zero_copy_only=False)  # NaN comes as a null.
    if values.dtype == np.int64:
        return values.view(np.uint64)
    # A whole float is the same row as the integer.
    is_whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
    as_integers = np.where(is_whole, values, 0).astype(np.int64)
    return np.where(is_whole, as_integers, values.view(np.int64)).view(np.uint64)
