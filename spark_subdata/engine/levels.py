"""The pass that finds each categorical's levels among the usable rows, before anything is encoded."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pyarrow as pa

from ..design.columns.categories import LabelledLevel, are_numbers_as_text, rows_per_level
from ..design.columns.tally import Tally
from ..design.encoding.inputs import Inputs
from ..errors import SubdataError
from .progress import purpose
from .scan import fold_partitions, long_batch_rows
from .source import Batch, Read, Source

MAX_LEVELS = 2_000
_BYTES_PER_LEVEL = 64
# Below this many rows, few rows per level is no sign of an identifier.
_MIN_ROWS_TO_JUDGE = 30


class LevelCounts:
    """The rows of each level of each column."""

    def __init__(self, columns: tuple[str, ...]) -> None:
        self.tally = Tally()
        self.rows: dict[str, Counter[LabelledLevel]] = {name: Counter() for name in columns}

    def merge(self, other: LevelCounts) -> None:
        self.tally.merge(other.tally)
        for name, counts in other.rows.items():
            self.include(name, counts)

    def add(self, batch: pa.RecordBatch, mask: np.ndarray | None) -> None:
        """Count the rows in the mask, or all."""
        for name in self.rows:
            array = batch.column(name)
            self.include(name, rows_per_level(array if mask is None else array.filter(pa.array(mask)), name))

    def include(self, name: str, counts: Counter[LabelledLevel]) -> None:
        self.rows[name].update(counts)
        if len(self.rows[name]) > MAX_LEVELS:
            raise too_many_levels(name, self.rows[name])

    def levels(self, name: str) -> list[LabelledLevel]:
        """A column's levels, in sorted order."""
        levels = sorted(self.rows[name])
        for first, second in itertools.pairwise(levels):
            if first.value == second.value:
                raise SubdataError(
                    f"The values {first.label} and {second.label} of {name!r} are too close to be levels as numbers. "
                    "Cast the column to text."
                )
        return levels


def too_many_levels(
    name: str, levels: Iterable[LabelledLevel], count: str = f"more than {MAX_LEVELS:,} distinct values"
) -> SubdataError:
    if are_numbers_as_text(levels):
        return SubdataError(
            f"Column {name!r} holds numbers stored as text, and has {count}. Cast it to a numeric type, or leave it "
            "out if it is an identifier."
        )
    return SubdataError(
        f"Column {name!r} has {count}, so it looks like an identifier. Leave it out or merge its levels."
    )


def joined_levels(name: str, earlier: list[LabelledLevel], new: list[LabelledLevel]) -> list[LabelledLevel]:
    """The levels of two tables, in sorted order. One that both have keeps its earlier label."""
    levels = sorted({level.value: level for level in [*new, *earlier]}.values())
    if len(levels) > MAX_LEVELS:
        raise too_many_levels(name, levels)
    return levels


def refuse_identifier(name: str, levels: Collection[LabelledLevel], rows: int) -> None:
    """Refuse a column that has a level for every second row."""
    if rows >= _MIN_ROWS_TO_JUDGE and len(levels) > rows / 2:
        raise too_many_levels(name, levels, f"{len(levels):,} distinct values in {rows:,} rows")


@purpose("find the levels")
def count_levels(source: Source, inputs: Inputs) -> LevelCounts:
    """Count the levels of all categorical inputs, in one pass."""
    read = Read(inputs.names, long_batch_rows(inputs.likely_width), as_codes=inputs.coded)
    nbytes = _BYTES_PER_LEVEL * MAX_LEVELS * len(inputs.categorical)
    return fold_partitions(source, read, functools.partial(_count_partition, inputs), nbytes)


def _count_partition(inputs: Inputs, batches: Iterator[Batch]) -> LevelCounts:
    counts = LevelCounts(inputs.categorical)
    for batch in batches:
        counts.add(batch.data, inputs.read(batch.data, counts.tally).mask)
    return counts
