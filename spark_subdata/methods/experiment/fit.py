"""``sd.experiment``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ... import stats
from ...design.columns.categories import LabelledLevel
from ...design.columns.keys import Key, key_columns
from ...design.syntax.formula import parse_numeric
from ...design.syntax.variables import Variable
from ...engine.constants import first_values
from ...engine.grouping import shown_values
from ...engine.progress import reported
from ...engine.source import Source
from ...errors import SubdataError, as_list, check_number, listing, unknown_name
from ...estimation.checks import recorded
from ...estimation.facts import run_facts
from ...kernels.resampling.jackknife import Statistic
from ...results.fits.experiment import TABLE_COLUMNS, ExperimentResult
from ...results.inference import holm
from ...sources.routes import Data, as_source
from .checks import check_shares, imbalance_doubts, mismatch_doubts, planned_shares
from .comparison import Effect
from .events import Metric, code_of
from .row_checks import row_doubts
from .run import Row, Run, shared_name

Metrics = Mapping[str, Statistic | str] | Sequence[Statistic | str] | Statistic | str

# An input is summed about its first values' median if that is so many times their range.
_FAR = 10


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
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        arm: The column that says which arm a row is in.
        control: That column's value for the control.
        metrics: Statistics from ``sd.stats`` by name, or a list of them. A column's name stands for its mean. A row
            with a null in a metric's input is left out of that metric alone.
        unit: The columns that identify what was randomised, such as a user. By default each row is a unit.
        adjust: Numbers that were measured before the assignment, such as last month's spending. They reduce the
            variance (CUPED). A unit's value is the mean over its rows, and a unit without one is kept.
        by: Columns whose values make segments. The arms are compared within each.
        shares: Each arm's planned share of the units, by arm. By default the shares are equal.
        level: The coverage of the intervals.
        missing: ``"drop"`` or ``"raise"``, for rows that lack an arm, a unit or a segment.

    Returns:
        The comparisons, with a row for each metric, arm and segment.

    Examples:
        >>> trial = sd.datasets.flights().eval("variant = id % 2")
        >>> result = sd.experiment(trial, arm="variant", control=0, metrics=["distance"])
        >>> result.table[["metric", "control", "treatment", "p_value"]]
             metric      control    treatment   p_value
        0  distance  1038.998165  1040.827042  0.469226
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
    run = Run(source, (arm, *segments), units, chosen, covariates, missing)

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
    doubts += recorded("Each comparison's interval", row_doubts(rows))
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
    names = [each if isinstance(each, str) else shared_name(each) for each in given]
    if len(set(names)) < len(names):
        raise SubdataError("Two metrics have the same name. Pass them as a dict by name.")
    return dict(zip(names, statistics))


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


def _table(rows: list[Row], segments: Key) -> pa.Table:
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
