"""The rows that a selector holds, and what every selector offers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import pyarrow as pa

from ...design.columns.categories import take_decoded
from ...design.columns.identities import key_identities
from ...design.encoding.rows import Chunk, Rows
from ...kernels.hashing import Stream, row_hash
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.split import stack_matrices


@dataclass
class SelectedRows:
    """Encoded, as they were read, and with what a selector needs to rank them."""

    rows: Rows
    select_on: Matrix
    table: pa.Table
    identity: np.ndarray

    @classmethod
    def of(cls, chunk: Chunk, identity: np.ndarray, indices: np.ndarray) -> SelectedRows:
        """These rows of a chunk."""
        rows = chunk.rows.take(indices)
        select_on = rows.x if chunk.select_on is chunk.rows.x else chunk.select_on.take(indices)
        table = pa.Table.from_batches([take_decoded(chunk.batch, indices)])
        return cls(rows, select_on, table, identity[indices])

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: np.ndarray) -> SelectedRows:
        rows = self.rows.take(indices)
        select_on = rows.x if self.select_on is self.rows.x else self.select_on.take(indices)
        return SelectedRows(rows, select_on, self.table.take(indices), self.identity[indices])

    @classmethod
    def stack(cls, pieces: Sequence[SelectedRows]) -> SelectedRows:
        rows = Rows.stack([piece.rows for piece in pieces])
        selects_on_terms = all(piece.select_on is piece.rows.x for piece in pieces)
        return SelectedRows(
            rows,
            rows.x if selects_on_terms else stack_matrices([piece.select_on for piece in pieces]),
            pa.concat_tables(piece.table for piece in pieces),
            np.concatenate([piece.identity for piece in pieces]),
        )


@dataclass(frozen=True)
class RowSeeds:
    """The source of a selection's randomness: the seed, and each row's key or else its position."""

    key: tuple[str, ...]
    seed: int

    def identity(self, chunk: Chunk) -> np.ndarray:
        return key_identities(chunk.batch, self.key) if self.key else chunk.rows.position.view(np.uint64)

    def hash(self, identity: np.ndarray, stream: Stream) -> np.ndarray:
        return row_hash(identity, self.seed, stream)


class Selector(Protocol):
    """A summary that chooses rows in a scan."""

    def add(self, chunk: Chunk, identity: np.ndarray) -> None: ...

    def merge(self, other: Self) -> None: ...

    def selected(self) -> SelectedRows | None:
        """The rows now chosen, or None if it has seen none."""
