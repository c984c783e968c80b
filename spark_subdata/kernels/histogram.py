"""A histogram that is the same in whatever order and pieces its values come."""

from __future__ import annotations

import bisect

import numpy as np

# A curve's constants are exact up to this many distinct values.
HISTOGRAM_BINS = 1 << 16
# A bin narrower than this many halvings of the largest value would tell doubles near it no further apart.
_DIGITS = 60


class Histogram:
    """Each distinct value has a bin, while they are few enough.

    Beyond that, the bins are the cells of the finest grid, of a power of two, of which few enough have a value.
    Each knows its count, and its least and greatest value.
    """

    def __init__(self, max_bins: int | None = None) -> None:
        self._max_bins = max_bins or HISTOGRAM_BINS
        self._exponent: int | None = None
        self.low = self.high = self.counts = np.empty(0)

    def add(self, values: np.ndarray, frequency: np.ndarray | None = None) -> None:
        """Count each value once, or as often as its frequency, which must be above zero."""
        if frequency is None:
            distinct, counts = np.unique(values, return_counts=True)
        else:
            distinct, places = np.unique(values, return_inverse=True)
            counts = np.bincount(places, frequency)
        self._include(distinct, distinct, counts)

    def merge(self, other: Histogram) -> None:
        self._exponent = max((each for each in (self._exponent, other._exponent) if each is not None), default=None)
        self._include(other.low, other.high, other.counts)

    def _include(self, low: np.ndarray, high: np.ndarray, counts: np.ndarray) -> None:
        order = np.argsort(np.append(self.low, low), kind="stable")
        if not len(order):
            return
        low, high, counts = (
            np.append(*pair)[order] for pair in zip((self.low, self.high, self.counts), (low, high, counts))
        )
        starts = _starts(low, self._exponent)
        if self._exponent is not None or len(starts) > self._max_bins:
            top = int(np.frexp(max(-low[0], high.max()))[1])
            finest = top - _DIGITS if self._exponent is None else max(top - _DIGITS, self._exponent)
            exponents = range(finest, top + 1)

            def fits(exponent: int) -> bool:
                return len(_starts(low, exponent)) <= self._max_bins

            self._exponent = exponents[0 if fits(exponents[0]) else bisect.bisect_left(exponents, True, key=fits)]
            starts = _starts(low, self._exponent)
        self.low = low[starts]
        self.high = np.maximum.reduceat(high, starts)
        self.counts = np.add.reduceat(counts, starts)

    def quantiles(self, shares: np.ndarray, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
        """Quantiles by R's default rule, of the bins between two bounds. A bin's values are spread evenly in it."""
        inside = (self.high >= low) & (self.low <= high)
        if not inside.any():
            return np.full(len(shares), np.nan)
        counts = self.counts[inside]
        last_ranks = np.cumsum(counts) - 1
        ranks = np.column_stack([last_ranks - counts + 1, last_ranks]).ravel()
        return np.interp(shares * last_ranks[-1], ranks, np.column_stack([self.low, self.high])[inside].ravel())

    def unresolved_bins(self, share: float) -> np.ndarray:
        """The bins that hide a value which this quantile needs. The least and greatest of a bin are not hidden."""
        last_ranks = np.cumsum(self.counts) - 1
        ranks = np.array([np.floor(share * last_ranks[-1]), np.ceil(share * last_ranks[-1])])
        bins = np.searchsorted(last_ranks, ranks)
        is_inside = (ranks < last_ranks[bins]) & (ranks > last_ranks[bins] - self.counts[bins] + 1)
        return bins[is_inside & (self.low[bins] < self.high[bins])]

    def refine(self, finer: Histogram) -> None:
        """Put a histogram of some whole bins' values in their place. Nothing can be added afterwards."""
        before, after = self.high < finer.low[0], self.low > finer.high[-1]
        for name in ("low", "high", "counts"):
            own = getattr(self, name)
            setattr(self, name, np.concatenate([own[before], getattr(finer, name), own[after]]))


def _starts(ordered: np.ndarray, exponent: int | None) -> np.ndarray:
    """The index at which each bin begins."""
    cells = ordered if exponent is None else np.floor(np.ldexp(ordered, -exponent))
    return np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
