"""What one pass learns of a key, in bounded memory: its values while they are few, their number, and the heavy ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...design.columns.identities import key_hashes
from ...design.columns.keys import Key, KeyIndex, as_batch, plain_keys
from ...kernels.hashing import Stream, largest_hash_below, row_hash

_SKETCH_HASHES = 1_024
# A key that fills a bucket can expect this many rows in the sample, and counts as heavy with half as many.
_HEAVY_DRAWS = 48


@dataclass(frozen=True)
class CensusPlan:
    key: Key
    max_values: int
    bucket_rows: int


class Census:
    """``index`` is given up once there are more than ``max_values``."""

    def __init__(self, plan: CensusPlan) -> None:
        self._plan = plan
        self.index: KeyIndex | None = KeyIndex(plan.key)
        self._lowest_hashes = np.empty(0, np.uint64)
        self._sample: list[pa.RecordBatch] = []

    def add(self, keys: pa.RecordBatch, position: np.ndarray) -> np.ndarray | None:
        """Count these keys. Returns each row's number in the index, while there is an index."""
        keys = keys.select(list(self._plan.key))
        share = min(_HEAVY_DRAWS / self._plan.bucket_rows, 1.0)
        drawn = np.flatnonzero(row_hash(position, 0, Stream.KEYS) <= largest_hash_below(share))
        self._sample.append(plain_keys(keys.take(drawn)))
        return self._include(keys)

    def merge(self, other: Census) -> np.ndarray | None:
        """Add another census. Returns the number here of each of its values, while there is an index."""
        self._sample += other._sample
        if other.index is not None:
            return self._include(other.index.values) if len(other.index) else np.empty(0, np.int32)
        self._give_up_index()
        self._sketch(other._lowest_hashes)
        return None

    def _include(self, keys: pa.RecordBatch) -> np.ndarray | None:
        if self.index is None:
            self._sketch(key_hashes(keys, self._plan.key))
            return None
        numbers = self.index.add(keys)
        if len(self.index) <= self._plan.max_values:
            return numbers
        self._give_up_index()
        return None

    def _give_up_index(self) -> None:
        if self.index is not None and len(self.index):
            self._sketch(key_hashes(self.index.values, self._plan.key))
        self.index = None

    def _sketch(self, hashes: np.ndarray) -> None:
        if len(self._lowest_hashes) == _SKETCH_HASHES:
            hashes = hashes[hashes < self._lowest_hashes[-1]]
        self._lowest_hashes = np.union1d(self._lowest_hashes, hashes)[:_SKETCH_HASHES]

    @property
    def count(self) -> int:
        """The number of distinct values. Without an index it is an estimate, within some 3%."""
        if self.index is not None:
            return len(self.index)
        if len(self._lowest_hashes) < _SKETCH_HASHES:
            return len(self._lowest_hashes)
        return max(round((_SKETCH_HASHES - 1) * 2.0**64 / float(self._lowest_hashes[-1])), self._plan.max_values + 1)

    def heavy(self) -> KeyIndex:
        """The values that have about half a bucket's rows, or more."""
        sample = as_batch(pa.Table.from_batches(self._sample))
        seen = KeyIndex(self._plan.key)
        draws = np.bincount(seen.add(sample))
        is_heavy = draws > min(_HEAVY_DRAWS, self._plan.bucket_rows) / 2
        return KeyIndex.of(self._plan.key, seen.values.take(np.flatnonzero(is_heavy)))
