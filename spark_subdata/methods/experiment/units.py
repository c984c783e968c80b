"""The pass that sums each unit's events, and then takes the units' moments within each arm and segment."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ...design.columns.keys import Key, KeyIndex, unused_name
from ...engine.grouping import GroupLevels
from ...engine.keyed.items import Items
from ...engine.keyed.reduction import KeySums, Reduction, reduce_by_key
from ...engine.levels import MAX_LEVELS
from ...engine.merging import merged
from ...errors import SubdataError
from ...estimation.quantiles import HISTOGRAM_BYTES, Histograms
from ...kernels.keys.by_code import add_lines_by_code, groups, reciprocal, totals_by_code
from ...kernels.keys.numbering import KeyTable
from ...kernels.linear.moments import Moments
from ...kernels.matrix.dense import DenseMatrix
from .events import Events, Layout, Metric, code_of, null_counts

# With more moments than this, a metric's skewness is not taken.
_MAX_SKEWED_MOMENTS = 5
_ASSUMED_GROUPS = 50
# A task holds so many bytes of units' sums, since sending a unit more than once costs far more.
HELD_UNIT_BYTES = 256 << 20
# The arm's code and the segment's.
Place = tuple[int, int]


@dataclass
class UnitMoments:
    """The moments over some units of a metric's count and sums, and then of the covariates."""

    moments: Moments
    cubes: np.ndarray | None  # The sums of the products of three of 1, the count and the sums.

    @classmethod
    def of(cls, own: np.ndarray, covariates: np.ndarray) -> UnitMoments:
        """Both have a line for each quantity."""
        cubes = None
        if len(own) <= 1 + _MAX_SKEWED_MOMENTS:
            with_ones = np.vstack([np.ones(own.shape[1]), own])
            cubes = np.array([(with_ones * line) @ with_ones.T for line in with_ones])
        return cls(Moments.of(DenseMatrix(np.vstack([own, covariates]).T)), cubes)

    def __add__(self, other: UnitMoments) -> UnitMoments:
        cubes = None if self.cubes is None or other.cubes is None else self.cubes + other.cubes
        return UnitMoments(self.moments + other.moments, cubes)


@dataclass
class Summary:
    """All that an experiment needs of some whole units."""

    of_metrics: dict[tuple[Place, int], UnitMoments] = field(default_factory=dict)
    # By arm: its units, with the moments of their covariates.
    of_arms: dict[int, Moments] = field(default_factory=dict)
    in_two_arms: int = 0
    units: Counter[Place] = field(default_factory=Counter)
    # These ride along.
    groups: dict[Place, GroupLevels] = field(default_factory=dict)
    nulls: Counter[int] = field(default_factory=Counter)
    histograms: Histograms = field(default_factory=Histograms)

    def merge(self, other: Summary) -> None:
        for key, moments in other.of_metrics.items():
            self.of_metrics[key] = self.of_metrics[key] + moments if key in self.of_metrics else moments
        for arm, of_arm in other.of_arms.items():
            self.of_arms[arm] = self.of_arms[arm] + of_arm if arm in self.of_arms else of_arm
        self.in_two_arms += other.in_two_arms
        self.units += other.units
        self.groups |= other.groups
        self.nulls += other.nulls
        self.histograms.merge(other.histograms)
        if len(self.groups) > MAX_LEVELS:
            raise SubdataError(
                f"The arms and segments have more than {MAX_LEVELS:,} combinations, which is the limit. Check arm=, "
                "or merge segments."
            )


@dataclass(frozen=True)
class _Summer:
    layout: Layout
    unit: Key
    has_segments: bool
    binned: list[Metric]  # All metrics, if this pass makes the quantiles' histograms.

    @property
    def code_columns(self) -> Key:
        return tuple(unused_name(stem, self.unit or [""]) for stem in ("arm", "segment")[: 1 + self.has_segments])

    def _on_the_side(self, events: Events) -> tuple[Summary, np.ndarray]:
        """What needs no units, and a line each of the rows' arms and segments, by their codes."""
        places = [(code_of(group[:1]), code_of(group[1:]) * self.has_segments) for group in events.groups]
        side = Summary(
            groups=dict(zip(places, events.groups)), histograms=Histograms.of(events.of_quantiles(self.binned))
        )
        side.nulls = null_counts(events, dict(enumerate(self.binned)))
        return side, np.array(places).T[: 1 + self.has_segments].take(events.codes, axis=1)

    def of_rows(self, events: Events) -> Summary:
        """Each row is a unit."""
        summary, codes = self._on_the_side(events)
        summary.merge(self._of_units(codes, self.layout.lines(events), None))
        return summary

    def add(self, events: Events, tables: list[KeySums]) -> Summary:
        summary, codes = self._on_the_side(events)
        keys = pa.record_batch([*events.units.columns, *map(pa.array, codes)], [*self.unit, *self.code_columns])
        sums, numbers = tables[0].places(keys)
        add_lines_by_code(sums, np.arange(self.layout.width), numbers, self.layout.lines(events), np.ones(len(numbers)))
        return summary

    def finish(self, keys: pa.RecordBatch, sums: np.ndarray) -> Summary:
        """``sums`` has a row for each unit in each of its arms and segments."""
        codes = np.array([keys.column(name).to_numpy() for name in self.code_columns])
        return self._of_units(codes, sums.T, KeyIndex(self.unit).add(keys))

    def _of_units(self, codes: np.ndarray, lines: np.ndarray, units: np.ndarray | None) -> Summary:
        summary = Summary()
        arms, arm_of = _numbered(codes[0])
        segments, segment_of = _numbered(codes[1]) if self.has_segments else ([0], 0)
        covariates, of_unit = self._covariates(lines, units), arm_of
        if units is not None:
            of_unit = np.empty(units.max() + 1, arm_of.dtype)
            of_unit[units] = arm_of
            summary.in_two_arms = len(np.unique(units[of_unit[units] != arm_of]))
        for arm, members in groups(of_unit):
            own = covariates if members is None else covariates.take(members, axis=1)
            summary.of_arms[arms[arm]] = Moments.of(DenseMatrix(own.T))
        for cell, members in groups(arm_of * len(segments) + segment_of):
            members = np.arange(len(arm_of)) if members is None else members
            own_lines = np.ascontiguousarray(
                lines.T.take(members, axis=0).T if lines.flags.f_contiguous else lines.take(members, axis=1)
            )
            own = covariates.take(members if units is None else units[members], axis=1)
            place = arms[cell // len(segments)], segments[cell % len(segments)]
            summary.units[place] = len(members)
            for number, places in self.layout.of_metrics.items():
                has_rows = own_lines[places[0]] > 0
                if has_rows.all():
                    summary.of_metrics[place, number] = UnitMoments.of(own_lines[places], own)
                elif has_rows.any():
                    summary.of_metrics[place, number] = UnitMoments.of(own_lines[places][:, has_rows], own[:, has_rows])
        return summary

    def _covariates(self, lines: np.ndarray, units: np.ndarray | None) -> np.ndarray:
        """For each covariate, a line of each unit's value or else zero, and one that flags the units without one."""
        size = lines.shape[1] if units is None else units.max() + 1
        found = np.empty((2 * len(self.layout.of_covariates), size))
        for j, places in enumerate(self.layout.of_covariates):
            count, total = (
                lines[each] if units is None else totals_by_code(units, lines[each], size) for each in places
            )
            found[2 * j], found[2 * j + 1] = total * reciprocal(count), count == 0
        return found


def _numbered(codes: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The distinct codes, which are few, and each one's place among them."""
    numbers, first_rows = KeyTable(1).add(codes.view(np.uint64)[None])
    return codes[first_rows].tolist(), numbers


def summarize(
    items: Items[Events], layout: Layout, unit: Key, has_segments: bool, binned: list[Metric], rows: int
) -> Summary:
    """Make the pass. ``rows`` is the table's number of them, or a guess at it."""
    summer = _Summer(layout, unit, has_segments, binned)
    quantiles = sum(metric.statistic.quantile is not None for metric in binned)
    nbytes = _ASSUMED_GROUPS * (Moments.nbytes(layout.width) + HISTOGRAM_BYTES * quantiles)
    if not unit:
        found = [items.fold(summer.of_rows, nbytes)]
    else:
        reduction = Reduction(
            (*unit, *summer.code_columns), layout.width, summer.finish, together=unit, held_bytes=HELD_UNIT_BYTES
        )
        found = reduce_by_key(items, [reduction], summer.add, rows, nbytes)
    return merged([Summary(), *found]) or Summary()
