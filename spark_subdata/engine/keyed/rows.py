"""Encoded rows with their keys, in the form that suits work by key."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import cast

import numpy as np
import pyarrow as pa

from ...design.columns.keys import as_batch, plain_keys
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.dense import DenseMatrix
from ...kernels.matrix.inspection import inspect_column
from ...kernels.matrix.sparse_parts import Indicators, SparseRows, stack_parts
from ...kernels.matrix.split import SplitMatrix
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
    # If some terms are held as these, ``values`` has only the columns ``dense_at`` before the response.
    _: KW_ONLY
    indicators: Indicators | None = None
    dense_at: np.ndarray = field(default_factory=lambda: np.arange(0))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def nbytes(self) -> int:
        arrays = (self.values, self.codes, self.keys, self.weight, self.offset, self.frequency, self.indicators)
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
        values, codes = self.values.take(rows, axis=0), self.codes.take(rows, axis=1)
        indicators = self.indicators.take(rows) if self.indicators else None
        return KeyedRows(values, codes, keys, *vectors, indicators=indicators, dense_at=self.dense_at)

    @property
    def x(self) -> Matrix:
        """The terms, which share the memory of ``values``."""
        dense = DenseMatrix(self.values[:, :-1])
        return SplitMatrix(dense, self.dense_at, self.indicators) if self.indicators else dense

    def densified(self) -> KeyedRows:
        """The rows with every term among their ``values``."""
        if self.indicators is None:
            return self
        values = self.x.in_row_order(np.zeros(self.x.width + 1), self.values[:, -1])
        return replace(self, values=values, indicators=None)

    def between(self, start: int, stop: int) -> KeyedRows:
        """A run of rows, which shares their memory."""
        assert self.indicators is None, "only absorbed effects have them, and take no runs"
        run = slice(start, stop)
        vectors = [None if each is None else each[run] for each in (self.weight, self.offset, self.frequency)]
        return KeyedRows(self.values[run], self.codes[:, run], self.keys[run], *vectors)

    @classmethod
    def stack(cls, pieces: list[KeyedRows]) -> KeyedRows:
        """Join the pieces into fresh arrays."""

        def joined(name: str) -> np.ndarray | None:
            arrays = [getattr(piece, name) for piece in pieces]
            return None if arrays[0] is None else np.concatenate(arrays)

        dense_at = pieces[0].dense_at
        if not all(piece.indicators and np.array_equal(piece.dense_at, dense_at) for piece in pieces):
            pieces = [piece.densified() for piece in pieces]
        parts: list[SparseRows] = [piece.indicators for piece in pieces if piece.indicators]
        return cls(
            np.concatenate([piece.values for piece in pieces]),
            np.hstack([piece.codes for piece in pieces]),
            as_batch(pa.Table.from_batches([plain_keys(piece.keys) for piece in pieces])),
            *map(joined, ("weight", "offset", "frequency", "position")),
            indicators=cast(Indicators, stack_parts(parts)) if parts else None,
            dense_at=dense_at,
        )
