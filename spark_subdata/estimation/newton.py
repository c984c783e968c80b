"""The one policy for Newton's steps, for stopping and for separation, whoever supplies the sums.

Sizes of steps are in the linear predictor, for a row with a typical value of the term that moves most.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ..kernels.linear.cholesky import Cholesky
from ..kernels.linear.predictor import LinearPredictor
from .equations import Sums

# A fit that needs more is reported as not converged.
NEWTON_STEPS = 70
# Standard errors are taken one step before the end, so a step this small leaves them six digits.
TOLERANCE = 5e-7
# A step that does harm is cut by this factor.
STEP_SHRINKAGE = 3
# A coefficient takes part in a move if it has this share of the largest part.
PART_OF_A_MOVE = 0.1
# The deviance may rise by this share through rounding alone.
_DEVIANCE_ROUNDING = 1e-11
# Under separation the steps stay above this size while they gain less than this share of one row's deviance.
_DIVERGING_STEP = 0.1
# A larger share would take many a finite maximum for separation.
_DWINDLING_GAIN = 1e-7
# Rounding keeps nearly collinear slopes moving after the predictor has stopped to this precision.
_PREDICTOR_TOLERANCE = 1e-11
# A start is given up unless it is at least this close to the model without slopes.
_NULL_DEVIANCE_SLACK = 1.001
_MAX_INDICATOR_STEP = 3.0
_MAX_VARIANCE_GROWTH = 300.0

_Point = TypeVar("_Point")
Numbers = Any  # One fit's number, or an array with one for each fit of a batch.


def has_risen(trial: Numbers, current: Numbers, least_size: Numbers = 0.0) -> Numbers:
    """Whether a deviance is impossible, or above the current one by more than rounding."""
    ceiling = current + _DEVIANCE_ROUNDING * np.maximum(np.abs(current), least_size)
    return ~np.isfinite(trial) | (trial > ceiling)


def shows_separation(size: Numbers, previous_size: Numbers, gain: Numbers, row_deviance: Numbers) -> Numbers:
    """Whether whole steps stay large although they gain next to nothing."""
    stays_large = size > np.maximum(_DIVERGING_STEP, previous_size / 2)
    return stays_large & (gain < _DWINDLING_GAIN * row_deviance)


class Step(NamedTuple):
    """The whole Newton step from some point."""

    direction: np.ndarray
    size: float
    gain: float  # The fall in deviance that it promises.
    # Rows that have lost all their weight leave directions in which the deviance is flat.
    flat_directions: Iterable[np.ndarray] = ()


class Surface(Protocol[_Point]):
    """A deviance to minimise. A point is whatever its supplier keeps of the sums at some coefficients."""

    row_deviance: float  # What one row adds to the deviance, in size.

    def step_from(self, point: _Point) -> Step: ...

    def moved(self, point: _Point, step: Step, fraction: float) -> _Point:
        """Take the sums at this fraction of the step."""

    def is_worse(self, trial: _Point, current: _Point) -> bool: ...

    def moving_along(self, directions: Iterable[np.ndarray]) -> np.ndarray:
        """Flag the coefficients that take part in any of these moves."""


@dataclass(frozen=True)
class Ending:
    """How the steps ended."""

    converged: bool
    separated: bool
    # The coefficients that are heading for infinity, or else still moving. An intercept here is the one at zero.
    diverging: np.ndarray

    @classmethod
    def exact(cls, coefficients: int) -> Ending:
        """The ending of least squares, which takes no steps."""
        return cls(True, False, np.zeros(coefficients, bool))

    def widened(self, columns: np.ndarray, width: int) -> Ending:
        """The ending of a fit on some ``columns``, with a flag for each of a design's coefficients."""
        diverging = np.zeros(1 + width, bool)
        diverging[np.append(0, columns + 1)] = self.diverging
        return Ending(self.converged, self.separated, diverging)


def descend(surface: Surface[_Point], point: _Point) -> tuple[_Point, Step | None, Ending]:
    """Take steps from a point of finite deviance. Returns the last point, any final step from it, and the ending."""
    fraction = 1.0
    previous_size = np.inf  # Of the last step, if it was taken whole.
    step = surface.step_from(point)
    for _ in range(NEWTON_STEPS):
        flat = list(step.flat_directions)
        if step.size < TOLERANCE:
            return point, step, Ending(not flat, bool(flat), surface.moving_along(flat))
        if shows_separation(step.size, previous_size, step.gain, surface.row_deviance):
            return point, None, Ending(False, True, surface.moving_along([step.direction, *flat]))
        trial = surface.moved(point, step, fraction)
        if surface.is_worse(trial, point):
            previous_size = np.inf
            fraction /= STEP_SHRINKAGE
        else:
            previous_size = step.size if fraction == 1 else np.inf
            fraction = min(1.0, STEP_SHRINKAGE * fraction)
            point = trial
            step = surface.step_from(point)
    return point, None, Ending(False, False, surface.moving_along([step.direction, *step.flat_directions]))


@dataclass
class StartingPoint:
    """The first coefficients, those to fall back on if they are worse than no slopes, and the scale of a step."""

    origin: np.ndarray
    coef: np.ndarray
    null_coef: np.ndarray
    kept: np.ndarray  # The coefficients whose columns are not collinear.
    information: np.ndarray  # Roughly.
    indicators: np.ndarray
    column_scales: np.ndarray  # A typical change in each column, over the natural unit of the linear predictor.
    row_deviance: float

    @classmethod
    def at(cls, origin: np.ndarray, coef: np.ndarray, sums: Sums, row_deviance: float) -> StartingPoint:
        """A start at these coefficients, for a model that has no better one."""
        squares = np.diag(sums.expected).reshape(-1, 1 + len(origin))
        scales = np.sqrt(squares / squares[:, :1]).ravel()
        kept = Cholesky(sums.expected).kept
        return cls(origin, coef, coef, kept, sums.expected, np.zeros(len(coef), bool), scales, row_deviance)

    def with_ancillary(self, value: float) -> StartingPoint:
        """The start with one more coefficient, on a scale of 1. It falls back on no other."""
        coef = np.append(self.coef, value)
        kept, indicators = np.append(self.kept, True), np.append(self.indicators, False)
        scales = np.append(self.column_scales, 1.0)
        return replace(self, coef=coef, null_coef=coef, kept=kept, indicators=indicators, column_scales=scales)

    def is_good(self, sums: Sums, null_deviance: float) -> bool:
        """Whether the sums at the start show it to be better than no slopes at all."""
        if self.coef is self.null_coef:
            return bool(np.isfinite(sums.deviance))
        beats_null = sums.deviance < _NULL_DEVIANCE_SLACK * null_deviance
        return beats_null and not _overshot(sums, self.information, self.kept)


@dataclass
class Optimum:
    """The coefficients at which the steps ended, with the sums at the last point before them."""

    origin: np.ndarray
    coef: np.ndarray
    kept: np.ndarray
    sums: Sums
    deviance: float
    ending: Ending

    @property
    def predictor(self) -> LinearPredictor:
        """The linear predictor of a model that has one."""
        return LinearPredictor(self.origin, self.coef)


Evaluate = Callable[[np.ndarray], Sums]
Iterate = tuple[np.ndarray, Sums]


class SummedSurface:
    """The surface of any equations whose sums ``evaluate`` can take: by a pass, over cells or in memory."""

    def __init__(self, evaluate: Evaluate, start: StartingPoint) -> None:
        self._evaluate = evaluate
        self._start = start
        self.row_deviance = start.row_deviance

    def minimum(self, null_deviance: Callable[[], float] = lambda: np.inf) -> Optimum | None:
        """Descend from the start. None if no mean is possible. ``null_deviance`` is asked after one evaluation."""
        start = self._start
        coef, sums = start.coef, self._evaluate(start.coef)
        if not start.is_good(sums, null_deviance()) and coef is not start.null_coef:
            coef, sums = start.null_coef, self._evaluate(start.null_coef)
        return self.minimum_from((coef, sums)) if np.isfinite(sums.deviance) else None

    def minimum_from(self, first: Iterate) -> Optimum:
        (coef, sums), final, ending = descend(self, first)
        move, gain = (final.direction, final.gain) if final else (0.0, 0.0)
        return Optimum(self._start.origin, coef + move, self._start.kept, sums, sums.deviance - gain, ending)

    def step_from(self, point: Iterate) -> Step:
        _, sums = point
        kept, scales = self._start.kept, self._start.column_scales
        cholesky = Cholesky(sums.curvature, among=kept)
        if sums.observed is not None and cholesky.rank < kept.sum():  # Not concave here: use Fisher scoring.
            cholesky = Cholesky(sums.expected, among=kept)
        direction = cholesky.solve(sums.gradient)
        gain = float(direction @ sums.gradient)

        flat_directions = cholesky.null_vectors(sums.expected, kept & ~cholesky.kept)
        predictor_move = np.sqrt(max(gain, 0) / sums.expected[0, 0]) * scales[0]
        size = max((np.abs(direction) * scales).max(), predictor_move)
        return Step(direction, 0.0 if predictor_move < _PREDICTOR_TOLERANCE else size, gain, flat_directions)

    def moved(self, point: Iterate, step: Step, fraction: float) -> Iterate:
        coef, sums = point
        trial = coef + fraction * self._restrained(step.direction, sums)
        return trial, self._evaluate(trial)

    def _restrained(self, direction: np.ndarray, sums: Sums) -> np.ndarray:
        """The step with any leap of an indicator cut short, so that the other terms need not wait for it."""
        start = self._start
        leaping = start.indicators & (np.abs(direction) * start.column_scales > _MAX_INDICATOR_STEP)
        if not leaping.any():
            return direction
        ridge = leaping * np.abs(sums.gradient) * start.column_scales / _MAX_INDICATOR_STEP
        return Cholesky(sums.expected + np.diag(ridge), among=start.kept).solve(sums.gradient)

    def is_worse(self, trial: Iterate, current: Iterate) -> bool:
        (_, new), (_, old) = trial, current
        return has_risen(new.deviance, old.deviance) or _overshot(new, old.expected, self._start.kept)

    def moving_along(self, directions: Iterable[np.ndarray]) -> np.ndarray:
        start = self._start
        size, width = len(start.kept), 1 + len(start.origin)

        def by_predictor(values: np.ndarray) -> np.ndarray:
            # An ancillary coefficient counts as a predictor without slopes.
            return np.pad(values, (0, -size % width)).reshape(-1, width)

        moving = np.zeros(size, bool)
        for direction in directions:
            largest = (np.abs(direction) * start.column_scales).max()
            found = moving_coefficients(
                by_predictor(direction), by_predictor(start.column_scales), start.origin, largest
            )
            moving |= found.ravel()[:size]
        return moving


def moving_coefficients(steps: np.ndarray, scales: np.ndarray, origin: np.ndarray, largest: Numbers) -> np.ndarray:
    """Flag the coefficients that take part in a move of the ``largest`` size. Each line of ``steps`` is a predictor."""
    threshold = PART_OF_A_MOVE * np.reshape(largest, (-1, 1))
    moving = np.abs(steps) * scales > threshold
    # A moving slope drags along the intercept about the origin, but not always the one at zero.
    at_zero = steps[:, 0] - (origin * steps[:, 1:] * moving[:, 1:]).sum(axis=1)
    moving[:, 0] = np.abs(at_zero) * scales[:, 0] > threshold[:, 0]
    return moving


def _overshot(sums: Sums, earlier_information: np.ndarray, kept: np.ndarray) -> bool:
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
