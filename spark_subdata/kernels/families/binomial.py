"""A 0/1 response, or a share of as many trials as the row's weight."""

import numpy as np
from scipy import special

from .base import Derivatives, Family
from .links import Cloglog, Log, Logit, ProbabilityLink, Probit


class Binomial(Family):
    """A variance of mean * (1 - mean)."""

    name = "binomial"
    links = (Logit, Probit, Cloglog, Log)
    canonical_link = Logit
    link: ProbabilityLink

    def check_response(self, label: str, y: np.ndarray) -> None:
        self._refuse(label, y[(y < 0) | (y > 1)], "at least 0 and at most 1")

    def cannot_be_trials(self, y: np.ndarray, weight: np.ndarray) -> bool:
        return bool(np.isin(y, (0, 1)).all()) and not np.allclose(weight, np.round(weight))

    def interior_mean(self, mean: float, nudge: float) -> float:
        return 1 - nudge if mean >= 1 else super().interior_mean(mean, nudge)

    def starting_eta(self, y: np.ndarray, mean: float) -> np.ndarray:
        return np.full(len(y), self.eta(mean))

    def event_rate(self, mean: float) -> float:
        return min(mean, 1 - mean)

    def information_share(self, mean: float) -> float:
        return 4 * mean * (1 - mean)

    @np.errstate(all="ignore")
    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> Derivatives:
        if self.is_canonical:
            return _logistic_derivatives(y, eta)
        log_success, log_failure = self.link.log_probabilities(eta)
        log_slope = self.link.log_slope(eta)
        curvature = self.link.relative_curvature(eta)
        # The scores of one success and, but for its sign, of one failure.
        success = np.exp(log_slope - log_success)
        failure = np.exp(log_slope - log_failure)
        return Derivatives(
            deviance=-2 * (y * log_success + (1 - y) * log_failure + _entropy(y)),
            score=y * success - (1 - y) * failure,
            expected=success * failure,
            observed=y * success * (success - curvature) + (1 - y) * failure * (failure + curvature),
        )

    def likelihood_constants(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        mixed = np.flatnonzero((y > 0) & (y < 1))
        share = y[mixed]
        trials = weight[mixed]
        log_choices = -np.log1p(trials) - special.betaln(trials * share + 1, trials * (1 - share) + 1)
        constants = np.zeros(len(y))
        constants[mixed] = log_choices - trials * _entropy(share)
        return constants


def _has_shares(y: np.ndarray) -> bool:
    return bool(((y > 0) & (y < 1)).any())


def _entropy(y: np.ndarray) -> np.ndarray | float:
    return special.entr(y) + special.entr(1 - y) if _has_shares(y) else 0.0


def _logistic_derivatives(y: np.ndarray, eta: np.ndarray) -> Derivatives:
    """The logit link's, from the odds of the less likely outcome, so that neither probability rounds to 0."""
    # In place where it can be: fresh memory costs more than the arithmetic.
    odds = np.copysign(eta, -1.0)
    np.exp(odds, out=odds)
    larger = np.reciprocal(odds + 1)
    from_likelier = y - ~np.signbit(eta)
    deviance = from_likelier * eta
    np.subtract(np.log1p(odds), deviance, out=deviance)
    if _has_shares(y):
        deviance -= _entropy(y)
    deviance *= 2
    smaller = np.multiply(odds, larger, out=odds)
    information = np.multiply(smaller, larger, out=larger)
    score = np.add(from_likelier, np.copysign(smaller, eta, out=smaller), out=from_likelier)
    return Derivatives(deviance, score, information, information)
