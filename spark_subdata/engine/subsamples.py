"""Drawing batches of subsamples, and handing each to a function on a CPU or a GPU."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..design.columns.keys import Key
from ..design.columns.tally import Tally
from ..design.syntax.variables import Variable
from ..errors import SubdataError
from .checked_table import TALLY_KEY, CheckedTable, tally_among
from .gpu import Device, GpuPlan, open_device, plan_gpu
from .grouping import GroupLevels, Label, count_groups, label_of
from .progress import one_pass
from .runners.base import Record
from .sampling import ONCE_EACH, PoissonSampler, arrivals_for, earliest
from .scan import batch_rows
from .source import Read

# A batch of subsamples' working memory. It decides which rows each subsample draws.
JACKKNIFE_BATCH_BYTES = 128 << 20
# The first scan draws enough for this share of rows to be usable. With fewer, another follows.
_EXPECTED_USABLE = 0.8
_MAX_SCANS = 8
# A sampler copies few of the rows that it reads, so it takes more at a time than a scan.
_READ_FACTOR = 8
_MAX_READ_ROWS = 65_536
# A read batch's arrivals are held at once, and a small table may be drawn many times over.
_MAX_ARRIVALS_PER_READ = 4e6
_ASSUMED_CORES = 8

_Output = TypeVar("_Output")


class Group(NamedTuple):
    """Rows that get their own subsamples: one group of ``by``, or the whole table, whose label is None."""

    label: Label
    rows: int


class BatchShape(NamedTuple):
    subsamples: int
    size: int
    # Not a random draw, but each usable row of the group once. ``size`` is then an upper bound.
    is_every_row: bool = False

    @property
    def draws(self) -> int:
        return self.subsamples * self.size


class Subsampler:
    """Counts the rows, then draws as often as asked. Until then, a whole table's count includes unusable rows."""

    def __init__(self, table: CheckedTable, variables: Sequence[Variable], by: Key, device: str) -> None:
        self._table = table
        self._variables = tuple(variables)
        self._by = by
        self._gpu = plan_gpu(table.source.runner, device)
        if not by:
            self._levels: tuple[GroupLevels, ...] = ()
            self._usable_share = _EXPECTED_USABLE
            table.expect_reads(scans=1, queries=1)
            self.groups = [Group(None, table.source.count())]
            Tally(rows=self.groups[0].rows).require_rows()
        else:
            counts = count_groups(table, by)
            self._levels = tuple(counts)
            self._usable_share = 1.0
            self.groups = [Group(label_of(group), rows) for group, rows in counts.items()]

    def usable_groups(self) -> list[Group]:
        """The groups with their usable rows, which are known once something has been drawn."""
        return self.groups if self._by else [Group(None, self._table.tally.rows)]

    def run(
        self,
        shapes: list[list[BatchShape]],
        job: Callable[[Device, np.ndarray], _Output],
        draw_bytes: int,
        seed: tuple[int, ...],
    ) -> list[list[_Output]]:
        """``job(device, samples)`` for each batch of each group. ``samples`` is (variables, subsamples, size).

        A group's largest batch comes first. ``draw_bytes`` is the job's working memory for one drawn row.
        """
        first_key = np.cumsum([0, *map(len, shapes)])
        for _ in range(_MAX_SCANS):
            outputs = self._scan(shapes, first_key, job, draw_bytes, seed)
            if len(outputs) == first_key[-1]:
                return [outputs[first:end] for first, end in itertools.pairwise(first_key)]
            found = self._table.tally.rows / sum(group.rows for group in self.groups)
            # A little below what was found, but by steps, in case the rows that were read are not typical.
            self._usable_share = max(0.9 * min(found, self._usable_share), self._usable_share / 100)
        raise SubdataError("Too few rows are usable to draw from. Filter out the missing values first.")

    def _scan(
        self,
        shapes: list[list[BatchShape]],
        first_key: np.ndarray,
        job: Callable[[Device, np.ndarray], _Output],
        draw_bytes: int,
        seed: tuple[int, ...],
    ) -> list[_Output]:
        """The outputs of the batches that received enough rows."""
        source = self._table.source
        inputs = self._table.inputs
        is_every_row = np.array([batches[0].is_every_row for batches in shapes])
        arrivals = [len(batches) * arrivals_for(batches[0].draws) for batches in shapes]
        rates = np.array(arrivals) / (np.array([group.rows for group in self.groups]) * self._usable_share)
        sampler = PoissonSampler(
            inputs, self._variables, np.where(is_every_row, ONCE_EACH, rates), first_key, seed, self._by, self._levels
        )
        read_rows = min(_MAX_READ_ROWS, _READ_FACTOR * batch_rows(inputs.width), _MAX_ARRIVALS_PER_READ / rates.min())
        read = Read(inputs.names, max(1, int(read_rows)), wanted=sampler.is_wanted)

        by_key = [shape for batches in shapes for shape in batches]
        by_memory = math.ceil(sum(arrivals) * draw_bytes / JACKKNIFE_BATCH_BYTES)
        tasks = min(len(by_key), max(source.runner.cores or _ASSUMED_CORES, by_memory))
        task = functools.partial(_run_job, job, self._gpu.for_tasks(), by_key)
        with one_pass(source.runner.spark):
            records = source.read(read, sampler.draw).regroup(task, tasks, self._gpu.profile).collect()
        if not self._by:
            self._table.record_partial(tally_among(records), self.groups[0].rows)
        else:
            self._table.record(tally_among(records))
        return [value for key, value in records if key != TALLY_KEY]


def _run_job(
    job: Callable[[Device, np.ndarray], object],
    gpu: GpuPlan,
    shapes: list[BatchShape],
    key: int,
    pieces: Iterator[np.ndarray],
) -> Iterator[Record]:
    shape = shapes[key]
    drawn = earliest(pieces, None if shape.is_every_row else shape.draws)
    if drawn is not None:
        with open_device(gpu) as device:
            yield key, job(device, drawn.reshape(len(drawn), shape.subsamples, -1))
