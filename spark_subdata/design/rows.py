"""Encoded rows, as the methods get them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from ..kernels.grouping import groups
from ..kernels.matrix.base import Matrix
from ..kernels.matrix.inspection import inspect_column
from ..kernels.matrix.split import stack_matrices
from ..kernels.observations import Observations


@dataclass
class Rows(Observations):
    """Usable rows, each with its position in the table."""

    position: np.ndarray = field(kw_only=True)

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
        """These rows, or all if None."""
        if indices is None:
            return self
        return Rows(
            self.x.take(indices),
            self.y[indices],
            None if self.weight is None else self.weight[indices],
            None if self.offset is None else self.offset[indices],
            None if self.frequency is None else self.frequency[indices],
            position=self.position[indices],
        )

    def split(self, assigned: np.ndarray) -> Iterator[tuple[int, Rows]]:
        """Each group that rows are assigned to, with its rows."""
        return ((group, self.take(indices)) for group, indices in groups(assigned))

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
        matrices = [piece.x for piece in pieces]
        pieces.clear()
        return Rows(stack_matrices(matrices), y, weight, offset, frequency, position=position)


def _concatenate_any(arrays: Iterable[np.ndarray | None]) -> np.ndarray | None:
    present = [array for array in arrays if array is not None]
    return np.concatenate(present) if present else None


@dataclass
class Chunk:
    """One batch's encoded rows, with where they came from."""

    rows: Rows
    select_on: Matrix  # The columns that subdata is selected on: ``rows.x`` unless told otherwise.
    stored: int  # The file or partition.
    whole_batch: pa.RecordBatch
    complete: np.ndarray | None

    @cached_property
    def batch(self) -> pa.RecordBatch:
        """The usable rows as they were read."""
        if self.complete is None:
            return self.whole_batch
        return self.whole_batch.filter(pa.array(self.complete))
