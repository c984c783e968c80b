"""Selected rows: as a selector holds them, and whole, with the columns that the fit did not read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import pyarrow as pa

from ...design.columns.categories import take_decoded
from ...design.columns.identities import key_identities
from ...design.encoding.rows import Chunk, Rows
from ...doubts import Doubt, UsageWarning, announce
from ...engine.source import Source, append_columns
from ...kernels.hashing import Stream, row_hash
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.split import stack_matrices
from ...results.fits.subdata import WholeRows

_WEIGHT = "weight"


@dataclass
class SelectedRows:
    """Encoded, as they were read, and with what a selector needs to rank them."""

    rows: Rows
    select_on: Matrix
    table: pa.Table
    identity: np.ndarray

    @classmethod
    def of(cls, chunk: Chunk, identity: np.ndarray, indices: np.ndarray) -> SelectedRows:
        """Take these rows of a chunk."""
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


def when_needed(source: Source, fetch: Callable[[], WholeRows]) -> Callable[[], WholeRows]:
    """Put off fetching the rows, unless they are in memory, where the user could change them meanwhile."""
    if source.route != "memory" or not source.may_change_unseen:
        return fetch
    rows = fetch()
    return lambda: rows


def _weight_column(source: Source) -> str:
    name = _WEIGHT
    while name in source.schema.names:
        name += "_"
    return name


def weight_doubts(source: Source) -> list[Doubt]:
    """The table's own column would pass for the subdata's weights."""
    name = _weight_column(source)
    text = f"The table has a column {_WEIGHT!r} of its own, so the subdata's sampling weights are in {name!r}."
    return [] if name == _WEIGHT else [Doubt(UsageWarning, text)]


def whole_rows(
    source: Source,
    fitted: SelectedRows,
    read_again: Callable[[], SelectedRows | None],
    weights_of: Callable[[SelectedRows], np.ndarray | None],
) -> WholeRows:
    """The selected rows with all their columns, in table order, and with any weights in a last column."""
    selected = fitted
    if not set(source.carried_columns) <= set(fitted.table.column_names):
        again = read_again()
        if again and np.array_equal(_sorted_values(again.rows), _sorted_values(fitted.rows)):
            selected = again
        else:
            announce(
                [
                    Doubt(
                        UsageWarning,
                        "The table's order is not repeatable, so the subdata has only the fitted columns. Pass key=.",
                    )
                ]
            )
    order = np.argsort(selected.rows.position, kind="stable")
    names = [name for name in source.schema.names if name in selected.table.column_names]
    table = selected.table.select(names).take(order)
    weights = weights_of(selected)
    extra = {} if weights is None else {_weight_column(source): weights[order]}
    positions = selected.rows.position[order]
    return WholeRows(append_columns(source.complete(table, positions), extra), source.deliver(table, positions, extra))


def _sorted_values(rows: Rows) -> np.ndarray:
    return np.sort(np.column_stack([rows.x.to_array(), rows.y]), axis=0)
