"""How rows are split into blocks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.columns import level_codes
from ...design.encoder import INPUT_CHANGED, Chunk
from ...errors import SubdataError, check_integer
from ...kernels.hashing import Stream, row_bucket
from ..dataset import Dataset

BLOCK_BYTES = 512 << 20
MAX_BLOCKS = 100_000


@dataclass(frozen=True)
class Blocking:
    """Blocks that are "random", "stored" or "by" a column. Stored blocks are counted only once read."""

    kind: str
    count: int | None = None
    seed: int = 0
    column: str = ""
    levels: tuple[Any, ...] = ()
    labels: tuple[str, ...] = ()
    automatic: bool = False

    def assign(self, chunk: Chunk) -> np.ndarray:
        if self.kind == "stored":
            return np.full(len(chunk.rows), chunk.stored)
        if self.kind == "random":
            return row_bucket(chunk.rows.position, self.seed, Stream.BLOCKS, self.count or 1)
        codes = level_codes(chunk.batch.column(self.column), self.column, self.levels)
        if (codes < 0).any():
            raise SubdataError(INPUT_CHANGED)
        return codes

    def planned(self, dataset: Dataset) -> int:
        return self.count or dataset.source.stored_blocks()

    def describe(self, found: int) -> str:
        how = {"random": "at random", "stored": "as stored", "by": f"by {self.column}"}[self.kind]
        return f"{found:,}" + (f", {how}" if found > 1 else "") + (" (chosen automatically)" * self.automatic)

    def label(self, dataset: Dataset, block: int) -> str:
        if self.kind == "stored":
            return dataset.source.stored_label(block)
        return f"{self.column}={self.labels[block]}" if self.kind == "by" else f"block {block + 1}"


def groups(assigned: np.ndarray) -> Iterator[tuple[int, np.ndarray | None]]:
    """Each value with the indices that hold it, or with None where they all do."""
    if assigned.min() == assigned.max():
        yield int(assigned[0]), None
        return
    # NumPy's stable sort is a radix sort on 16 bits.
    order = np.argsort(assigned.astype(np.uint16) if assigned.max() < 2**16 else assigned, kind="stable")
    for indices in np.split(order, np.flatnonzero(np.diff(assigned[order])) + 1):
        yield int(assigned[indices[0]]), indices


def too_large(what: str, blocks: int | None = None) -> SubdataError:
    remedy = f"blocks={blocks} or more" if blocks else "a number as blocks=, to split the rows at random"
    return SubdataError(f"{what} is above the limit of {BLOCK_BYTES >> 20} MB for a block. Pass {remedy}.")


def row_bytes(dataset: Dataset) -> int:
    return 8 * (len(dataset.design.names) + 2)


def fewest_blocks(dataset: Dataset) -> int:
    """The fewest random blocks that each fit in memory, with room for their sizes to vary."""
    total = dataset.row_count() * row_bytes(dataset)
    return 1 if total <= BLOCK_BYTES else math.ceil(1.05 * total / BLOCK_BYTES)


def check_block_arguments(blocks: int | str | None, by: str | None) -> None:
    if by is not None and blocks is not None:
        raise SubdataError("Both blocks= and by= were given. Pass only one of them.")
    if isinstance(blocks, str) and blocks != "stored":
        raise SubdataError(f"blocks must be a whole number or 'stored', not {blocks!r}.")
    if not isinstance(blocks, str | None) and check_integer("blocks", blocks, 1) > MAX_BLOCKS:
        raise SubdataError(f"blocks={blocks:,} is above the limit of {MAX_BLOCKS:,}. Use fewer.")


def plan_blocks(dataset: Dataset, blocks: int | str | None, by: str | None, seed: int) -> Blocking:
    """Left to itself it takes as few blocks as memory allows: larger blocks lose the least."""
    if by is not None:
        levels, labels = zip(*dataset.survey().levels(by))
        return Blocking("by", len(levels), seed, by, levels, labels)
    if blocks == "stored":
        return Blocking("stored", None, seed)
    return Blocking("random", fewest_blocks(dataset) if blocks is None else int(blocks), seed, automatic=not blocks)
