"""An experiment's passes, and the comparisons that come of them."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...design.columns.categories import LabelledLevel
from ...design.columns.keys import Key
from ...engine.checked_table import CheckedTable, find_inputs
from ...engine.grouping import GroupLevels
from ...engine.keyed.items import TableItems
from ...engine.keyed.reduction import ASSUMED_ROWS
from ...engine.progress import purpose
from ...engine.scan import long_batch_rows
from ...engine.source import Read, Source
from ...errors import SubdataError, listing
from ...estimation.plan import record_plan
from ...estimation.quantiles import Cell, Quantile, make_exact
from ...kernels.resampling.jackknife import Statistic
from ...results.reaches import Reaches
from .checks import are_lost_unevenly
from .comparison import Comparison, Effect, Linearized
from .events import EventReader, Events, Layout, Metric
from .units import Place, summarize

_NOWHERE: Place = (0, 0)


def shared_name(statistic: Statistic) -> str:
    """The name that a statistic's values share. If there are several, each adds its own part in brackets."""
    first = statistic.names[0]
    return first if len(statistic.names) == 1 else first[: first.index(")[") + 1]


class Row(NamedTuple):
    metric: str
    group: GroupLevels  # The arm, and then the segment.
    effect: Effect
    fewest_units: float = 0
    skewness: float = 0.0
    reaches: Reaches | None = None
    deciding_units: float = np.inf
    is_lost_unevenly: bool = False

    @property
    def label(self) -> str:
        return f"{self.metric} in {', '.join(level.label for level in self.group)}"


class Run:
    """The passes: one for all the metrics that are means, and for quantiles one or two more."""

    def __init__(
        self, source: Source, grouping: Key, unit: Key, metrics: list[Metric], covariates: list[Metric], missing: str
    ) -> None:
        self._metrics = metrics
        optional = find_inputs(
            source, [variable for each in metrics + covariates for variable in each.variables], None, "drop"
        )
        self.table = table = CheckedTable(source, [], grouping, missing, carry=optional.names, keys=unit)
        quantiles = {i: metric for i, metric in enumerate(metrics) if metric.statistic.quantile is not None}
        table.expect_reads(scans=3 if quantiles else 1)
        # A single pass has no other to be compared with.
        required, optional = (
            replace(each, checks_rows=each.checks_rows and bool(quantiles)) for each in (table.inputs, optional)
        )
        reader = EventReader(required, optional, unit, grouping)
        layout = Layout({i: metric for i, metric in enumerate(metrics) if i not in quantiles}, covariates)
        read = Read(
            reader.columns,
            long_batch_rows(layout.width + len(reader.columns)),
            as_codes=(*grouping, *unit, *optional.coded),
        )
        items = TableItems(table, read, reader)
        record_plan(
            "Each unit's events are summed by key, and the units' moments are taken where the sums meet."
            if unit
            else "The rows' moments are summed where they are read."
        )
        with purpose("sum each unit's events"):
            self.summary = summarize(
                items, layout, unit, len(grouping) > 1, metrics, table.known_rows() or ASSUMED_ROWS
            )
        if count := self.summary.in_two_arms:
            raise SubdataError(
                f"{count:,} units of {listing(unit)} are in more than one arm of {grouping[0]!r}. Leave them out, give "
                "each the arm that it was first assigned to, or pass as unit= what was randomised."
            )
        if far := self._with_own_shifts():
            with purpose("sum again, about each arm's and segment's own means"):
                again = summarize(items, Layout(far, covariates), unit, len(grouping) > 1, [], table.tally.rows)
            self.summary.of_metrics |= again.of_metrics
            self._metrics = [far.get(i, metric) for i, metric in enumerate(metrics)]
        self._quantiles: dict[Cell, Quantile] = {}
        if quantiles:
            make_exact(
                self.summary.histograms, items.converted(functools.partial(Events.of_quantiles, metrics=metrics))
            )
            self._quantiles = {cell: Quantile(each, cell.share) for cell, each in self.summary.histograms.items()}
            layout = Layout(quantiles, covariates, {cell: each.threshold for cell, each in self._quantiles.items()})
            with purpose("count each unit's events up to the quantiles"):
                self.summary.of_metrics |= summarize(
                    items, layout, unit, len(grouping) > 1, [], table.tally.rows
                ).of_metrics

    def _with_own_shifts(self) -> dict[int, Metric]:
        """The metrics whose sums have lost their digits in some group, each with its groups' means for shifts."""
        means: dict[int, dict[GroupLevels, tuple[float, ...]]] = defaultdict(dict)
        lost = set()
        for (place, i), moments in self.summary.of_metrics.items():
            group = self.summary.groups[place]
            linearized = Linearized(self._metrics[i], moments, group)
            means[i][group] = linearized.input_means
            if linearized.has_lost_digits:
                lost.add(i)
        return {i: replace(self._metrics[i], own_shifts=means[i]) for i in sorted(lost)}

    def compared(self, control: LabelledLevel, arms: list[LabelledLevel], level: float) -> Iterator[Row]:
        places = {group: place for place, group in self.summary.groups.items()}
        segments = sorted({group[1:] for group in places})
        for (i, metric), arm, segment in itertools.product(enumerate(self._metrics), arms, segments):
            if arm == control:
                continue
            pair = [(each, *segment) for each in (control, arm)]
            names = [metric.name + name.removeprefix(shared_name(metric.statistic)) for name in metric.statistic.names]
            first, second = (self.summary.of_metrics.get((places.get(group, _NOWHERE), i)) for group in pair)
            if first is None or second is None:
                yield from (Row(name, pair[1], Effect()) for name in names)
                continue
            of_arms = [Linearized(metric, each, group) for each, group in zip((first, second), pair)]
            comparison = Comparison(of_arms[0], of_arms[1], Linearized(metric, first + second, pair[0]), level)
            all_units = np.array([self.summary.units[places[group]] for group in pair])
            is_uneven = are_lost_unevenly(np.array([each.units for each in of_arms]), all_units)
            units = min(comparison.control.units, comparison.treatment.units)
            if (share := metric.statistic.quantile) is None:
                for value, name in enumerate(names):
                    yield Row(
                        name,
                        pair[1],
                        comparison.effect(value),
                        units,
                        comparison.skewness(value),
                        None,
                        comparison.deciding_units(value),
                        is_uneven,
                    )
            else:
                effect, reaches = comparison.of_quantiles(
                    (self._quantiles[Cell(i, share, pair[0])], self._quantiles[Cell(i, share, pair[1])])
                )
                yield Row(metric.name, pair[1], effect, units, comparison.skewness(0), reaches, np.inf, is_uneven)
