"""Coefficients about an origin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..matrix.base import Matrix


@dataclass
class LinearPredictor:
    """``coef[0] + (x - origin) @ coef[1:]``."""

    origin: np.ndarray
    coef: np.ndarray

    def at(self, x: Matrix) -> np.ndarray:
        """The predictor's value for each row."""
        return x.product(self.coef[1:], self.origin, self.coef[0])

    def about(self, origin: np.ndarray) -> LinearPredictor:
        """The predictor with its intercept taken at another origin."""
        coef = self.coef.copy()
        coef[0] += (origin - self.origin) @ coef[1:]
        return LinearPredictor(origin, coef)

    def moved(self, step: np.ndarray) -> LinearPredictor:
        return LinearPredictor(self.origin, self.coef + step)

    def narrowed(self, columns: np.ndarray) -> LinearPredictor:
        """The predictor with only these slopes. The other terms are held at the origin."""
        return LinearPredictor(self.origin[columns], self.coef[np.append(0, columns + 1)])
