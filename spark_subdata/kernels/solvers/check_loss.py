"""The exact minimum of quantile regression's loss on rows in memory, as a linear programme.

It is solved by a primal-dual interior-point method with Mehrotra's corrector (Portnoy and Koenker, 1997). Each row has
a *rank score* between 0 and 1, which ends at 1 above the fit and at 0 below it. The rows' weighted scores must balance.
"""

from typing import NamedTuple

import numpy as np

from ..linear.cholesky import Cholesky
from ..matrix.base import Matrix

# Most take 15 to 50. Heavy tails at an extreme quantile take a few hundred.
_MAX_STEPS = 1_000
# Shares of the residuals' scale: the gap at which the steps end, and one that will do if rounding ends them.
_SOLVED = 1e-13
_NEARLY_SOLVED = 1e-9
# Of a column's size, what its balance may be out by.
_BALANCED = 1e-6
# A step goes this share of the way to the nearest bound. Going closer stalls it at extreme quantiles.
_TO_BOUND = 0.95


class Programme(NamedTuple):
    """Minimise ``sum(weight * loss_q(residual - x step)) - pull @ step`` over the ``kept`` entries of the step."""

    x: Matrix
    origin: np.ndarray
    residual: np.ndarray
    weight: np.ndarray
    q: np.ndarray  # Each row's own.
    pull: np.ndarray
    kept: np.ndarray

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.append(values.sum(), self.x.column_moments(values, self.origin)[0])

    def moves(self, step: np.ndarray) -> np.ndarray:
        return self.x.product(step[1:], self.origin, step[0])


def check_loss(residual: np.ndarray, q: np.ndarray | float) -> np.ndarray:
    """q times a residual above zero, and 1 - q times the size of one below."""
    return residual * (q - (residual < 0))


def _longest(*pairs: tuple[np.ndarray, np.ndarray]) -> float:
    """The share of a step that keeps positive values positive, given each with its change."""
    steepest = -min((change / values).min() for values, change in pairs)
    return _TO_BOUND / max(steepest, _TO_BOUND)


@np.errstate(all="ignore")
def least_check_loss(programme: Programme, scale: float, ridge: np.ndarray | None = None) -> np.ndarray | None:
    """The best step, or None if the loss has no least value. A ``ridge`` adds ``step @ ridge @ step / 2``."""
    x, origin, residual, weight, q, pull, kept = programme
    shares = weight / weight.sum()
    step = np.zeros(len(kept))
    score, slack = 1 - q, q.copy()
    # What is left of each residual is its part above the fit less its part below.
    above, below = np.maximum(residual, 0) + scale, np.maximum(-residual, 0) + scale
    imbalance = 1.0  # The share of the first that is left.
    best: np.ndarray | None = None
    for _ in range(_MAX_STEPS):
        gap = shares @ (score * below + slack * above) / 2
        if not np.isfinite(gap):
            break
        if imbalance < _NEARLY_SOLVED and gap < _NEARLY_SOLVED * scale:
            best = step
            if gap < _SOLVED * scale:
                break
        below_per_score, above_per_slack = below / score, above / slack
        ease = 1 / (below_per_score + above_per_slack)
        products = x.gram(weight * ease, origin)
        factor = Cholesky(products if ridge is None else products + ridge, kept)
        force = pull if ridge is None else pull - ridge @ step
        excess = score - (1 - q)

        # The first direction aims straight at the solution. The second corrects it, and keeps away from the bounds.
        of_score, of_slack = -below, -above
        for is_corrector in (False, True):
            aim = of_score - of_slack
            direction = factor.solve(programme.sums(weight * (excess + ease * aim)) + force)
            in_score = ease * (aim - programme.moves(direction))
            in_below, in_above = of_score - below_per_score * in_score, of_slack + above_per_slack * in_score
            primal = _longest((score, in_score), (slack, -in_score))
            dual = _longest((below, in_below), (above, in_above))
            if ridge is not None:
                primal = dual = min(primal, dual)
            if not is_corrector:
                moved = primal * in_score
                reached = shares @ (
                    (score + moved) * (below + dual * in_below) + (slack - moved) * (above + dual * in_above)
                )
                target = gap * (reached / 2 / gap) ** 3
                of_score = (target - in_score * in_below) / score - below
                of_slack = (target + in_score * in_above) / slack - above
        score, slack = score + primal * in_score, slack - primal * in_score
        step, below, above = step + dual * direction, below + dual * in_below, above + dual * in_above
        imbalance *= 1 - primal
    if best is None:
        return None
    # A direction in which no row resists the pull is dropped by the factor, and leaves the scores out of balance.
    left = programme.sums(weight * (score - (1 - q))) + (pull if ridge is None else pull - ridge @ best)
    sizes = np.append(weight.sum(), np.sqrt(x.column_moments(weight, origin)[1] * weight.sum()))
    return best if (np.abs(left) <= _BALANCED * sizes)[kept].all() else None
