"""The pass that finds levels and block sizes among the usable rows, before anything is encoded."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from ..design.columns import level_counts
from ..design.encoder import Inputs, Tally
from ..design.terms import Levels
from ..errors import SubdataError
from .merging import fold
from .source import Batch, Read, Source

MAX_LEVELS = 2_000
# Below this many rows, few rows per level is no sign of an identifier.
_MIN_ROWS_TO_JUDGE = 30


class Survey:
    def __init__(self, columns: tuple[str, ...]) -> None:
        self.tally = Tally()
        self.counts: dict[str, Counter[tuple[Any, str]]] = {name: Counter() for name in columns}
        self.stored: Counter[int] = Counter()

    def merge(self, other: Survey) -> None:
        self.tally.merge(other.tally)
        self.stored.update(other.stored)
        for name, counts in other.counts.items():
            self.note(name, counts)

    def note(self, name: str, counts: dict[tuple[Any, str], int]) -> None:
        self.counts[name].update(counts)
        if len(self.counts[name]) > MAX_LEVELS:
            raise SubdataError(
                f"Column {name!r} has more than {MAX_LEVELS:,} distinct values, so it looks like an identifier. "
                "Leave it out or merge its levels."
            )

    def levels(self, name: str) -> Levels:
        return sorted(self.counts[name])

    def refuse_identifier(self, name: str) -> None:
        found, rows = len(self.counts[name]), self.tally.rows
        if rows >= _MIN_ROWS_TO_JUDGE and found > rows / 2:
            raise SubdataError(
                f"Column {name!r} has {found:,} distinct values in {rows:,} rows, so it looks like an "
                "identifier. Leave it out or merge its levels."
            )


def survey(source: Source, inputs: Inputs, batch_rows: int) -> Survey:
    nbytes = 64 * MAX_LEVELS * len(inputs.categorical)
    return fold(source, Read(inputs.names, batch_rows), functools.partial(_survey_partition, inputs), nbytes)


def _survey_partition(inputs: Inputs, batches: Iterator[Batch]) -> Survey:
    found = Survey(inputs.categorical)
    for batch in batches:
        before = found.tally.rows
        _, complete = inputs.read(batch.data, found.tally)
        found.stored[batch.stored] += found.tally.rows - before
        for name in inputs.categorical:
            array = batch.data.column(name)
            found.note(name, level_counts(array if complete is None else array.filter(pa.array(complete))))
    return found
