"""How rows are split into blocks."""

import abc
import math
from typing import ClassVar

import numpy as np

from ...design.columns.categories import LabelledLevel, known_level_codes
from ...design.encoding.rows import Chunk, Rows
from ...errors import SubdataError, check_integer
from ...kernels.hashing import Stream, row_bucket
from ..dataset import Dataset

BLOCK_BYTES = 512 << 20
MAX_BLOCKS = 100_000
# Below Spark's default spark.driver.maxResultSize, with room for the pooled summaries.
MAX_RESULT_BYTES = 700 << 20
# Random blocks are planned this much below the limit, because their sizes vary.
_SIZE_MARGIN = 1.05
# Left to itself, a block's fit gets this much: its terms twice over, and some vectors of a value for each row.
_WORKING_BYTES = 320 << 20
_WORKING_VECTORS = 24


class Blocking(abc.ABC):
    # None for stored blocks, which are counted only once read.
    count: int | None = None
    # Whether the blocks differ only by chance.
    is_random: ClassVar[bool] = False

    @abc.abstractmethod
    def assign(self, chunk: Chunk) -> np.ndarray:
        """Each row's block."""

    @abc.abstractmethod
    def describe(self, found: int) -> str:
        """Describe the blocks for the summary, given how many had rows."""

    @abc.abstractmethod
    def label(self, dataset: Dataset, block: int) -> str:
        """What a warning calls a block."""

    @abc.abstractmethod
    def bytes_to_move(self, dataset: Dataset) -> int:
        """What bringing each block's rows together moves. A block that is known to be too large is refused."""

    def smallest(self, dataset: Dataset) -> int:
        """The rough number of rows in the smallest block."""
        return dataset.row_count() // self.planned(dataset)

    def planned(self, dataset: Dataset) -> int:
        """How many blocks there are, or else how many to plan for."""
        return self.count or dataset.source.stored_blocks()


class RandomBlocks(Blocking):
    """Blocks that are assigned by a seeded hash of each row's position or cluster."""

    is_random = True
    count: int

    def __init__(self, count: int, seed: int, automatic: bool = False) -> None:
        self.count = count
        self._seed = seed
        self._automatic = automatic

    def assign(self, chunk: Chunk) -> np.ndarray:
        if self.count == 1:
            return np.zeros(len(chunk.rows), np.int64)
        return row_bucket(chunk.rows.units, self._seed, Stream.BLOCKS, self.count)

    def describe(self, found: int) -> str:
        return _described(found, "at random") + (" (chosen automatically)" if self._automatic else "")

    def label(self, dataset: Dataset, block: int) -> str:
        return f"block {block + 1}"

    def bytes_to_move(self, dataset: Dataset) -> int:
        total = table_bytes(dataset)
        if total > BLOCK_BYTES * self.count:
            raise block_too_large(f"A block of {total / self.count / 2**20:,.0f} MB", _fewest_blocks(dataset))
        return total


class StoredBlocks(Blocking):
    """The files or partitions."""

    def assign(self, chunk: Chunk) -> np.ndarray:
        return np.full(len(chunk.rows), chunk.stored)

    def describe(self, found: int) -> str:
        return _described(found, "as stored")

    def label(self, dataset: Dataset, block: int) -> str:
        return dataset.source.stored_label(block)

    def bytes_to_move(self, dataset: Dataset) -> int:
        return 0


class BlocksByColumn(Blocking):
    """One for each level of a column."""

    def __init__(self, column: str, levels: list[LabelledLevel]) -> None:
        self.count = len(levels)
        self._column = column
        self._values, self._labels = zip(*levels)

    def assign(self, chunk: Chunk) -> np.ndarray:
        return known_level_codes(chunk.batch.column(self._column), self._column, self._values)

    def describe(self, found: int) -> str:
        return _described(found, f"by {self._column}")

    def label(self, dataset: Dataset, block: int) -> str:
        return f"{self._column}={self._labels[block]}"

    def smallest(self, dataset: Dataset) -> int:
        return min(dataset.level_counts.rows[self._column].values())

    def bytes_to_move(self, dataset: Dataset) -> int:
        [(largest, rows)] = dataset.level_counts.rows[self._column].most_common(1)
        if rows * Rows.dense_row_bytes(dataset.design.width) > BLOCK_BYTES:
            raise block_too_large(f"The block {self._column}={largest.label}, with {rows:,} rows,")
        return table_bytes(dataset)


def _described(found: int, how: str) -> str:
    return f"{found:,}, {how}" if found > 1 else f"{found:,}"


def block_too_large(what: str, blocks: int | None = None) -> SubdataError:
    """The error for a block above the limit, with a number of blocks that would do if one is known."""
    remedy = f"blocks={blocks} or more" if blocks else "a number as blocks=, to split the rows at random"
    return SubdataError(f"{what} is above the limit of {BLOCK_BYTES >> 20} MB for a block. Pass {remedy}.")


def table_bytes(dataset: Dataset) -> int:
    """The size of all rows once encoded."""
    return dataset.row_count() * Rows.dense_row_bytes(dataset.design.width)


def _fewest_blocks(dataset: Dataset) -> int:
    total = table_bytes(dataset)
    return 1 if total <= BLOCK_BYTES else math.ceil(_SIZE_MARGIN * total / BLOCK_BYTES)


def _default_blocks(dataset: Dataset, result_bytes: int) -> int:
    """Larger ones, up to the limit, only where the driver could not take so many results."""
    row_bytes = 8 * (2 * dataset.design.width + _WORKING_VECTORS)
    comfortable = math.ceil(dataset.row_count() * row_bytes / _WORKING_BYTES)
    return max(_fewest_blocks(dataset), min(comfortable, MAX_RESULT_BYTES // result_bytes))


def check_block_arguments(blocks: int | str | None, by: str | None, keeps_clusters: bool = False) -> None:
    """Refuse a bad ``blocks=`` or ``by=`` before any row is read."""
    if keeps_clusters and (by is not None or blocks == "stored"):
        raise SubdataError(
            "With cluster=, each block must hold whole clusters, which by= and blocks='stored' need not. "
            "Pass a number as blocks=, or leave it out."
        )
    if by is not None and blocks is not None:
        raise SubdataError("Both blocks= and by= were given. Pass only one of them.")
    if isinstance(blocks, str) and blocks != "stored":
        raise SubdataError(f"blocks must be a whole number or 'stored', not {blocks!r}.")
    if not isinstance(blocks, str | None) and check_integer("blocks", blocks, 1) > MAX_BLOCKS:
        raise SubdataError(f"blocks={blocks:,} is above the limit of {MAX_BLOCKS:,}. Use fewer.")


def plan_blocks(
    dataset: Dataset, blocks: int | str | None, by: str | None, seed: int, result_bytes: int = 1
) -> Blocking:
    """The blocks that the arguments ask for. Left to itself it takes as few as memory allows, which lose the least."""
    if by is not None:
        return BlocksByColumn(by, dataset.level_counts.levels(by))
    if blocks == "stored":
        return StoredBlocks()
    if blocks is None:
        return RandomBlocks(_default_blocks(dataset, result_bytes), seed, automatic=True)
    return RandomBlocks(int(blocks), seed)
