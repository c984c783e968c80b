"""Response distributions and links: each row's deviance and its derivatives in the linear predictor."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...errors import SubdataError, check_choice, check_number
from ..jit import kernel, plain

Curve = Callable[[np.ndarray], np.ndarray]


class Link(NamedTuple):
    of_mean: Curve
    mean: Curve
    # The log of mean', and mean'' over mean'. Only the inverse link decreases.
    log_slope: Curve
    bend: Curve


LINKS = {
    "identity": Link(np.positive, np.positive, np.zeros_like, np.zeros_like),
    "log": Link(np.log, np.exp, np.positive, np.ones_like),
    "inverse": Link(np.reciprocal, np.reciprocal, lambda eta: -2 * np.log(np.abs(eta)), lambda eta: -2 / eta),
    "sqrt": Link(np.sqrt, np.square, lambda eta: np.log(2 * eta), np.reciprocal),
    "logit": Link(
        special.logit, special.expit, lambda eta: eta - 2 * np.logaddexp(0, eta), lambda eta: -np.tanh(eta / 2)
    ),
    "probit": Link(special.ndtri, special.ndtr, lambda eta: -(eta**2 + math.log(2 * math.pi)) / 2, np.negative),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: eta - np.exp(eta),
        lambda eta: -np.expm1(eta),
    ),
}
# log(mean) and log(1 - mean), which stay exact where the mean rounds to 0 or 1.
_LOG_CHANCES: dict[str, tuple[Curve, Curve]] = {
    "probit": (special.log_ndtr, lambda eta: special.log_ndtr(-eta)),
    "cloglog": (lambda eta: np.where(eta < -30, eta, np.log(-np.expm1(-np.exp(eta)))), lambda eta: -np.exp(eta)),
    "log": (np.positive, lambda eta: np.log(-np.expm1(eta))),
}
# Each family's links. The first is the default, as in R.
FAMILY_LINKS = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "log"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity"),
    "tweedie": ("log", "identity", "inverse", "sqrt"),
    "negative_binomial": ("log", "identity", "sqrt"),
}
_POWERS = {"gaussian": 0.0, "poisson": 1.0, "gamma": 2.0}


class Derivatives(NamedTuple):
    """Per row, at unit weight and dispersion. Where the mean is impossible the deviance is not finite."""

    deviance: np.ndarray
    score: np.ndarray
    expected: np.ndarray  # Information.
    observed: np.ndarray


@dataclass(frozen=True)
class Family:
    """The variance is mean^power, mean(1 - mean), or mean + dispersion * mean^2."""

    name: str
    link: str
    power: float = 0.0
    dispersion: float = 0.0

    @classmethod
    def of(
        cls, name: str, link: str | None = None, power: float | None = None, dispersion: float | None = None
    ) -> Family:
        name = name.replace("-", "_") if isinstance(name, str) else name
        check_choice("family", name, FAMILY_LINKS)
        link = FAMILY_LINKS[name][0] if link is None else link
        check_choice(f"The {name} family's link", link, FAMILY_LINKS[name])
        if power is not None and name != "tweedie":
            raise SubdataError("power= belongs to the tweedie family. Leave it out.")
        if (dispersion is None) == (name == "negative_binomial"):
            raise SubdataError("The negative_binomial family, and no other, takes dispersion=: a in mean + a * mean^2.")
        if name == "tweedie":
            return cls(name, link, check_number("power", 1.5 if power is None else power, 1, ends="[)"))
        given = 0.0 if dispersion is None else check_number("dispersion", dispersion, 0)
        return cls(name, link, _POWERS.get(name, 0.0), given)

    @property
    def is_linear(self) -> bool:
        return (self.name, self.link) == ("gaussian", "identity")

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected."""
        return self.name not in ("tweedie", "negative_binomial") and self.link == FAMILY_LINKS[self.name][0]

    @property
    def has_free_scale(self) -> bool:
        return self.name in ("gaussian", "gamma", "tweedie")

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return LINKS[self.link].mean(eta)

    def predictor(self, mean: np.ndarray | float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return LINKS[self.link].of_mean(np.asarray(mean, float))

    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> Derivatives:
        with np.errstate(all="ignore"):
            if self.link == "logit":
                return _logistic(y, eta)
            return self._binomial(y, eta) if self.name == "binomial" else self._from_variance(y, eta)

    def _binomial(self, y: np.ndarray, eta: np.ndarray) -> Derivatives:
        link, (log_yes, log_no) = LINKS[self.link], (curve(eta) for curve in _LOG_CHANCES[self.link])
        log_slope, bend = link.log_slope(eta), link.bend(eta)
        yes, no = np.exp(log_slope - log_yes), np.exp(log_slope - log_no)
        return Derivatives(
            -2 * (y * log_yes + (1 - y) * log_no + _entropy(y)),
            y * yes - (1 - y) * no,
            yes * no,
            y * yes * (yes - bend) + (1 - y) * no * (no + bend),
        )

    def _from_variance(self, y: np.ndarray, eta: np.ndarray) -> Derivatives:
        link = LINKS[self.link]
        mean = np.maximum(link.mean(eta), 1e-150) if self.link == "log" else link.mean(eta)
        slope = mean if self.link == "log" else np.exp(link.log_slope(eta)) * (-1 if self.link == "inverse" else 1)
        if self.name == "negative_binomial":
            variance = mean * (1 + self.dispersion * mean)
            variance_bend = (1 + 2 * self.dispersion * mean) / variance
        else:
            variance, variance_bend = mean**self.power, self.power / mean if self.power else np.zeros_like(mean)
        score, expected = (y - mean) * (slope / variance), slope * (slope / variance)
        observed = expected if self.is_canonical else expected - score * (link.bend(eta) - variance_bend * slope)
        deviance = self._deviance(y, mean)
        if self.name != "gaussian":
            deviance = np.where((mean > 0) & np.isfinite(slope), deviance, np.nan)
        return Derivatives(deviance, score, expected, observed)

    def _deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        if self.name == "gaussian":
            return (y - mean) ** 2
        log_ratio = np.log(np.where(y > 0, y, 1.0) / mean)
        if self.name == "negative_binomial":
            a = self.dispersion
            return 2 * (y * log_ratio - (y + 1 / a) * np.log1p(a * (y - mean) / (1 + a * mean)))
        if self.power == 1:
            return 2 * (y * log_ratio - (y - mean))
        if self.power == 2:
            return 2 * (y / mean - 1 - log_ratio)
        one, two = 1 - self.power, 2 - self.power
        return 2 * (y**two / (one * two) - y * mean**one / one + mean**two / two)

    def likelihood_constant(self, y: np.ndarray, weight: np.ndarray) -> float:
        """The part of the log-likelihood that the fit does not change, summed over rows."""
        if self.name == "gaussian":
            return float(np.log(weight[weight > 0]).sum() / 2)
        if self.name == "gamma":
            return -float(weight @ np.log(y))
        if self.name == "binomial":
            mixed = (y > 0) & (y < 1)  # A weight is a number of trials.
            share, trials = y[mixed], weight[mixed]
            ways = -np.log1p(trials) - special.betaln(trials * share + 1, trials * (1 - share) + 1)
            return float(np.sum(ways - trials * _entropy(share)))
        if self.name == "tweedie":
            return math.nan
        saturated = special.xlogy(y, y) - special.gammaln(y + 1)
        if self.name == "poisson":
            return float(weight @ (saturated - y))
        size = 1 / self.dispersion
        rest = special.gammaln(y + size) - special.gammaln(size) + size * np.log(size) - (y + size) * np.log(y + size)
        return float(weight @ (saturated + rest))

    def log_likelihood(self, deviance: float, constant: float, rows: int, weight: float) -> float:
        """With R's choices of scale: deviance over rows (Gaussian), or over total weight (gamma)."""
        if not self.has_free_scale:
            return constant - deviance / 2
        if deviance <= 0:
            return math.inf
        if self.name == "gaussian":
            return constant - rows / 2 * (math.log(2 * math.pi * deviance / rows) + 1)
        shape = weight / deviance
        return constant - weight / 2 + weight * (shape * math.log(shape) - shape - math.lgamma(shape))


def _entropy(y: np.ndarray) -> np.ndarray | float:
    return special.entr(y) + special.entr(1 - y) if (y * (1 - y)).any() else 0.0


def _logistic(y: np.ndarray, eta: np.ndarray) -> Derivatives:
    y = np.broadcast_to(y, eta.shape)
    deviance, score, information = _logistic_rows(plain(y).ravel(), plain(eta).ravel()).reshape(3, *eta.shape)
    return Derivatives(deviance, score, information, information)


@kernel
def _logistic_rows(y: np.ndarray, eta: np.ndarray) -> np.ndarray:
    out = np.empty((3, len(y)))
    for i in range(len(y)):
        small = math.exp(-abs(eta[i]))
        larger = 1 / (1 + small)
        smaller, log_larger = small * larger, math.log(larger) if small > 1e-8 else -small
        out[0, i] = 2 * (max(eta[i], 0.0) - y[i] * eta[i] - log_larger)
        if 0 < y[i] < 1:
            out[0, i] += 2 * (y[i] * math.log(y[i]) + (1 - y[i]) * math.log(1 - y[i]))
        out[1, i] = (y[i] - 1) + smaller if eta[i] > 0 else y[i] - smaller
        out[2, i] = smaller * larger
    return out
