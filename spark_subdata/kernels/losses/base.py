"""What the path solver needs of a loss: half the mean deviance, on standardised columns."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linear.cholesky import COLLINEAR
from ..linear.moments import Moments
from ..linear.predictor import LinearPredictor


@dataclass
class Standardization:
    """Coordinate j is ``(x - origin) * inverse_spread[j]``, the intercept first. A zero takes the column out."""

    origin: np.ndarray
    inverse_spread: np.ndarray
    response_mean: float = 0.0  # Taken off the response beforehand.

    @classmethod
    def of(cls, moments: Moments, intercept: bool, usable: np.ndarray) -> Standardization:
        """Find the standardisation from the moments of (x, y)."""
        origin = moments.mean * intercept
        squares = np.diag(moments.about(origin).products)[1:-1] / moments.weight
        rounding = COLLINEAR * np.diag(moments.products)[1:-1] / moments.weight
        return cls(origin[:-1], inverse_spreads(squares, rounding, intercept) * usable, origin[-1])

    @property
    def usable(self) -> np.ndarray:
        return self.inverse_spread > 0

    def predictor(self, beta: np.ndarray) -> LinearPredictor:
        """Standardised coefficients in the data's units."""
        coef = beta * self.inverse_spread
        coef[0] += self.response_mean
        return LinearPredictor(self.origin, coef)

    def beta(self, predictor: LinearPredictor) -> np.ndarray:
        """The reverse. A term that is taken out is held at the origin."""
        coef = predictor.about(self.origin).coef
        coef[0] -= self.response_mean
        return np.divide(coef, self.inverse_spread, out=np.zeros(len(coef)), where=self.usable)


def inverse_spreads(mean_squares: np.ndarray, rounding: np.ndarray, intercept: bool) -> np.ndarray:
    """One for an intercept, then one over each column's spread, or zero where that is only rounding."""
    varies = mean_squares > rounding
    spreads = np.sqrt(np.where(varies, mean_squares, 1.0))
    return np.append(float(intercept), np.where(varies, 1 / spreads, 0.0))


class Evaluation(NamedTuple):
    """Each problem's loss, and the gradient of its mean log-likelihood, which is the loss's downhill slope."""

    values: np.ndarray
    gradients: np.ndarray


class Loss(abc.ABC):
    """Several problems at once: number 0 uses all rows, and number f + 1 leaves out fold f."""

    standardization: Standardization
    # Empty where there is no cross-validation.
    fold_weights: np.ndarray
    is_quadratic: bool

    @property
    def size(self) -> int:
        """The coordinates, with the intercept."""
        return len(self.standardization.inverse_spread)

    @property
    def problems(self) -> int:
        return 1 + len(self.fold_weights)

    @abc.abstractmethod
    def evaluate(self, beta: np.ndarray, which: np.ndarray) -> Evaluation:
        """Problems ``which``, each at its row of ``beta``."""

    @abc.abstractmethod
    def held_out(self, beta: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each fold's loss at the fit that left it out, given every problem's fit and value."""

    @abc.abstractmethod
    def hessians(self, working: np.ndarray, beta: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Each problem's Hessian on the working set, in a corner. The set only grows, or becomes all.

        They are taken at problem 0's fit, but for the problems in ``own``, which are taken at their own.
        """

    def _mostly_zero(self, used: np.ndarray) -> bool:
        """Whether picking out these coordinates is faster than multiplying by all."""
        return len(used) <= self.size // 3
