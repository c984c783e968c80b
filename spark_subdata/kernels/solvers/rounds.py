"""Newton's method where a few rows are at hand and the *bulk* costs a pass.

Each round expands the bulk's likelihood once, and maximises that quadratic plus the few rows' exact likelihood.
However many steps those rows need, they cost no pass.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..likelihood import LikelihoodSums
from ..linear.predictor import LinearPredictor
from .newton import TOLERANCE, Iterate, Optimum, StartingPoint, climb, is_good_start, is_worse

_MAX_ROUNDS = 5
# Steps are free here, so a separated level goes this much further. Its rows then stop moving the other terms.
_SEPARATION_DEPTH = 1e-3

Evaluate = Callable[[LinearPredictor], LikelihoodSums]


class Parts(NamedTuple):
    bulk: Evaluate
    few: Evaluate  # Known once the bulk has been evaluated.
    own_columns: np.ndarray  # The coefficients that only the few rows have.


def maximize_in_rounds(
    parts: Parts, start: StartingPoint, null_deviance: Callable[[], float]
) -> Optimum | StartingPoint:
    """Where the bulk is too far from quadratic, it gives up and returns the best start that it found."""
    deep_start = replace(start, row_deviance=_SEPARATION_DEPTH * start.row_deviance)
    predictor = start.predictor
    previous: Iterate | None = None
    for _ in range(_MAX_ROUNDS):
        bulk = parts.bulk(predictor)
        current = Iterate(predictor, bulk + parts.few(predictor))
        if previous is None and not is_good_start(current.sums, start, null_deviance()):
            return replace(start, predictor=start.null_predictor)
        if previous is not None and is_worse(current.sums, previous.sums, start.kept):
            break
        start = replace(start, predictor=predictor, information=current.sums.expected)
        optimum = climb(_with_expanded(Iterate(predictor, bulk), parts.few), deep_start, current)
        if not (optimum.converged or optimum.separated):
            break
        if _bulk_move(optimum, Iterate(predictor, bulk), parts.own_columns, start) < TOLERANCE:
            return optimum
        predictor = optimum.predictor
        # The deviance must not rise, and the information must be about what was foreseen.
        previous = Iterate(current.predictor, replace(optimum.sums, deviance=current.sums.deviance))
    return start


def _with_expanded(bulk: Iterate, few: Evaluate) -> Evaluate:
    return lambda predictor: bulk.sums.moved(predictor.coef - bulk.predictor.coef) + few(predictor)


def _bulk_move(optimum: Optimum, bulk: Iterate, own_columns: np.ndarray, start: StartingPoint) -> float:
    """The largest move of a slope that is not diverging, or of the bulk's predictor along any column."""
    step = optimum.predictor.coef - bulk.predictor.coef
    information = bulk.sums.expected
    squares = np.diag(information)
    is_shared = start.kept & ~own_columns & (squares > 0)
    along_columns = (information @ step)[is_shared] / squares[is_shared] * start.column_scales[is_shared]
    of_slopes = (step * start.column_scales)[1:][(start.kept & ~own_columns & ~optimum.diverging)[1:]]
    return float(np.abs(np.append(along_columns, of_slopes)).max(initial=0.0))
