"""The normal distribution."""

import math

import numpy as np

from .base import Derivatives, VarianceFamily
from .links import Identity, Inverse, Log


class Gaussian(VarianceFamily):
    """A constant variance."""

    name = "gaussian"
    links = (Identity, Log, Inverse)
    canonical_link = Identity
    has_free_scale = True
    has_identical_errors = True

    @property
    def is_linear(self) -> bool:
        return self.is_canonical

    def check_response(self, label: str, y: np.ndarray) -> None:
        """Accept any response."""

    def interior_mean(self, mean: float, nudge: float) -> float:
        return super().interior_mean(mean, nudge) if isinstance(self.link, Log) else mean

    def information_share(self, mean: float) -> float:
        return 1.0

    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> Derivatives:
        if not self.is_linear:
            return super().derivatives(y, eta)
        residual = y - eta
        ones = np.ones(len(residual))
        return Derivatives(residual**2, residual, ones, ones)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def log_variance_slope(self, mean: np.ndarray) -> np.ndarray:
        return np.zeros_like(mean)

    def unit_deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return (y - mean) ** 2

    def _where_possible(self, deviance: np.ndarray, mean: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return deviance

    def likelihood_constants(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.log(np.where(weight > 0, weight, 1.0)) / 2

    def log_likelihood(self, deviance: float, constant: float, rows: int, weight: float) -> float:
        """The log-likelihood at a variance of the deviance over the rows."""
        if deviance <= 0:
            return math.inf
        return constant - rows / 2 * (math.log(2 * math.pi * deviance / rows) + 1)
