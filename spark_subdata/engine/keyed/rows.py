"""Encoded rows with their keys, in the form that suits work by key."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...design.columns.keys import as_batch, plain_keys
from ...kernels.matrix.inspection import inspect_column
from ..runners.spool import Bulky

# The size of a bucket, which is also what a task sums before it sends.
BUCKET_BYTES = 64 << 20


@dataclass
class KeyedRows(Bulky):
    """``values`` is in row order, with the response last.

    ``codes`` has a line for each key: the number that all tasks know a row's value by, or -1 if there is none.
    """

    values: np.ndarray
    codes: np.ndarray
    keys: pa.RecordBatch
    weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    frequency: np.ndarray | None = None
    # Only until the rows are sent to their buckets.
    position: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def nbytes(self) -> int:
        arrays = (self.values, self.codes, self.keys, self.weight, self.offset, self.frequency)
        return sum(array.nbytes for array in arrays if array is not None)

    @property
    def prior_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def observations(self) -> np.ndarray:
        """How many each row stands for. One without weight stands for none."""
        counts = np.ones(len(self)) if self.frequency is None else self.frequency
        return counts if self.weight is None else counts * (self.weight > 0)

    def checksum(self) -> int:
        """Adds over rows. It reads only the response, enough to show a row lost or repeated."""
        return len(self) + 3 * inspect_column(self.values[:, -1]).checksum

    def take(self, rows: np.ndarray) -> KeyedRows:
        vectors = [None if each is None else each[rows] for each in (self.weight, self.offset, self.frequency)]
        keys = plain_keys(self.keys.take(rows))
        return KeyedRows(self.values.take(rows, axis=0), self.codes.take(rows, axis=1), keys, *vectors)

    def between(self, start: int, stop: int) -> KeyedRows:
        """A run of rows, which shares their memory."""
        run = slice(start, stop)
        vectors = [None if each is None else each[run] for each in (self.weight, self.offset, self.frequency)]
        return KeyedRows(self.values[run], self.codes[:, run], self.keys[run], *vectors)

    @classmethod
    def stack(cls, pieces: list[KeyedRows]) -> KeyedRows:
        """Join the pieces into fresh arrays."""

        def joined(name: str) -> np.ndarray | None:
            arrays = [getattr(piece, name) for piece in pieces]
            return None if arrays[0] is None else np.concatenate(arrays)

        return cls(
            np.concatenate([piece.values for piece in pieces]),
            np.hstack([piece.codes for piece in pieces]),
            as_batch(pa.Table.from_batches([plain_keys(piece.keys) for piece in pieces])),
            *map(joined, ("weight", "offset", "frequency", "position")),
        )
