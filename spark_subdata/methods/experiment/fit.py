"""``sd.experiment``."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ... import stats
from ...design.columns.categories import LabelledLevel
from ...design.columns.keys import Key, key_columns
from ...design.syntax.formula import parse_numeric
from ...design.syntax.variables import Variable
from ...engine.checked_table import CheckedTable, find_inputs
from ...engine.constants import first_values
from ...engine.grouping import GroupLevels, shown_values
from ...engine.keyed.items import TableItems
from ...engine.keyed.reduction import ASSUMED_ROWS
from ...engine.progress import purpose, reported
from ...engine.scan import long_batch_rows
from ...engine.source import Read, Source
from ...errors import SubdataError, as_list, check_number, listing, unknown_name
from ...estimation.checks import MAX_SKEWNESS, recorded
from ...estimation.facts import run_facts
from ...estimation.plan import record_plan
from ...estimation.quantiles import QUANTILE_DOUBTS, Cell, Quantile, make_exact
from ...kernels.resampling.jackknife import Statistic
from ...results.fits.experiment import TABLE_COLUMNS, ExperimentResult
from ...results.inference import holm
from ...results.reaches import Reaches
from ...sources.routes import Data, as_source
from .checks import are_lost_unevenly, check_shares, imbalance_doubts, mismatch_doubts, planned_shares
from .comparison import Comparison, Effect, Linearized
from .events import EventReader, Events, Layout, Metric, code_of
from .units import Place, summarize

Metrics = Mapping[str, Statistic | str] | Sequence[Statistic | str] | Statistic | str

# An input is summed about its first values' median if that is so many times their range.
_FAR = 10
_FEW_UNITS = 30
_FEW_EVENTS = 10
_NOWHERE: Place = (0, 0)


@reported
def experiment(
    data: Data,
    *,
    arm: str,
    control: object,
    metrics: Metrics,
    unit: str | Sequence[str] | None = None,
    adjust: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    shares: Mapping[Any, float] | None = None,
    level: float = 0.95,
    missing: str = "drop",
) -> ExperimentResult:
    """Compare each arm of a randomised experiment with the control, from its raw events.

    Args:
        arm: The column that says which arm a row is in.
        control: That column's value for the control.
        metrics: Statistics from ``sd.stats`` by name, or a list of them. A column's name stands for its mean.
            A row with a null in a metric's input is left out of that metric alone.
        unit: The columns that identify what was randomised, such as a user. By default each row is a unit.
        adjust: Numbers that were measured before the assignment, such as last month's spending. They reduce the
            variance (CUPED). A unit's value is the mean over its rows, and a unit without one is kept.
        by: Columns whose values make segments. The arms are compared within each.
        shares: Each arm's planned share of the units, by arm. By default they are equal.
        level: The coverage of the intervals.
        missing: "drop" or "raise", for rows that lack an arm, a unit or a segment.
    """
    level = check_number("level", level, 0, 1)
    check_shares(shares)
    source = as_source(data)
    if not isinstance(arm, str):
        raise SubdataError(f"arm must be one column's name, not {arm!r}. Join several columns into one first.")
    [arm] = key_columns(source.schema, arm, "arm")
    units = () if unit is None else key_columns(source.schema, unit, "unit")
    segments = () if by is None else key_columns(source.schema, by, "by")
    if taken := [name for name in segments if name in (arm, *TABLE_COLUMNS)]:
        raise SubdataError(
            f"by= names {listing(taken)}, which the result has a column for already. Rename or leave it out."
        )
    chosen, covariates = _parsed(source, _named(metrics), as_list(adjust))
    run = _Run(source, (arm, *segments), units, chosen, covariates, missing)

    arms = sorted({group[0] for group in run.summary.groups.values()})
    by_name = {name: each for each in arms for name in (each.label, *shown_values((each,)))}
    if (reference := _named_arm(control, arms, by_name)) is None:
        raise unknown_name(f"arm in {arm!r} called", control, [each.label for each in arms])
    if len(arms) < 2:
        raise SubdataError(f"Every row is in the arm {reference.label!r}. Bring the rows of the other arms too.")
    of_arms = {each.label: run.summary.of_arms[code_of((each,))] for each in arms}
    unit_counts = {label: round(moments.weight) for label, moments in of_arms.items()}
    planned = planned_shares(shares, {name: each.label for name, each in by_name.items()})
    doubts = recorded("The arms' sizes", mismatch_doubts(unit_counts, planned))
    if covariates:
        of_control = of_arms.pop(reference.label)
        doubts += recorded("The covariates' balance", imbalance_doubts(as_list(adjust), of_control, of_arms))

    rows = list(run.compared(reference, arms, level))
    doubts += recorded("Each comparison's interval", _row_doubts(rows))
    nulls = [(metric.name, run.summary.nulls[i]) for i, metric in enumerate(chosen)]
    return ExperimentResult(
        title="Experiment",
        arm=arm,
        control=reference.label,
        unit=list(units),
        by=list(segments),
        adjust=as_list(adjust),
        level=level,
        _unit_counts=list(unit_counts.items()),
        _null_counts=nulls,
        _rows=_table(rows, segments),
        notes=[f"{count:,} rows with a null are left out of {name!r}." for name, count in nulls if count],
        **run_facts(run.table, doubts),
    )


def _named_arm(name: object, arms: list[LabelledLevel], by_name: Mapping[Any, LabelledLevel]) -> LabelledLevel | None:
    """The arm by its value or its label. A flag spells a boolean in lower case, and a decimal as any equal number."""
    names = (
        {each.value: each for each in arms}
        | {"true": by_name.get("True"), "false": by_name.get("False")}
        | dict(by_name)
    )
    text = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    return (names.get(name) if isinstance(name, Hashable) else None) or names.get(text)


def _named(metrics: Metrics) -> dict[str, Statistic]:
    listed = [metrics] if isinstance(metrics, str | Statistic) else metrics
    given = (
        list(listed.values() if isinstance(listed, Mapping) else listed)
        if isinstance(listed, Mapping | Sequence)
        else []
    )
    if not given or not all(isinstance(each, str | Statistic) for each in given):
        raise SubdataError("Give metrics from sd.stats, such as {'revenue': sd.stats.per_unit('revenue')}.")
    if called := [
        each for each in given if isinstance(each, str) and each.partition("(")[0] in stats.__all__ and "(" in each
    ]:
        raise SubdataError(f"A metric as text is a column or an expression. For {called[0]!r}, call sd.stats itself.")
    statistics = [stats.mean(each) if isinstance(each, str) else each for each in given]
    if isinstance(listed, Mapping):
        return dict(zip(map(str, listed), statistics))
    names = [each if isinstance(each, str) else _stem(each) for each in given]
    if len(set(names)) < len(names):
        raise SubdataError("Two metrics have the same name. Pass them as a dict by name.")
    return dict(zip(names, statistics))


def _stem(statistic: Statistic) -> str:
    """The name that a statistic's values share. If there are several, each adds its own part in brackets."""
    first = statistic.names[0]
    return first if len(statistic.names) == 1 else first[: first.index(")[") + 1]


def _parsed(source: Source, metrics: dict[str, Statistic], adjust: list[str]) -> tuple[list[Metric], list[Metric]]:
    """The metrics and the covariates, with a shift for each input that lies far from zero."""
    named = [*metrics.items(), *((text, stats.mean(text)) for text in adjust)]
    roles = ["A metric's input"] * len(metrics) + ["adjust"] * len(adjust)
    inputs = [
        tuple(parse_numeric(text, source.schema, role) for text in each.inputs) for (_, each), role in zip(named, roles)
    ]
    peeked = first_values(source, [each for each in set().union(*inputs) if not each.expression.matches])

    def shift(variable: Variable, statistic: Statistic) -> float:
        values = peeked.get(variable, np.empty(0))
        is_shifted = len(values) and not statistic.is_per_unit and statistic.quantile is None
        return (
            float(np.median(values)) if is_shifted and np.abs(values).min() > _FAR * max(np.ptp(values), 1.0) else 0.0
        )

    found = [
        Metric(name, each, own, tuple(shift(variable, each) for variable in own))
        for (name, each), own in zip(named, inputs)
    ]
    return found[: len(metrics)], found[len(metrics) :]


class _Row(NamedTuple):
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


class _Run:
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

    def compared(self, control: LabelledLevel, arms: list[LabelledLevel], level: float) -> Iterator[_Row]:
        places = {group: place for place, group in self.summary.groups.items()}
        segments = sorted({group[1:] for group in places})
        for (i, metric), arm, segment in itertools.product(enumerate(self._metrics), arms, segments):
            if arm == control:
                continue
            pair = [(each, *segment) for each in (control, arm)]
            names = [metric.name + name.removeprefix(_stem(metric.statistic)) for name in metric.statistic.names]
            first, second = (self.summary.of_metrics.get((places.get(group, _NOWHERE), i)) for group in pair)
            if first is None or second is None:
                yield from (_Row(name, pair[1], Effect()) for name in names)
                continue
            of_arms = [Linearized(metric, each, group) for each, group in zip((first, second), pair)]
            comparison = Comparison(of_arms[0], of_arms[1], Linearized(metric, first + second, pair[0]), level)
            all_units = np.array([self.summary.units[places[group]] for group in pair])
            is_uneven = are_lost_unevenly(np.array([each.units for each in of_arms]), all_units)
            units = min(comparison.control.units, comparison.treatment.units)
            if (share := metric.statistic.quantile) is None:
                for value, name in enumerate(names):
                    yield _Row(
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
                yield _Row(metric.name, pair[1], effect, units, comparison.skewness(0), reaches, np.inf, is_uneven)


def _row_doubts(rows: list[_Row]) -> list[str]:
    tests: list[tuple[Callable[[_Row], object], str]] = [
        (lambda row: not row.fewest_units, "An arm has no rows for {}, so there is no comparison."),
        (
            lambda row: 0 < row.fewest_units < _FEW_UNITS,
            f"An arm has under {_FEW_UNITS} units for {{}}, too few for these intervals. Merge segments, or run for "
            "longer.",
        ),
        (
            lambda row: row.fewest_units > 1 and not row.reaches and np.isnan(row.effect.std_error),
            "There is no standard error for {}: the metric is undefined there, or the same for every unit.",
        ),
        (
            lambda row: row.skewness > MAX_SKEWNESS and row.fewest_units >= _FEW_UNITS,
            "A few large values decide {}, and the arms differ in size, so the interval will often miss on one side. "
            "Cap the metric or take its log1p, or bring more units to the smaller arm.",
        ),
        (
            lambda row: (
                row.deciding_units < _FEW_EVENTS and row.fewest_units >= _FEW_UNITS and row.effect.p_value < 0.1
            ),
            f"Under {_FEW_EVENTS} units decide {{}}, so the p-value is too small. Run for longer.",
        ),
        (
            lambda row: row.is_lost_unevenly,
            "The arms differ in the share of units that have a value for {}, so their units are not alike. If a null "
            "stands for zero, fill it in.",
        ),
        (
            lambda row: row.effect.control < 0 and np.isfinite(row.effect.lift_low),
            "The control is negative for {}, so a positive lift means a fall. Read the difference instead.",
        ),
    ]
    doubts = [
        doubt.format(listing(labels)) for test, doubt in tests if (labels := [row.label for row in rows if test(row)])
    ]
    for of_reaches, doubt in QUANTILE_DOUBTS:
        if labels := [row.label for row in rows if row.reaches and of_reaches(row.reaches)]:
            doubts.append(doubt.format(listing(labels)))
    return doubts


def _table(rows: list[_Row], segments: Key) -> pa.Table:
    arms, *of_segments = zip(*(shown_values(row.group) for row in rows))
    figures = dict(zip(Effect._fields, np.array([row.effect for row in rows], float).T))
    figures["p_adjusted"] = holm(figures["p_value"])
    names = {"metric": [row.metric for row in rows], "arm": arms, **dict(zip(segments, of_segments))}
    return pa.table(
        {name: _column(values) for name, values in names.items()} | {name: figures[name] for name in TABLE_COLUMNS[2:]}
    )


def _column(values: Sequence[object]) -> pa.Array:
    """The values in their one type, or else as text."""
    return pa.array(values if len(set(map(type, values))) == 1 else list(map(str, values)))
