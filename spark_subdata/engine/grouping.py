"""A few groups of rows, each of which is one combination of some columns' levels."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from ..design.columns.categories import LabelledLevel, known_level_codes, rows_per_level
from ..design.columns.keys import Key
from ..design.encoding.inputs import Inputs
from ..errors import INPUT_CHANGED, SubdataError
from .checked_table import CheckedTable
from .levels import MAX_LEVELS, LevelCounts
from .progress import purpose
from .scan import fold_partitions, long_batch_rows
from .source import Batch, Read

# A level of each column. The one group of a whole table has none.
GroupLevels = tuple[LabelledLevel, ...]
Label = str | tuple[str, ...] | None

_BYTES_PER_LEVEL = 128


def label_of(group: GroupLevels) -> Label:
    labels = tuple(level.label for level in group)
    return labels if len(labels) > 1 else next(iter(labels), None)


def shown_values(group: GroupLevels) -> tuple[object, ...]:
    """A group's levels as a table shows them: text, numbers and booleans as themselves, and others by their label."""
    booleans: dict[tuple, object] = {(0, "False"): False, (1, "True"): True}
    return tuple(
        booleans.get(level, level.value if level.label == str(level.value) else level.label) for level in group
    )


def groups_in(batch: pa.RecordBatch, by: Key, mask: np.ndarray | None) -> tuple[list[GroupLevels], np.ndarray]:
    """The groups among the rows in the mask, or among all, and each of those rows' place in that list."""
    found: list[GroupLevels] = [()]
    codes = np.zeros(batch.num_rows if mask is None else np.count_nonzero(mask), np.int64)
    for name in by:
        column = batch.column(name) if mask is None else batch.column(name).filter(pa.array(mask))
        levels = list(rows_per_level(column, name))
        codes = codes * len(levels) + known_level_codes(column, name, tuple(level.value for level in levels))
        pairs = np.arange(len(levels))
        if len(found) > 1:
            pairs, codes = np.unique(codes, return_inverse=True)
        found = [(*found[pair // len(levels)], levels[pair % len(levels)]) for pair in pairs.tolist()]
    return found, codes


def group_codes(batch: pa.RecordBatch, by: Key, known: Sequence[GroupLevels], mask: np.ndarray | None) -> np.ndarray:
    """Each row's place among the ``known`` groups, which an earlier pass found."""
    if len(by) == 1:
        return known_level_codes(batch.column(by[0]), by[0], tuple(level.value for [level] in known), mask)
    found, codes = groups_in(batch, by, mask)
    places = {group: place for place, group in enumerate(known)}
    if not places.keys() >= set(found):
        raise SubdataError(INPUT_CHANGED)
    return np.array([places[group] for group in found], np.int64)[codes]


class _GroupCounts:
    def __init__(self, inputs: Inputs, by: Key, batches: Iterator[Batch]) -> None:
        self.of_columns = LevelCounts(by)
        self.rows: Counter[GroupLevels] = Counter()
        for batch in batches:
            mask = inputs.read(batch.data, self.of_columns.tally).mask
            self.of_columns.add(batch.data, mask)
            found, codes = groups_in(batch.data, by, mask)
            self._include(Counter(dict(zip(found, np.bincount(codes).tolist()))))

    def _include(self, rows: Counter[GroupLevels]) -> None:
        self.rows += rows
        if len(self.rows) > MAX_LEVELS:
            raise SubdataError(f"by= has more than {MAX_LEVELS:,} groups, which is the limit. Merge some.")

    def merge(self, other: _GroupCounts) -> None:
        self.of_columns.merge(other.of_columns)
        self._include(other.rows)


def count_groups(table: CheckedTable, by: Key) -> dict[GroupLevels, int]:
    """The usable rows of each group, in sorted order, by one pass."""
    if len(by) == 1:
        counts = table.level_counts
        return {(level,): counts.rows[by[0]][level] for level in counts.levels(by[0])}
    inputs = table.inputs
    table.expect_reads(scans=2)
    read = Read(inputs.names, long_batch_rows(inputs.likely_width), as_codes=inputs.coded)
    with purpose("find the groups"):
        summarize = functools.partial(_GroupCounts, inputs, by)
        found = fold_partitions(table.source, read, summarize, _BYTES_PER_LEVEL * MAX_LEVELS * len(by))
    table.record(found.of_columns.tally)
    for name in by:
        found.of_columns.levels(name)  # Which refuses values that are too close.
    return dict(sorted(found.rows.items()))
