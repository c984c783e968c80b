"""Exact quantiles in bounded memory, and their intervals.

A first pass makes a histogram. While a quantile lies inside a bin, another pass makes a finer one of that bin alone.
The interval is Woodruff's: the share of the rows up to a threshold near the quantile is a mean, whose error allows
for clusters, and the interval runs between the quantiles at that error's distance.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from ..doubts import Doubt, SmallSampleWarning, VarianceWarning
from ..engine.keyed.items import Items
from ..engine.progress import purpose
from ..errors import INPUT_CHANGED, SubdataError
from ..kernels.histogram import Histogram
from ..results.inference import DEFAULT_LEVEL
from ..results.reaches import NORMAL_REACHES, Reaches

# Of each group's first histogram, and of a finer one.
QUANTILE_BINS = 4_096
FINER_QUANTILE_BINS = 16_384
HISTOGRAM_BYTES = 24 * QUANTILE_BINS


# Each test of an interval, with its warning.
QUANTILE_DOUBTS: list[tuple[Callable[[Reaches], bool], Doubt]] = [
    (
        lambda reaches: bool(np.isinf(reaches.at(DEFAULT_LEVEL)).any()),
        Doubt(
            SmallSampleWarning,
            "Too few rows lie beyond {}, so the interval has no end on that side. Take a less extreme quantile.",
        ),
    ),
    (
        lambda reaches: reaches.at(DEFAULT_LEVEL) == (0, 0),
        Doubt(
            VarianceWarning,
            "So many rows tie at {} that the interval is a single value, and there is no standard error. The share "
            "of the rows up to that value, as in mean('I(x <= 3)'), shows smaller changes.",
        ),
    ),
    (
        lambda reaches: bool(np.isnan(reaches.below[0])),
        Doubt(VarianceWarning, "The rows do not vary enough for {} to have an interval."),
    ),
]


class Cell(NamedTuple):
    """One quantile of one group's rows."""

    statistic: int
    share: float
    group: Hashable


Values = Iterable[tuple[Cell, np.ndarray]]


class Histograms(dict[Cell, Histogram]):
    @classmethod
    def of(cls, values: Values) -> Histograms:
        return cls._of(values, QUANTILE_BINS)

    @classmethod
    def within(cls, windows: Mapping[Cell, tuple[float, float]], values: Values) -> Histograms:
        inside = (
            (cell, own[(own >= windows[cell][0]) & (own <= windows[cell][1])])
            for cell, own in values
            if cell in windows
        )
        return cls._of(inside, FINER_QUANTILE_BINS)

    @classmethod
    def _of(cls, values: Values, bins: int) -> Histograms:
        found = cls()
        for cell, own in values:
            if len(own):
                found.setdefault(cell, Histogram(bins)).add(own)
        return found

    def merge(self, other: Histograms) -> None:
        for cell, histogram in other.items():
            if self.setdefault(cell, histogram) is not histogram:
                self[cell].merge(histogram)


@purpose("narrow down the quantiles")
def make_exact(histograms: Histograms, items: Items[Values]) -> None:
    """Refine the histograms until each has its quantile exactly."""
    # At first the bins on either side are refined too, since the interval's ends lie there.
    neighbours = 1
    while True:
        windows, counts = {}, {}
        for cell, histogram in histograms.items():
            if len(bins := histogram.unresolved_bins(cell.share)):
                first, last = max(bins[0] - neighbours, 0), min(bins[-1] + neighbours, len(histogram.counts) - 1)
                windows[cell] = histogram.low[first], histogram.high[last]
                counts[cell] = histogram.counts[first : last + 1].sum()
        if not windows:
            return
        finer = (
            items.fold(functools.partial(Histograms.within, windows), HISTOGRAM_BYTES * len(windows)) or Histograms()
        )
        if {cell: histogram.counts.sum() for cell, histogram in finer.items()} != counts:
            raise SubdataError(INPUT_CHANGED)
        for cell, histogram in finer.items():
            histograms[cell].refine(histogram)
        neighbours = 0


class Quantile:
    """A quantile of a refined histogram. Up to ``threshold`` lies about that share of the rows, but not all of them."""

    def __init__(self, histogram: Histogram, share: float) -> None:
        self._histogram = histogram
        self.share = share
        self.rows = histogram.counts.sum()
        shares = np.cumsum(histogram.counts)[: max(len(histogram.counts) - 1, 1)] / self.rows
        nearest = np.argmin(np.abs(shares - share))
        self.threshold, self._share_at_threshold = histogram.high[nearest], shares[nearest]

    def value(self, shift: float = 0.0) -> float:
        """The quantile, or that at a share so much higher."""
        return float(self._histogram.quantiles(np.clip([self.share + shift], 0, 1))[0])

    @property
    def error_scale(self) -> float:
        """Under ties the threshold's share is not the quantile's. This takes the one's error to the other's."""
        own = self._share_at_threshold
        return float(np.sqrt(self.share * (1 - self.share) / (own * (1 - own)))) if own < 1 else np.nan

    def reaches(self, variance: float, df: float, shift: float = 0.0) -> Reaches:
        """The intervals about ``value(shift)``, given the variance of the share up to the threshold."""
        distances = -special.stdtrit(df, special.ndtr(-NORMAL_REACHES)) * np.sqrt(variance) * self.error_scale
        if not distances[-1] > 0:
            return Reaches(*np.full((2, len(distances)), np.nan))
        distances[1:] += 0.5 / self.rows  # A row holds its share as a step.
        shares = self.share + shift + np.outer([-1, 1], distances)
        ends = self._histogram.quantiles(np.clip(shares, 0, 1))
        # The rows say nothing of what lies beyond the last of them.
        return Reaches(*np.where((shares < 0) | (shares > 1), np.inf, np.abs(ends - self.value(shift))))
