"""Encoded rows, as the methods get them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from ...kernels.keys.by_code import groups
from ...kernels.likelihood.observations import Observations
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.inspection import inspect_column
from ...kernels.matrix.split import stack_matrices

# The number of some rows' file or partition, or of each row's where small files were joined.
Stored: TypeAlias = int | np.ndarray


@dataclass
class Rows(Observations):
    """Usable rows, each with its position in the table."""

    position: np.ndarray = field(kw_only=True)
    cluster: np.ndarray | None = field(default=None, kw_only=True)  # A hash of its key, where rows are split by it.

    @property
    def units(self) -> np.ndarray:
        """The identity by which each row is dealt to a block, a fold or a half, so that a cluster stays whole."""
        return self.position if self.cluster is None else self.cluster

    @property
    def nbytes(self) -> int:
        return self.x.nbytes + self.y.nbytes + self.position.nbytes

    @staticmethod
    def dense_row_bytes(terms: int) -> int:
        """One row's terms, response and position."""
        return 8 * (terms + 2)

    def checksum(self) -> int:
        """Adds over rows. It reads only the response and one column, enough to show a row lost or repeated."""
        return len(self) + 3 * inspect_column(self.y).checksum + 5 * self.x.checksum()

    def take(self, indices: np.ndarray | None) -> Rows:
        """Take the rows at these indices, or all of them if there are none given."""
        if indices is None:
            return self
        return self._of(self.x.take(indices), indices)

    def _between(self, start: int, stop: int) -> Rows:
        return self if stop - start == len(self) else self._of(self.x.between(start, stop), slice(start, stop))

    def _of(self, x: Matrix, rows: np.ndarray | slice) -> Rows:
        return Rows(
            x,
            self.y[rows],
            None if self.weight is None else self.weight[rows],
            None if self.offset is None else self.offset[rows],
            None if self.frequency is None else self.frequency[rows],
            position=self.position[rows],
            cluster=None if self.cluster is None else self.cluster[rows],
        )

    def pieces(self, size: int) -> Iterator[Rows]:
        """Runs of at most this many rows, which share their memory."""
        return (self._between(start, min(start + size, len(self))) for start in range(0, len(self), size))

    def split(self, assigned: np.ndarray) -> Iterator[tuple[int, Rows]]:
        """Each group that rows are assigned to, with its rows. They are gathered in one sweep, and share memory."""
        found = list(groups(assigned))
        members = [indices for _, indices in found if indices is not None]
        if not members:
            yield found[0][0], self
            return
        ordered = self.take(np.concatenate(members))
        ends = np.cumsum(list(map(len, members))).tolist()
        for (group, _), start, stop in zip(found, [0, *ends], ends):
            yield group, ordered._between(start, stop)

    @classmethod
    def stack(cls, pieces: list[Rows]) -> Rows:
        """One piece after another, emptying the list as it goes so that no row is held twice."""
        if len(pieces) == 1:
            return pieces.pop()
        position = np.concatenate([piece.position for piece in pieces])
        y = np.concatenate([piece.y for piece in pieces])
        weight = _concatenate_any(piece.weight for piece in pieces)
        offset = _concatenate_any(piece.offset for piece in pieces)
        frequency = _concatenate_any(piece.frequency for piece in pieces)
        cluster = _concatenate_any(piece.cluster for piece in pieces)
        matrices = [piece.x for piece in pieces]
        pieces.clear()
        return Rows(stack_matrices(matrices), y, weight, offset, frequency, position=position, cluster=cluster)


def _concatenate_any(arrays: Iterable[np.ndarray | None]) -> np.ndarray | None:
    present = [array for array in arrays if array is not None]
    return np.concatenate(present) if present else None


@dataclass
class Chunk:
    """One batch's encoded rows, with where they came from."""

    rows: Rows
    select_on: Matrix  # The columns that subdata is selected on: ``rows.x`` unless told otherwise.
    stored: Stored
    whole_batch: pa.RecordBatch
    complete: np.ndarray | None

    def keys(self, names: Sequence[str]) -> pa.RecordBatch:
        """These columns of the batch, for its complete rows."""
        keys = self.whole_batch.select(list(names))
        return keys if self.complete is None else keys.filter(pa.array(self.complete))

    @cached_property
    def batch(self) -> pa.RecordBatch:
        """The usable rows as they were read."""
        if self.complete is None:
            return self.whole_batch
        return self.whole_batch.filter(pa.array(self.complete))
