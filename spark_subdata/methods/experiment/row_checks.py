"""The doubts about each comparison of an experiment."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...doubts import Doubt, ExperimentWarning, MissingResultWarning, SmallSampleWarning, UsageWarning, VarianceWarning
from ...errors import listing
from ...estimation.checks import MAX_SKEWNESS
from ...estimation.quantiles import QUANTILE_DOUBTS
from .run import Row

_FEW_UNITS = 30
_FEW_EVENTS = 10
# Few events make a p-value too small, which matters only where it looks clear.
_SUGGESTIVE = 0.1


def row_doubts(rows: list[Row]) -> list[Doubt]:
    tests: list[tuple[Callable[[Row], object], Doubt]] = [
        (
            lambda row: not row.fewest_units,
            Doubt(MissingResultWarning, "An arm has no rows for {}, so there is no comparison."),
        ),
        (
            lambda row: 0 < row.fewest_units < _FEW_UNITS,
            Doubt(
                SmallSampleWarning,
                f"An arm has under {_FEW_UNITS} units for {{}}, or its control has. That is too few for these "
                "intervals. Merge segments, or run for longer.",
            ),
        ),
        (
            lambda row: row.fewest_units > 1 and not row.reaches and np.isnan(row.effect.std_error),
            Doubt(
                VarianceWarning,
                "There is no standard error for {}: the metric is undefined there, or the same for every unit.",
            ),
        ),
        (
            lambda row: row.skewness > MAX_SKEWNESS and row.fewest_units >= _FEW_UNITS,
            Doubt(
                SmallSampleWarning,
                "A few large values decide {}, and the arms differ in size, so the interval will often miss on one "
                "side. Cap the metric or take its log1p, or bring more units to the smaller arm.",
            ),
        ),
        (
            lambda row: (
                row.deciding_units < _FEW_EVENTS and row.fewest_units >= _FEW_UNITS and row.effect.p_value < _SUGGESTIVE
            ),
            Doubt(
                SmallSampleWarning,
                f"Under {_FEW_EVENTS} units decide {{}}, so the p-value is too small. Run for longer.",
            ),
        ),
        (
            lambda row: row.is_lost_unevenly,
            Doubt(
                ExperimentWarning,
                "The arms differ in the share of units that have a value for {}, so their units are not alike. If a "
                "null stands for zero, fill it in.",
            ),
        ),
        (
            lambda row: row.effect.control < 0 and np.isfinite(row.effect.lift_low),
            Doubt(
                UsageWarning,
                "The control is negative for {}, so a positive lift means a fall. Read the difference instead.",
            ),
        ),
    ]
    doubts = [
        doubt.about(listing(labels)) for test, doubt in tests if (labels := [row.label for row in rows if test(row)])
    ]
    for of_reaches, doubt in QUANTILE_DOUBTS:
        if labels := [row.label for row in rows if row.reaches and of_reaches(row.reaches)]:
            doubts.append(doubt.about(listing(labels)))
    return doubts
