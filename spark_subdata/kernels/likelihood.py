"""The sums over rows that a maximum-likelihood fit rests on. Each adds to its like."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .families.base import Derivatives, Family
from .linear.predictor import LinearPredictor
from .observations import Observations
from .sandwich import Meat, RowScores, Sandwich

# Information is kept above zero, so that a score can be divided by it.
MIN_INFORMATION = 1e-200
# In an expansion every row keeps this share of the mean information, so that its moments also tell which
# columns are collinear.
_INFORMATION_FLOOR = 1e-6


@dataclass
class Totals:
    """Sums that do not depend on the coefficients."""

    rows: int = 0  # The observations with positive weight.
    weight: float = 0.0
    response: float = 0.0
    offset: float = 0.0  # As the link sums it.
    likelihood_constant: float = 0.0

    @classmethod
    def of(cls, family: Family, rows: Observations) -> Totals:
        if rows.weight is None and rows.offset is None and family.is_linear:  # Where these sums would show.
            return cls(len(rows), float(len(rows)), float(rows.y.sum()))
        weight = rows.prior_weights
        if rows.frequency is None:
            count = np.count_nonzero(weight)
            constant = family.likelihood_constants(rows.y, weight).sum()
        else:
            count = rows.frequency[weight > 0].sum()
            constant = rows.frequency @ family.likelihood_constants(rows.y, weight / np.maximum(rows.frequency, 1))
        return cls(
            rows=int(count),
            weight=float(weight.sum()),
            response=float(weight @ rows.y),
            offset=family.link.offset_total(rows.offsets, weight),
            likelihood_constant=float(constant),
        )

    def __add__(self, other: Totals) -> Totals:
        return Totals(*map(operator.add, vars(self).values(), vars(other).values()))

    @property
    def mean(self) -> float:
        return self.response / self.weight

    def interior_mean(self, family: Family) -> float:
        """The mean response, moved half a row inside the family's range where it lies on the edge."""
        return family.interior_mean(self.mean, nudge=0.5 / (self.rows + 1))

    @np.errstate(all="ignore")
    def null_intercept(self, family: Family) -> float:
        """The intercept of the model without slopes: exact without an offset, else close."""
        return family.link.null_intercept(self.interior_mean(family), self.offset, self.weight)


@dataclass
class LikelihoodSums:
    """What a Newton step needs, about the predictor's origin and with the intercept first."""

    deviance: float
    pearson: float
    gradient: np.ndarray
    expected: np.ndarray
    observed: np.ndarray | None = None  # None where it equals the expected information.
    meat: Meat | None = None

    @classmethod
    def of(
        cls, family: Family, predictor: LinearPredictor, rows: Observations, sandwich: Sandwich | None
    ) -> LikelihoodSums:
        found = family.derivatives(rows.y, rows.eta(predictor))
        deviance = total_deviance(rows, found)
        if not np.isfinite(deviance):
            size = len(predictor.coef)
            return cls(np.inf, 0.0, np.zeros(size), np.zeros((size, size)))
        information = np.maximum(rows.weighted(found.expected), MIN_INFORMATION)
        score = rows.weighted(found.score)
        # With the working residual as a last column, one product also gives the gradient.
        products = rows.x.gram(information, np.append(predictor.origin, 0.0), score / information)
        scores = RowScores(score, information, information, rows.frequency)
        return cls(
            deviance=deviance,
            pearson=float(products[-1, -1]),
            gradient=products[:-1, -1],
            expected=products[:-1, :-1],
            observed=None if family.is_canonical else rows.x.gram(rows.weighted(found.observed), predictor.origin),
            meat=sandwich.meat(rows.x, scores) if sandwich else None,
        )

    def __add__(self, other: LikelihoodSums) -> LikelihoodSums:
        return LikelihoodSums(
            deviance=self.deviance + other.deviance,
            pearson=self.pearson + other.pearson,
            gradient=self.gradient + other.gradient,
            expected=self.expected + other.expected,
            observed=None if self.observed is None or other.observed is None else self.observed + other.observed,
            meat=self.meat.plus(other.meat) if self.meat and other.meat else None,
        )

    def moved(self, step: np.ndarray) -> LikelihoodSums:
        """Those of their quadratic expansion, a step away."""
        change = self.curvature @ step
        deviance = self.deviance - step @ (2 * self.gradient - change)
        return replace(self, deviance=float(deviance), gradient=self.gradient - change)

    def leading(self, size: int) -> LikelihoodSums:
        """For the first coefficients alone, without the meat."""
        observed = None if self.observed is None else self.observed[:size, :size]
        return LikelihoodSums(self.deviance, self.pearson, self.gradient[:size], self.expected[:size, :size], observed)

    @property
    def curvature(self) -> np.ndarray:
        """The observed information."""
        return self.expected if self.observed is None else self.observed


@np.errstate(all="ignore")
def total_deviance(rows: Observations, found: Derivatives) -> float:
    """It is not finite if any row with weight has an impossible mean."""
    return float(rows.weighted(found.deviance).sum())


class Expansion(NamedTuple):
    """The working response, less the offset, and the weights whose least squares is a scoring step."""

    response: np.ndarray
    weight: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def at(cls, rows: Observations, eta: np.ndarray, found: Derivatives) -> Expansion:
        usable = found.expected
        if not np.isfinite(usable.sum()):
            usable = np.where(np.isfinite(usable), usable, 0.0)
        information = np.maximum(usable, _INFORMATION_FLOOR * usable.mean() + MIN_INFORMATION)
        response = rows.less_offset(eta) + found.score / information
        if not np.isfinite(response.sum()):
            response = np.nan_to_num(response)
        return cls(response, rows.weighted(information))
