"""Intervals for estimates whose errors are not yet normal: from few rows, skewed values or rare events."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

_MIN_DF = 2.0
# A smaller skewness is taken for this, which spares Hall's inverse a division by zero.
_MIN_SKEWNESS = 1e-9


@dataclass
class ErrorShape:
    """The shape of each estimate's error."""

    skewness: np.ndarray
    df: np.ndarray  # Satterthwaite's, of the estimated variance.
    trials: np.ndarray  # For the mean of a 0/1 column, the rows that it is worth. NaN for any other statistic.

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, powers: np.ndarray, seen: float, worth: float) -> ErrorShape:
        """The shape from the mean 2nd to 4th powers of ``seen`` rows' influence on an estimate ``worth`` so many."""
        second, third, fourth = powers
        skewness = np.nan_to_num(third / second**1.5 / np.sqrt(worth), posinf=0.0, neginf=0.0)
        kurtosis = np.nan_to_num(fourth / second**2, nan=3.0, posinf=3.0)
        df = np.clip(2 * seen / np.maximum(kurtosis - 1, 2), _MIN_DF, max(seen - 1, 1))
        return cls(skewness, df, np.full(len(second), np.nan))

    @classmethod
    def joined(cls, shapes: list[ErrorShape]) -> ErrorShape:
        return cls(*(np.concatenate(arrays) for arrays in zip(*(vars(shape).values() for shape in shapes))))

    @np.errstate(all="ignore")
    def inference(self, estimate: np.ndarray, std_error: np.ndarray, level: float) -> np.ndarray:
        """Columns of p-values and of the intervals' ends.

        An interval holds both Student's and that of Hall's (1992) transformation. Hall's alone would trust a
        skewness that is only one large value's doing.
        """
        tail = (1 - level) / 2
        critical = -special.stdtrit(self.df, tail)
        low = estimate - std_error * np.maximum(critical, self._from_symmetric(critical))
        high = estimate + std_error * np.maximum(critical, -self._from_symmetric(-critical))
        statistic = estimate / std_error
        p_value = 2 * special.stdtr(
            self.df, -np.minimum(np.abs(statistic), np.sign(statistic) * self._to_symmetric(statistic))
        )
        found = np.column_stack([np.minimum(p_value, 1.0), low, high])
        is_share = np.isfinite(self.trials)
        found[is_share] = _exact_binomial(estimate[is_share], self.trials[is_share], tail)
        return found

    def _to_symmetric(self, t: np.ndarray) -> np.ndarray:
        s = self.skewness
        return t + s * t**2 / 3 + s**2 * t**3 / 27 + s / 6

    def _from_symmetric(self, z: np.ndarray) -> np.ndarray:
        s = np.where(np.abs(self.skewness) < _MIN_SKEWNESS, _MIN_SKEWNESS, self.skewness)
        return 3 / s * (np.cbrt(1 + s * (z - s / 6)) - 1)


def _exact_binomial(share: np.ndarray, trials: np.ndarray, tail: float) -> np.ndarray:
    """Clopper and Pearson's interval. A single event disproves a share of zero."""
    events = np.clip(share, 0, 1) * trials
    others = trials - events
    low = np.where(events > 0, special.betaincinv(events, others + 1, tail), 0.0)
    high = np.where(others > 0, special.betaincinv(events + 1, others, 1 - tail), 1.0)
    return np.column_stack([events == 0, low, high])
