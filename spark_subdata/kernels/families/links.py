"""Links: how the mean follows from the linear predictor, ``eta``."""

import abc
import math
from typing import ClassVar

import numpy as np
from scipy import special

# The log link's mean stays above this, so that powers of it are finite.
_MIN_MEAN = 1e-150
# Offsets are cut here before they are exponentiated.
_MAX_LOG_EXPOSURE = 500
# Beyond this the odds would overflow.
_MAX_LOG_ODDS = 700
# Below this, the cloglog link's mean is exp(eta) to all digits.
_CLOGLOG_TAIL = -30


class Link(abc.ABC):
    name: ClassVar[str]
    # Whether eta is a power of the mean, and so changes with the response's units.
    has_units: ClassVar[bool] = False
    # Whether the mean turns or leaps where eta passes zero.
    turns_at_zero: ClassVar[bool] = False

    @abc.abstractmethod
    def eta(self, mean: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def log_slope(self, eta: np.ndarray) -> np.ndarray:
        """log |mean'|."""

    @abc.abstractmethod
    def relative_curvature(self, eta: np.ndarray) -> np.ndarray:
        """mean'' / mean'."""

    def mean_and_slope(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.mean(eta), np.exp(self.log_slope(eta))

    def offset_total(self, offset: np.ndarray, weight: np.ndarray) -> float:
        """The sum over rows that ``null_intercept`` needs of the offsets."""
        return float(weight @ offset)

    def null_intercept(self, mean: float, offset_total: float, weight: float) -> float:
        """The intercept of the model without slopes: exact without an offset, else close."""
        return float(self.eta(np.asarray(mean))) - offset_total / weight


class ProbabilityLink(Link):
    """A link that the binomial family takes."""

    @abc.abstractmethod
    def log_probabilities(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log(mean) and log(1 - mean), which stay exact where the mean rounds to 0 or 1."""


class Identity(Link):
    name = "identity"
    has_units = True

    def eta(self, mean: np.ndarray) -> np.ndarray:
        return np.positive(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.positive(eta)

    def log_slope(self, eta: np.ndarray) -> np.ndarray:
        return np.zeros_like(eta)

    def relative_curvature(self, eta: np.ndarray) -> np.ndarray:
        return np.zeros_like(eta)


class Inverse(Link):
    name = "inverse"
    has_units = True
    turns_at_zero = True

    def eta(self, mean: np.ndarray) -> np.ndarray:
        return np.reciprocal(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.reciprocal(eta)

    def log_slope(self, eta: np.ndarray) -> np.ndarray:
        return -2 * np.log(np.abs(eta))

    def relative_curvature(self, eta: np.ndarray) -> np.ndarray:
        return -2 / eta

    def mean_and_slope(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.mean(eta), -np.exp(self.log_slope(eta))


class Sqrt(Link):
    name = "sqrt"
    has_units = True
    turns_at_zero = True

    def eta(self, mean: np.ndarray) -> np.ndarray:
        return np.sqrt(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.square(eta)

    def log_slope(self, eta: np.ndarray) -> np.ndarray:
        return np.log(2 * eta)

    def relative_curvature(self, eta: np.ndarray) -> np.ndarray:
        return np.reciprocal(eta)


class Log(ProbabilityLink):
    name = "log"

    def eta(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def log_slope(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def relative_curvature(self, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def mean_and_slope(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.maximum(self.mean(eta), _MIN_MEAN)
        return mean, mean

    def log_probabilities(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return eta, np.log(-np.expm1(eta))

    def offset_total(self, offset: np.ndarray, weight: np.ndarray) -> float:
        """The exposure."""
        return float(weight @ np.exp(np.minimum(offset, _MAX_LOG_EXPOSURE)))

    def null_intercept(self, mean: float, offset_total: float, weight: float) -> float:
        return float(np.log(mean * weight / offset_total))


class Logit(ProbabilityLink):
    name = "logit"

    def eta(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def log_slope(self, eta: np.ndarray) -> np.ndarray:
        return eta - 2 * np.logaddexp(0, eta)

    def relative_curvature(self, eta: np.ndarray) -> np.ndarray:
        return -np.tanh(eta / 2)

    def mean_and_slope(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        odds = np.exp(np.clip(eta, -_MAX_LOG_ODDS, _MAX_LOG_ODDS))
        complement = 1 / (1 + odds)
        mean = odds * complement
        return mean, mean * complement

    def log_probabilities(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return special.log_expit(eta), special.log_expit(-eta)


class Probit(ProbabilityLink):
    name = "probit"

    def eta(self, mean: np.ndarray) -> np.ndarray:
        return special.ndtri(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.ndtr(eta)

    def log_slope(self, eta: np.ndarray) -> np.ndarray:
        return -(eta**2 + math.log(2 * math.pi)) / 2

    def relative_curvature(self, eta: np.ndarray) -> np.ndarray:
        return -eta

    def log_probabilities(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return special.log_ndtr(eta), special.log_ndtr(-eta)


class Cloglog(ProbabilityLink):
    name = "cloglog"

    def eta(self, mean: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-mean))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(eta))

    def log_slope(self, eta: np.ndarray) -> np.ndarray:
        return eta - np.exp(eta)

    def relative_curvature(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(eta)

    def log_probabilities(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(eta < _CLOGLOG_TAIL, eta, np.log(self.mean(eta))), -np.exp(eta)
