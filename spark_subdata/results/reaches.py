"""An interval at every confidence level, for an estimate whose error is not symmetric: a quantile's, under ties."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .inference import DEFAULT_LEVEL, critical_value

# The levels, as normal critical values. The usual ones are among them, so that those need no interpolation.
NORMAL_REACHES = np.union1d(np.linspace(0, 8, 81), [critical_value(each, None) for each in (0.8, 0.9, 0.95, 0.99)])
_ROUNDING = 1e-9


@dataclass
class Reaches:
    """How far the interval reaches on each side, at each of the ``NORMAL_REACHES``. That may be infinitely far."""

    below: np.ndarray
    above: np.ndarray

    def at(self, level: float) -> tuple[float, float]:
        place = np.interp(critical_value(level, None), NORMAL_REACHES, np.arange(len(NORMAL_REACHES)))
        inner, share = int(place + _ROUNDING), place % 1
        if not _ROUNDING < share < 1 - _ROUNDING:
            return self.below[inner], self.above[inner]
        below, above = ((1 - share) * each[inner] + share * each[inner + 1] for each in (self.below, self.above))
        return below, above

    @property
    def std_error(self) -> float:
        """That of a normal interval as wide. It is NaN where ties make the interval a single value."""
        finite = [reach for reach in self.at(DEFAULT_LEVEL) if np.isfinite(reach)]
        return float(np.mean(finite)) / critical_value(DEFAULT_LEVEL, None) if any(finite) else np.nan

    def p_value(self, estimate: float) -> float:
        """The least level at which the interval leaves out zero."""
        reaches, gap = self.below if estimate > 0 else self.above, abs(estimate)
        if np.isnan(reaches[0] + gap):
            return np.nan
        outer = int(np.searchsorted(reaches, gap * (1 - _ROUNDING)))
        if outer == 0 or outer == len(reaches):
            normal = 0.0 if outer == 0 else np.fmax(NORMAL_REACHES[-1], gap / self.std_error)
        else:
            share = min((gap - reaches[outer - 1]) / (reaches[outer] - reaches[outer - 1]), 1 - _ROUNDING)
            normal = NORMAL_REACHES[outer - 1] + share * (NORMAL_REACHES[outer] - NORMAL_REACHES[outer - 1])
        return float(2 * special.ndtr(-normal))

    def times(self, factor: float) -> Reaches:
        """Those of a multiple of the estimate."""
        sides = (self.below, self.above) if factor > 0 else (self.above, self.below)
        return Reaches(*(abs(factor) * each if factor else np.zeros(len(each)) for each in sides))

    def minus(self, other: Reaches) -> Reaches:
        """Those of the difference from an independent estimate (Zou and Donner, 2008)."""
        return Reaches(np.hypot(self.below, other.above), np.hypot(self.above, other.below))

    @np.errstate(all="ignore")
    def of_log(self, estimate: float) -> Reaches:
        """Those of the log of a positive estimate."""
        return Reaches(-np.log1p(-np.minimum(self.below / estimate, 1.0)), np.log1p(self.above / estimate))
