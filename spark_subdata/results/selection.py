"""P-values and intervals for terms that the same rows selected.

A value t, in standard errors, is accepted if the estimate is within c(t) of it. At zero c is Bonferroni's bound for
all the candidates, since a term that does not matter is selected only when its error is large. Further out selection
hardly depends on the error, and c falls to Benjamini and Yekutieli's (2005) bound for the false coverage rate.
"""

from dataclasses import dataclass

import numpy as np

from .inference import critical_value, two_sided_p

# How fast c falls with |t|. Below 1, the accepted values form an interval.
_RAMP = 0.5
# Far from zero, an interval is at most this many times as wide as one that ignores the selection.
_MAX_WIDENING = 1.8


@dataclass(frozen=True)
class SelectionAdjustment:
    candidates: int
    selected: int
    df: float | None

    def margins(self, statistic: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """How far the interval reaches below and above each estimate, in standard errors."""
        alpha = 1 - level
        at_zero = critical_value(1 - alpha / self.candidates, self.df)
        false_coverage = critical_value(1 - alpha * self.selected / self.candidates, self.df)
        far_out = min(false_coverage, _MAX_WIDENING * critical_value(level, self.df))

        def reach_down(z: np.ndarray) -> np.ndarray:
            # The solution of margin = at_zero - _RAMP * |z - margin|, on whichever side of zero it ends.
            on_ramp = np.minimum((at_zero - _RAMP * z) / (1 - _RAMP), (at_zero + _RAMP * z) / (1 + _RAMP))
            return np.maximum(on_ramp, far_out)

        return reach_down(statistic), reach_down(-statistic)

    def p_value(self, gap: np.ndarray, null: float = 0.0) -> np.ndarray:
        """Of a ``null`` value that the estimate exceeds by ``gap``, both in standard errors."""
        gap = np.abs(gap)
        on_ramp = self.candidates * two_sided_p(gap + _RAMP * abs(null), self.df)
        false_coverage = two_sided_p(gap, self.df) * self.candidates / self.selected
        far_out = np.minimum(false_coverage, two_sided_p(gap / _MAX_WIDENING, self.df))
        return np.minimum(np.maximum(on_ramp, far_out), 1.0)
