"""What every response distribution offers."""

import abc
from typing import ClassVar, NamedTuple

import numpy as np

from ...errors import SubdataError
from .links import Link


class Derivatives(NamedTuple):
    """Per row, at unit weight and scale: the deviance, and the log-likelihood's score and information in ``eta``.

    Where the mean is impossible the deviance is not finite.
    """

    deviance: np.ndarray
    score: np.ndarray
    expected: np.ndarray
    observed: np.ndarray


class Family(abc.ABC):
    """A distribution with its link. The defaults here suit a response that is at least zero."""

    name: ClassVar[str]
    # The links that it takes. The first is the default, as in R.
    links: ClassVar[tuple[type[Link], ...]]
    canonical_link: ClassVar[type[Link] | None] = None
    # Whether the variance has a factor that is estimated from the residuals.
    has_free_scale: ClassVar[bool] = False
    # Whether all rows' Pearson residuals have one distribution, whatever their means.
    has_identical_errors: ClassVar[bool] = False
    # The parameters of the families that have one.
    power = 0.0
    dispersion = 0.0

    def __init__(self, link: Link) -> None:
        self.link = link

    @property
    def link_name(self) -> str:
        return self.link.name

    @property
    def is_linear(self) -> bool:
        """Whether the fit is least squares."""
        return False

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected."""
        return type(self.link) is self.canonical_link

    @np.errstate(all="ignore")
    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.link.mean(eta)

    @np.errstate(all="ignore")
    def eta(self, mean: np.ndarray | float) -> np.ndarray:
        return self.link.eta(np.asarray(mean, float))

    def check_response(self, label: str, y: np.ndarray) -> None:
        """Refuse a response outside the family's range."""
        self._refuse(label, y[y < 0], "at least 0")

    def _refuse(self, label: str, outside: np.ndarray, allowed: str) -> None:
        if len(outside):
            raise SubdataError(
                f"The response {label!r} holds {outside[0]:g}, but the {self.name} family needs values "
                f"{allowed}. Recode it or choose another family."
            )

    def cannot_be_trials(self, y: np.ndarray, weight: np.ndarray) -> bool:
        """Whether the family takes a weight for a number of trials, and these cannot be."""
        return False

    def interior_mean(self, mean: float, nudge: float) -> float:
        """The mean, moved inside the family's range by ``nudge`` where it lies on the edge."""
        return nudge if mean <= 0 else mean

    def starting_eta(self, y: np.ndarray, mean: float) -> np.ndarray:
        """The linear predictor at which to expand each row's likelihood before there is any estimate."""
        return self.eta((np.maximum(y, 0) + abs(mean)) / 2)

    def event_rate(self, mean: float) -> float:
        """The events per row, up to one. Of two outcomes, the rarer is the event."""
        return min(mean, 1.0)

    def information_share(self, mean: float) -> float:
        """How much a row tells, beside one whose outcome is not rare."""
        return min(1.0, 4 * mean)

    @abc.abstractmethod
    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> Derivatives: ...

    @abc.abstractmethod
    def likelihood_constants(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The part of each row's log-likelihood that the fit does not change."""

    def log_likelihood(self, deviance: float, constant: float, rows: int, weight: float) -> float:
        """The log-likelihood, from the deviance and the summed ``likelihood_constants``. Any free scale is R's."""
        return constant - deviance / 2


class VarianceFamily(Family):
    """A family whose derivatives follow from its variance function and unit deviance."""

    @abc.abstractmethod
    def variance(self, mean: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def log_variance_slope(self, mean: np.ndarray) -> np.ndarray:
        """variance' / variance."""

    @abc.abstractmethod
    def unit_deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray: ...

    def _where_possible(self, deviance: np.ndarray, mean: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return np.where((mean > 0) & np.isfinite(slope), deviance, np.nan)

    @np.errstate(all="ignore")
    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> Derivatives:
        mean, slope = self.link.mean_and_slope(eta)
        slope_per_variance = slope / self.variance(mean)
        score = (y - mean) * slope_per_variance
        expected = slope * slope_per_variance
        observed = expected
        if not self.is_canonical:
            observed = expected - score * (self.link.relative_curvature(eta) - self.log_variance_slope(mean) * slope)
        deviance = self._where_possible(self.unit_deviance(y, mean), mean, slope)
        return Derivatives(deviance, score, expected, observed)
