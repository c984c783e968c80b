"""What the engine needs of a table. The ``sources`` package has one such class for each route."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from ..design.columns.kinds import numbers
from ..design.columns.tables import UserFrame
from ..design.encoding.rows import Stored
from ..doubts import Doubt
from .runners.base import Runner, Stage, Task

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


@dataclass(frozen=True)
class Batch:
    """Rows from the position ``first`` on. ``stored`` is the number of their file or partition, or of each row's."""

    data: pa.RecordBatch
    first: int
    stored: Stored
    # Where some rows are left out, how far past ``first`` each of these is.
    offsets: np.ndarray | None = None

    @property
    def positions(self) -> np.ndarray:
        if self.offsets is None:
            return np.arange(self.first, self.first + self.data.num_rows)
        return self.first + self.offsets

    def split(self, rows: int) -> Iterator[Batch]:
        """Split the batch into pieces of at most this many rows."""
        for start in range(0, self.data.num_rows, rows):
            data = self.data if self.data.num_rows <= rows else self.data.slice(start, rows)
            stored = self.stored[start : start + rows] if isinstance(self.stored, np.ndarray) else self.stored
            if self.offsets is None:
                yield Batch(data, self.first + start, stored)
            else:
                yield Batch(data, self.first, stored, self.offsets[start : start + rows])

    @classmethod
    def join(cls, batches: list[Batch]) -> list[Batch]:
        """Join neighbours into one. They stay apart if Arrow cannot."""
        if len(batches) <= 1:
            return batches
        try:
            [data] = pa.Table.from_batches([batch.data for batch in batches]).combine_chunks().to_batches()
        except (pa.ArrowException, ValueError):
            return batches
        first, stored = batches[0].first, batches[0].stored
        if stored != batches[-1].stored:
            stored = np.concatenate([np.full(batch.data.num_rows, batch.stored) for batch in batches])
        offsets = np.concatenate([batch.positions for batch in batches]) - first
        return [Batch(data, first, stored, None if offsets[-1] == len(offsets) - 1 else offsets)]


@dataclass(frozen=True)
class Read:
    """What a pass reads."""

    columns: list[str]
    batch_rows: int
    # Keep each stored block within one task.
    whole_blocks: bool = False
    # Given a batch's first position and length, whether it is needed. A source may skip it if not.
    wanted: Callable[[int, int], bool] | None = None
    # The strings among these may come as a dictionary and its codes, which is how files hold them.
    as_codes: tuple[str, ...] = ()
    # Whether its stage may be run after the call has ended, and so must not rest on anything that the call keeps.
    outlives_call: bool = False


class GroupedRows(NamedTuple):
    """Distinct rows, and how many rows of the table each stands for."""

    rows: pa.Table
    counts: np.ndarray


class MomentRequest(NamedTuple):
    """The moments of some ``numbers`` in each cell of the ``keys``, and a uniform sample of the rows."""

    keys: tuple[str, ...]
    numbers: tuple[str, ...]
    sample_share: float
    seed: int
    max_cells: int


class CellMoments(NamedTuple):
    """Rows that lack the same numbers make cells of their own, with NaN for those means. So does each sampled row."""

    means: GroupedRows
    covariances: np.ndarray
    draws: np.ndarray  # Uniform for a row of the sample, and 1 for any other cell.

    def take(self, cells: np.ndarray) -> CellMoments:
        means = GroupedRows(self.means.rows.take(cells), self.means.counts[cells])
        return CellMoments(means, self.covariances[cells], self.draws[cells])


class Source(abc.ABC):
    """A table, and the place where code that reads it runs."""

    schema: pa.Schema
    runner: Runner
    route: str  # "direct", "dataframe" or "memory"
    route_reason = ""  # Why it does not take a faster route, and what would let it.
    holds_cells = False  # Whether it holds a table's grouped rows, which are scanned at no pass over that table.
    # The warnings that opening it gave, which every result repeats.
    doubts: Sequence[Doubt] = ()
    # The session that its rows are returned in, if that is not its runner's.
    spark: SparkSession | None = None
    # Whether rows come back in Arrow where they were read in Arrow, as a job that only writes them out asks.
    keeps_arrow = False
    # The files that it reads, as far as they are known.
    uris: Sequence[str] = ()
    # Whether its rows could differ between passes without a sign. Its passes then compare whole rows.
    may_change_unseen = True
    skips_batches = True  # Those that a read does not want.
    counts_without_reading = True

    def files(self) -> Iterator[str]:
        """The URIs of the files that it reads. Finding them may take a question to Spark."""
        yield from self.uris

    def for_columns(self, columns: Sequence[str]) -> Source:
        """The source that is best for reading these columns of the same rows."""
        return self

    @abc.abstractmethod
    def read(self, read: Read, task: Task) -> Stage:
        """Call ``task(partition, batches)`` on each partition."""

    @abc.abstractmethod
    def partitions(self, read: Read) -> int:
        """How many ``read`` has, or else how many to plan for."""

    @abc.abstractmethod
    def stored_blocks(self) -> int:
        """How many there are, or else how many to plan for."""

    @abc.abstractmethod
    def count(self) -> int:
        """The number of rows, usable or not."""

    @abc.abstractmethod
    def vector_width(self, name: str) -> int | None:
        """The length of the column's first vector, or None if all are null."""

    @abc.abstractmethod
    def deliver(self, rows: pa.Table, positions: np.ndarray, extra: dict[str, np.ndarray]) -> UserFrame:
        """Rows as the user gets them, with ``extra`` float columns appended."""

    @abc.abstractmethod
    def frame(self) -> UserFrame:
        """The whole table as a Spark DataFrame, or as pandas where there is no Spark."""

    def column_frame(self, name: str, spark: SparkSession) -> DataFrame:
        """One column as a Spark DataFrame. Only a table that may have collations offers this."""
        raise NotImplementedError

    def expect_reads(self, columns: Sequence[str], as_codes: Sequence[str], scans: int, queries: int = 0) -> None:  # noqa: B027
        """Announce coming scans, and ``queries`` such as a count. The source may keep the columns for the call."""

    def groups_by_itself(self) -> bool:
        """Whether ``grouped`` is faster than a scan would be."""
        return False

    def sums_by_itself(self, keys: Sequence[str]) -> bool:
        """Whether ``cell_moments`` by these keys, with a count and a look at the first rows, beats a scan."""
        return False

    def cell_moments(self, request: MomentRequest) -> CellMoments | None:
        """The moments of some numbers in each cell, or None if they cannot be had after all."""
        raise NotImplementedError

    def first_rows(self, columns: list[str], rows: int) -> pa.Table | None:
        """Up to this many first rows, or stand-ins that are equal where they are. None if they are not cheap to get."""
        return None

    def first_numbers(self, columns: list[str], rows: int) -> dict[str, np.ndarray] | None:
        """Up to this many first values of some numeric columns. None if they are not cheap to get."""
        first = self.first_rows(columns, rows)
        return {name: numbers(first[name].combine_chunks()) for name in columns} if first else None

    def grouped(self, columns: list[str], max_cells: int) -> GroupedRows | None:
        """The distinct rows of these columns. None if they are more than ``max_cells``."""
        raise NotImplementedError

    def complete(self, rows: pa.Table, positions: np.ndarray) -> pa.Table:
        """Rows that were read with ``carried_columns``, whole and in Arrow."""
        return rows.replace_schema_metadata(self.schema.metadata)

    @property
    def carried_columns(self) -> list[str]:
        """The columns that ``deliver`` needs in order to return whole rows."""
        return self.schema.names

    def stored_label(self, stored: int) -> str:
        """What a warning calls this stored block."""
        return f"partition {stored}"


def append_columns(rows: pa.Table, extra: dict[str, np.ndarray]) -> pa.Table:
    """The table with these columns at its end."""
    for name, values in extra.items():
        rows = rows.append_column(name, pa.array(values))
    return rows
