"""Counts and amounts: the families whose variance grows with the mean."""

import math

import numpy as np
from scipy import special

from .base import VarianceFamily
from .links import Identity, Inverse, Link, Log, Sqrt


def _log_ratio(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """log(y / mean). Where y is zero it is any finite number, since it is then multiplied by y."""
    return np.log(np.where(y > 0, y, 1.0) / mean)


def _saturated_count(y: np.ndarray) -> np.ndarray:
    """log(y^y / y!)."""
    return special.xlogy(y, y) - special.gammaln(y + 1)


class PowerFamily(VarianceFamily):
    """A variance in proportion to mean^power, with a power of at least 1."""

    def check_response(self, label: str, y: np.ndarray) -> None:
        if self.power < 2:
            super().check_response(label, y)
        else:
            self._refuse(label, y[y <= 0], "above 0")

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**self.power

    def log_variance_slope(self, mean: np.ndarray) -> np.ndarray:
        return self.power / mean

    def unit_deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        if self.power == 1:
            return 2 * (y * _log_ratio(y, mean) - (y - mean))
        if self.power == 2:
            return 2 * (y / mean - 1 - _log_ratio(y, mean))
        one = 1 - self.power
        two = 2 - self.power
        return 2 * (y**two / (one * two) - y * mean**one / one + mean**two / two)


class Poisson(PowerFamily):
    name = "poisson"
    links = (Log, Identity, Sqrt)
    canonical_link = Log
    power = 1.0

    def likelihood_constants(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return weight * (_saturated_count(y) - y)


class QuasiPoisson(Poisson):
    """Poisson's mean and estimates, with a variance that is any multiple of the mean."""

    name = "quasipoisson"
    has_free_scale = True

    def likelihood_constants(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """NaN for every row, because no distribution is assumed."""
        return np.full(len(y), np.nan)


class Gamma(PowerFamily):
    name = "gamma"
    links = (Inverse, Log, Identity)
    canonical_link = Inverse
    has_free_scale = True
    power = 2.0

    def likelihood_constants(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return -weight * np.log(y)

    def log_likelihood(self, deviance: float, constant: float, rows: int, weight: float) -> float:
        """The log-likelihood at a scale of the deviance over the total weight."""
        if deviance <= 0:
            return math.inf
        shape = weight / deviance
        return constant - weight / 2 + weight * (shape * math.log(shape) - shape - math.lgamma(shape))


class Tweedie(PowerFamily):
    name = "tweedie"
    links = (Log, Identity, Inverse, Sqrt)
    has_free_scale = True

    def __init__(self, link: Link, power: float) -> None:
        super().__init__(link)
        self.power = power

    def likelihood_constants(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """NaN for every row, because the density has no closed form."""
        return np.full(len(y), np.nan)


class NegativeBinomial(VarianceFamily):
    """A variance of mean + dispersion * mean^2."""

    name = "negative_binomial"
    links = (Log, Identity, Sqrt)

    def __init__(self, link: Link, dispersion: float) -> None:
        super().__init__(link)
        self.dispersion = dispersion

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 + self.dispersion * mean)

    def log_variance_slope(self, mean: np.ndarray) -> np.ndarray:
        return (1 + 2 * self.dispersion * mean) / self.variance(mean)

    def unit_deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        a = self.dispersion
        return 2 * (y * _log_ratio(y, mean) - (y + 1 / a) * np.log1p(a * (y - mean) / (1 + a * mean)))

    def likelihood_constants(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        size = 1 / self.dispersion
        log_gamma_ratio = special.gammaln(y + size) - special.gammaln(size)
        of_size = log_gamma_ratio + size * np.log(size) - (y + size) * np.log(y + size)
        return weight * (_saturated_count(y) + of_size)
