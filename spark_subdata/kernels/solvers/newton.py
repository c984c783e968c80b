"""Maximum likelihood by safeguarded Newton steps. Each step needs only sums over rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...thresholds import THRESHOLDS
from ..likelihood import LikelihoodSums
from ..linear.cholesky import Cholesky
from ..linear.predictor import LinearPredictor

# Standard errors are taken one step before the end, so a step this small leaves them six digits.
TOLERANCE = 5e-7
# Rounding keeps nearly collinear slopes moving after the predictor has stopped to this precision.
_PREDICTOR_TOLERANCE = 1e-11
# The deviance may rise by this share through rounding alone.
_DEVIANCE_ROUNDING = 1e-11
# A start is given up unless it is at least this close to the model without slopes.
_NULL_DEVIANCE_SLACK = 1.001
_MAX_INDICATOR_STEP = 3.0
_MAX_VARIANCE_GROWTH = 300.0
_STEP_SHRINKAGE = 3
# Under separation the steps stay above this size while they gain less than this share of one row's deviance.
_DIVERGING_STEP = 0.1
_DWINDLING_GAIN = 1e-3
# A coefficient takes part in a move if it has this share of the largest part.
_PART_OF_A_MOVE = 0.1


@dataclass
class StartingPoint:
    """Where to begin, where to go if that proves worse than no slopes at all, and the scale of things."""

    predictor: LinearPredictor
    null_predictor: LinearPredictor
    kept: np.ndarray  # The columns that are not collinear, with the intercept first.
    information: np.ndarray  # Roughly, about the predictor's origin.
    indicators: np.ndarray
    column_scales: np.ndarray  # A typical change in each column, over the natural unit of the linear predictor.
    row_deviance: float  # What a typical row adds to the deviance, in size.


@dataclass
class Optimum:
    """Where the steps ended."""

    predictor: LinearPredictor
    kept: np.ndarray
    sums: LikelihoodSums
    deviance: float
    converged: bool
    # The coefficients that are heading for infinity, or else still moving. The intercept here is the one at zero.
    diverging: np.ndarray
    separated: bool = False


class Iterate(NamedTuple):
    predictor: LinearPredictor
    sums: LikelihoodSums


class _Step:
    """The full Newton step from one iterate, and how large it is."""

    def __init__(self, sums: LikelihoodSums, start: StartingPoint) -> None:
        cholesky = Cholesky(sums.curvature, among=start.kept)
        if sums.observed is not None and cholesky.rank < start.kept.sum():  # Not concave here: use Fisher scoring.
            cholesky = Cholesky(sums.expected, among=start.kept)
        self.direction = cholesky.solve(sums.gradient)
        self.gain = float(self.direction @ sums.gradient)
        # Rows that have lost all their weight leave directions in which the likelihood is flat.
        weightless = np.flatnonzero(start.kept & ~cholesky.kept)
        self.flat_directions = -cholesky.solve(sums.expected[:, weightless]).T
        self.flat_directions[np.arange(len(weightless)), weightless] = 1.0
        self.moves = np.abs(self.direction) * start.column_scales
        self.predictor_move = np.sqrt(max(self.gain, 0) / sums.expected[0, 0]) * start.column_scales[0]
        self.size = max(self.moves.max(), self.predictor_move)

    @property
    def is_final(self) -> bool:
        return self.size < TOLERANCE or self.predictor_move < _PREDICTOR_TOLERANCE

    def shows_separation(self, previous_size: float, start: StartingPoint) -> bool:
        stays_large = self.size > max(_DIVERGING_STEP, previous_size / 2)
        return stays_large and self.gain < _DWINDLING_GAIN * start.row_deviance


def maximize(
    evaluate: Callable[[LinearPredictor], LikelihoodSums], start: StartingPoint, null_deviance: Callable[[], float]
) -> Optimum | None:
    """None if no predictor with a possible mean is found. ``null_deviance`` is asked after one evaluation."""
    current = _first_iterate(evaluate, start, null_deviance)
    return climb(evaluate, start, current) if np.isfinite(current.sums.deviance) else None


def climb(evaluate: Callable[[LinearPredictor], LikelihoodSums], start: StartingPoint, current: Iterate) -> Optimum:
    """From an iterate whose deviance is finite."""
    fraction = 1.0
    previous_size = np.inf  # Of the last step, if it was taken whole.
    for _ in range(THRESHOLDS.newton_steps):
        step = _Step(current.sums, start)
        if step.is_final:
            return _after_final_step(current, step, start)
        if step.shows_separation(previous_size, start):
            return _unconverged(current, start, [step.direction, *step.flat_directions], separated=True)
        predictor = current.predictor.moved(fraction * _restrained(step, current.sums, start))
        trial = Iterate(predictor, evaluate(predictor))
        if is_worse(trial.sums, current.sums, start.kept):
            previous_size = np.inf
            fraction /= _STEP_SHRINKAGE
        else:
            previous_size = step.size if fraction == 1 else np.inf
            fraction = min(1.0, _STEP_SHRINKAGE * fraction)
            current = trial
    return _unconverged(current, start, [step.direction], separated=False)


def _first_iterate(
    evaluate: Callable[[LinearPredictor], LikelihoodSums], start: StartingPoint, null_deviance: Callable[[], float]
) -> Iterate:
    sums = evaluate(start.predictor)
    if start.predictor is start.null_predictor or is_good_start(sums, start, null_deviance()):
        return Iterate(start.predictor, sums)
    return Iterate(start.null_predictor, evaluate(start.null_predictor))


def is_good_start(sums: LikelihoodSums, start: StartingPoint, null_deviance: float) -> bool:
    """Whether these sums at the start show it to be better than no slopes at all."""
    beats_null = sums.deviance < _NULL_DEVIANCE_SLACK * null_deviance
    return beats_null and not _overshot(sums, start.information, start.kept)


def _after_final_step(current: Iterate, step: _Step, start: StartingPoint) -> Optimum:
    separated = len(step.flat_directions) > 0
    return Optimum(
        predictor=current.predictor.moved(step.direction),
        kept=start.kept,
        sums=current.sums,
        deviance=current.sums.deviance - step.gain,
        converged=not separated,
        diverging=_moving_along(step.flat_directions, start),
        separated=separated,
    )


def _moving_along(directions: Iterable[np.ndarray], start: StartingPoint) -> np.ndarray:
    """The coefficients that take part in any of these moves."""
    moving = np.zeros(len(start.kept), bool)
    for direction in directions:
        moves = np.abs(direction) * start.column_scales
        threshold = _PART_OF_A_MOVE * moves.max()
        slopes = moves[1:] > threshold
        # A moving slope drags along the intercept about the origin, but not always the one at zero.
        at_zero = direction[0] - start.predictor.origin[slopes] @ direction[1:][slopes]
        moving |= np.append(abs(at_zero) * start.column_scales[0] > threshold, slopes)
    return moving


def _unconverged(current: Iterate, start: StartingPoint, directions: list[np.ndarray], separated: bool) -> Optimum:
    diverging = _moving_along(directions, start)
    return Optimum(current.predictor, start.kept, current.sums, current.sums.deviance, False, diverging, separated)


def _restrained(step: _Step, sums: LikelihoodSums, start: StartingPoint) -> np.ndarray:
    """The step with any leap of an indicator cut short, so that the other terms need not wait for it."""
    leaping = start.indicators & (step.moves > _MAX_INDICATOR_STEP)
    if not leaping.any():
        return step.direction
    ridge = leaping * np.abs(sums.gradient) * start.column_scales / _MAX_INDICATOR_STEP
    return Cholesky(sums.expected + np.diag(ridge), among=start.kept).solve(sums.gradient)


def is_worse(trial: LikelihoodSums, current: LikelihoodSums, kept: np.ndarray) -> bool:
    rose = trial.deviance > current.deviance + _DEVIANCE_ROUNDING * abs(current.deviance)
    return rose or _overshot(trial, current.expected, kept)


def _overshot(sums: LikelihoodSums, earlier_information: np.ndarray, kept: np.ndarray) -> bool:
    """Whether some term's rows have lost nearly all their weight at one stroke.

    A rare level can be thrown far out while the deviance as a whole still falls. No Newton step would
    bring it back, and it would pass for separation.
    """
    bounds = _MAX_VARIANCE_GROWTH * _variances(earlier_information, kept)
    return bool((_variances(sums.expected, kept) > bounds).any())


def _variances(information: np.ndarray, kept: np.ndarray) -> np.ndarray:
    cholesky = Cholesky(information, among=kept)
    whitener = cholesky.whitener()
    return np.where(cholesky.kept, np.einsum("ij,ij->i", whitener, whitener), np.inf)[kept]
