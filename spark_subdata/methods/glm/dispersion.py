"""The negative binomial whose dispersion is estimated, by maximum likelihood together with the coefficients.

The two share no expected information, so the coefficients' errors are those at the estimated dispersion, as in MASS.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...doubts import Doubt, UsageWarning
from ...engine.progress import purpose
from ...errors import SubdataError
from ...estimation.covariance import CovarianceType
from ...estimation.equations import Ancillary, Likelihood, RowTerms
from ...estimation.likelihood import LikelihoodFit, newton_fit, no_possible_mean
from ...estimation.newton import Ending, StartingPoint
from ...estimation.passes import OverDataset
from ...estimation.plan import plan_thin_levels, record_plan
from ...estimation.solving import Solver, null_deviance
from ...kernels.families.base import Family
from ...kernels.families.links import Link
from ...kernels.families.positive import NegativeBinomial
from ...kernels.likelihood.dispersion import in_dispersion
from ...kernels.likelihood.observations import Observations
from ...kernels.linear.predictor import LinearPredictor

# At a rough start, counts whose excess variance is so many standard errors need no exact Poisson fit to show it.
_CLEAR_EXCESS = 6.0
_MAX_FIRST_DISPERSION = 10.0
_NOT_OVERDISPERSED = Doubt(
    UsageWarning,
    "The counts vary no more than a Poisson model's, so the dispersion is 0 and this is the Poisson fit. "
    "If they vary less, family='quasipoisson' has smaller errors.",
)


@dataclass(frozen=True)
class _JointLikelihood:
    """The last coefficient is the log of the dispersion."""

    link: Link
    origin: np.ndarray

    @np.errstate(all="ignore")
    def at(self, coef: np.ndarray, rows: Observations) -> RowTerms:
        dispersion = np.exp(coef[-1])
        terms = Likelihood(NegativeBinomial(self.link, dispersion), self.origin).at(coef[:-1], rows)
        mean, slope = self.link.mean_and_slope(rows.eta(LinearPredictor(self.origin, coef[:-1])))
        found = in_dispersion(rows.y, mean, dispersion)
        # The expected information has no closed form. This is near enough to guide a step.
        expected = (dispersion * mean / (1 + dispersion * mean)) ** 2 / 2
        score, expected, observed = (rows.weighted(each).sum() for each in (found.score, expected, found.observed))
        ancillary = Ancillary(score, expected, observed, rows.weighted(found.with_mean * slope))
        deviance = -2 * rows.weighted(found.log_likelihood).sum() if np.isfinite(terms.deviance) else np.inf
        return terms._replace(deviance=float(deviance), ancillary=ancillary)


@dataclass
class _Excess:
    """How far the squared residuals exceed the Poisson variance, which is the score of a dispersion of 0."""

    family: Family
    predictor: LinearPredictor
    # The excess, the squared means, and the excess's variance as the rows have it.
    sums: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @np.errstate(all="ignore")
    def add(self, rows: Observations) -> None:
        if len(fractions := rows.y[(rows.y % 1 != 0) & (rows.prior_weights > 0)]):
            raise SubdataError(
                f"The response holds {fractions[0]:g}, but a dispersion is estimated from whole counts. "
                "Pass dispersion=, or take family='quasipoisson'."
            )
        mean = self.family.mean(rows.eta(self.predictor))
        excess, squares = rows.weighted((rows.y - mean) ** 2 - rows.y), rows.weighted(mean**2)
        self.sums += excess.sum(), squares.sum(), excess @ (excess / np.maximum(rows.frequencies, 1))

    def merge(self, other: _Excess) -> None:
        self.sums += other.sums

    @classmethod
    @purpose("compare the counts' variance with the Poisson's")
    def at(cls, passes: OverDataset, family: Family, predictor: LinearPredictor) -> tuple[float, float]:
        """The dispersion by the method of moments, and its distance from zero in standard errors."""
        excess, squares, variance = passes.scan(functools.partial(cls, family, predictor)).sums
        with np.errstate(all="ignore"):
            return excess / squares, excess / np.sqrt(variance)


@dataclass
class EstimatedDispersion:
    fit: LikelihoodFit
    std_error: float = math.nan  # Under the model.
    doubts: list[Doubt] = field(default_factory=list)


def fit_with_dispersion(passes: OverDataset, poisson: Family, cov_type: CovarianceType) -> EstimatedDispersion:
    """``passes`` has the first sums of the Poisson model with the same link."""
    record_plan("The dispersion takes its steps together with the coefficients.")
    first = passes.first
    start: StartingPoint = first.starting_point(priority=passes.priority)
    guess, distance = _Excess.at(passes, poisson, LinearPredictor(start.origin, start.coef))
    if not distance > _CLEAR_EXCESS:
        fit = newton_fit(passes, poisson, first, start, cov_type)
        start = replace(start, coef=fit.optimum.coef)
        guess, _ = _Excess.at(passes, poisson, fit.optimum.predictor)
        if not guess > 0:
            return EstimatedDispersion(fit, doubts=[_NOT_OVERDISPERSED])

    jointly = start.with_ancillary(math.log(min(guess, _MAX_FIRST_DISPERSION)))
    solver = Solver(passes, _JointLikelihood(poisson.link, start.origin), jointly)
    joint, _ = solver.solve(plan_thin_levels(passes, first.outcomes.counts, start.kept))
    if joint is None:
        raise no_possible_mean(poisson)
    family = NegativeBinomial(poisson.link, math.exp(joint.coef[-1]))
    at_maximum = replace(start, coef=joint.coef[:-1], information=joint.sums.expected[:-1, :-1])
    fit = newton_fit(passes, family, first, at_maximum, cov_type)
    if math.isnan(fit.null_deviance):  # With an offset, that needs more steps than the fit took.
        fit.null_deviance = null_deviance(passes, family, start.null_coef[0], first.has_intercept)
    fit.totals = replace(fit.totals, likelihood_constant=(fit.optimum.deviance - joint.deviance) / 2)
    if not (joint.ending.converged or joint.ending.separated):
        fit.optimum.ending = Ending(False, False, np.ones(len(start.coef), bool))
    information = joint.sums.curvature[-1, -1]
    return EstimatedDispersion(fit, family.dispersion / math.sqrt(information) if information > 0 else math.nan)
