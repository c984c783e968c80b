"""From a batch of events to the lines that are summed for each unit."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...design.columns.categories import is_present
from ...design.columns.keys import Key
from ...design.columns.tally import Tally
from ...design.columns.vectors import as_array, has_no_nan
from ...design.encoding.coding import require_finite
from ...design.encoding.inputs import CompleteRows, Inputs
from ...design.syntax.variables import Variable
from ...engine.grouping import GroupLevels, groups_in
from ...engine.source import Batch
from ...estimation.quantiles import Cell, Values
from ...kernels.keys.by_code import groups
from ...kernels.resampling.jackknife import Statistic
from ...kernels.resampling.monomials import Monomial


@dataclass(frozen=True)
class Metric:
    """A statistic with its parsed inputs. Each is summed less its ``shift``, so that a large mean costs no digits."""

    name: str
    statistic: Statistic
    variables: tuple[Variable, ...]
    shifts: tuple[float, ...]
    # Those of each arm and segment, where the groups lie too far apart to share one.
    own_shifts: Mapping[GroupLevels, tuple[float, ...]] = field(default_factory=dict)

    def shifts_in(self, group: GroupLevels) -> tuple[float, ...]:
        return self.own_shifts.get(group, self.shifts)

    @cached_property
    def columns(self) -> frozenset[str]:
        """A row with a null in any of these is left out of the metric."""
        return frozenset(name for variable in self.variables for name in variable.expression.columns)

    @cached_property
    def moments(self) -> int:
        return len(self.statistic.moments([0.0] * len(self.variables)))


def code_of(levels: GroupLevels) -> int:
    """A number that every task gives these levels, without knowing the others."""
    return int.from_bytes(hashlib.blake2b(repr(levels).encode(), digest_size=8).digest(), signed=True)


class Events(NamedTuple):
    """A batch's rows that have an arm, a unit and a segment."""

    units: pa.RecordBatch
    groups: list[GroupLevels]  # The arm, and then the segment.
    codes: np.ndarray  # Each row's place among those.
    numbers: Mapping[Any, np.ndarray]
    nulls: Mapping[str, np.ndarray]  # Only for the columns that have some.

    def is_null(self, metric: Metric) -> np.ndarray | None:
        flags = [self.nulls[name] for name in metric.columns if name in self.nulls]
        return np.any(flags, axis=0) if flags else None

    def values(self, metric: Metric) -> list[np.ndarray]:
        """The metric's inputs. One that is undefined although its columns have values is refused."""
        is_null = self.is_null(metric)
        found = [variable.expression.evaluate(self.numbers) for variable in metric.variables]
        for variable, values in zip(metric.variables, found):
            if variable.expression.kind != "column":
                require_finite(variable.label, values if is_null is None else values[~is_null])
        return found

    def of_quantiles(self, metrics: Sequence[Metric]) -> Values:
        for i, metric in enumerate(metrics):
            if (share := metric.statistic.quantile) is not None:
                [values] = self.values(metric)
                for code, rows in groups(self.codes):
                    own = values if rows is None else values[rows]
                    yield Cell(i, share, self.groups[code]), own[~np.isnan(own)]


@dataclass(frozen=True)
class EventReader:
    required: Inputs
    optional: Inputs  # The numbers, any of which a row may lack.
    unit: Key
    grouping: Key

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.required.names, *self.optional.names]))

    def __call__(self, batches: Iterator[Batch], tally: Tally) -> Iterator[Events]:
        for batch in batches:
            complete = self.required.read(batch.data, tally)
            of_numbers = Tally()
            read = self.optional.read(batch.data, of_numbers)
            tally.checksums.update({("optional", *key): value for key, value in of_numbers.checksums.items()})
            if not complete.count:
                continue
            numbers = {name: complete.of(as_array(values)) for name, values in read.whole.items()}
            nulls = {name: ~complete.of(_has_value(batch.data, read, name)) for name in +of_numbers.missing}
            units = batch.data.select(list(self.unit))
            units = units if complete.selected is None else units.take(complete.selected)
            yield Events(units, *groups_in(batch.data, self.grouping, complete.mask), numbers, nulls)


def _has_value(batch: pa.RecordBatch, read: CompleteRows, name: str) -> np.ndarray:
    return has_no_nan(read.whole[name]) if name in read.whole else is_present(batch.column(name))


@dataclass
class Layout:
    """The lines of some metrics and covariates: for each a count of its rows, and then its moments.

    A line that several need is summed once. ``thresholds`` turn a quantile's input into an indicator.
    """

    metrics: Mapping[int, Metric]
    covariates: Sequence[Metric]
    thresholds: Mapping[Cell, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        places: dict[object, int] = {}

        def lines_of(number: int, metric: Metric) -> list[int]:
            variables = [Monomial.variable(i, len(metric.variables)) for i in range(len(metric.variables))]
            inputs = [(each.expression, shift) for each, shift in zip(metric.variables, metric.shifts)]
            own = number if metric.own_shifts or metric.statistic.quantile is not None else None
            products = [
                (own, *((each, power) for each, power in zip(inputs, moment.exponents) if power))
                for moment in metric.statistic.moments(variables)
            ]
            return [places.setdefault((metric.columns, product), len(places)) for product in [(), *products]]

        self.of_metrics = {number: lines_of(number, metric) for number, metric in self.metrics.items()}
        self.of_covariates = [lines_of(-1, covariate) for covariate in self.covariates]
        self.width = len(places)

    def lines(self, events: Events) -> np.ndarray:
        """(lines, rows)."""
        lines = np.empty((self.width, len(events.codes)))
        is_done = np.zeros(self.width, bool)
        numbers = [*self.metrics, *[-1] * len(self.covariates)]
        metrics, places = [*self.metrics.values(), *self.covariates], [*self.of_metrics.values(), *self.of_covariates]
        for number, metric, own in zip(numbers, metrics, places):
            inputs = events.values(metric)
            if metric.own_shifts:
                inputs = list(inputs - np.array(list(map(metric.shifts_in, events.groups)))[events.codes].T)
            else:
                inputs = [values - shift if shift else values for values, shift in zip(inputs, metric.shifts)]
            if (share := metric.statistic.quantile) is not None:
                thresholds = np.array(
                    [self.thresholds.get(Cell(number, share, group), np.nan) for group in events.groups]
                )
                inputs = [1.0 * (inputs[0] <= thresholds[events.codes])]
            is_null = events.is_null(metric)
            for place, values in zip(own, [1.0, *metric.statistic.moments(inputs)]):
                if not is_done[place]:
                    lines[place] = values if is_null is None else np.where(is_null, 0.0, values)
                    is_done[place] = True
        return lines


def null_counts(events: Events, metrics: Mapping[int, Metric]) -> Counter[int]:
    flags = {number: events.is_null(metric) for number, metric in metrics.items()}
    return Counter({number: int(np.count_nonzero(each)) for number, each in flags.items() if each is not None})
