"""The contract between a model and the rest of estimation.

A model has one or more linear predictors. Its coefficients are one vector, which holds each predictor's intercept and
slopes in turn. They solve, for each predictor k, the sum over rows of ``score[k] * (1, instruments - origin)`` = 0.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..kernels.families.base import Family
from ..kernels.likelihood.observations import MIN_INFORMATION, Observations, total_deviance
from ..kernels.linear.predictor import LinearPredictor
from ..kernels.matrix.base import Matrix


class Ancillary(NamedTuple):
    """What some rows add for a last coefficient that belongs to no predictor, such as a dispersion."""

    score: float
    expected: float  # It shares no expected information with the predictor.
    observed: float
    with_predictor: np.ndarray  # Each row's observed information across it and the predictor.


class RowTerms(NamedTuple):
    """What some rows add to a model's equations at given coefficients. All of it includes the rows' weights."""

    deviance: float  # The objective, which the solution minimises. It is not finite where a mean is impossible.
    instruments: Matrix  # The model matrix itself, unless the model has instruments.
    score: np.ndarray  # (predictors, rows): minus half the deviance's slope in each predictor.
    expected: np.ndarray  # (predictors, predictors, rows): the expected information, above zero on its diagonal.
    observed: np.ndarray | None = None  # The observed information, where it differs.
    frequency: np.ndarray | None = None  # How many identical observations each row stands for.
    ancillary: Ancillary | None = None
    side: np.ndarray | None = None  # (scores, rows): those of other estimates, whose meat is summed alongside.

    @property
    def copies(self) -> np.ndarray | float:
        return 1.0 if self.frequency is None else np.maximum(self.frequency, 1.0)


class Equations(Protocol):
    """A model. It travels to the tasks, so it must pickle."""

    @property
    def origin(self) -> np.ndarray:
        """A point near the terms' means, at which the intercepts are taken."""

    def at(self, coef: np.ndarray, rows: Observations) -> RowTerms: ...


@dataclass(frozen=True)
class Likelihood:
    """The equations of a generalised linear model."""

    family: Family
    origin: np.ndarray

    def at(self, coef: np.ndarray, rows: Observations) -> RowTerms:
        found = self.family.derivatives(rows.y, rows.eta(LinearPredictor(self.origin, coef)))
        return RowTerms(
            deviance=total_deviance(rows, found),
            instruments=rows.x,
            score=rows.weighted(found.score)[None],
            expected=np.maximum(rows.weighted(found.expected), MIN_INFORMATION)[None, None],
            observed=None if self.family.is_canonical else rows.weighted(found.observed)[None, None],
            frequency=rows.frequency,
        )


@dataclass
class Sums:
    """The equations summed over some rows, which is all that a Newton step needs. Those of any rows add up."""

    deviance: float
    pearson: float
    gradient: np.ndarray
    expected: np.ndarray
    observed: np.ndarray | None = None  # None where it equals the expected information.

    @classmethod
    def of(cls, terms: RowTerms, origin: np.ndarray) -> Sums:
        x, score, expected, observed = terms.instruments, terms.score, terms.expected, terms.observed
        predictors = len(score)
        if not np.isfinite(terms.deviance):
            size = predictors * (1 + x.width) + bool(terms.ancillary)
            return cls(np.inf, 0.0, np.zeros(size), np.zeros((size, size)))
        # With the working residual as a last column, one product also gives the gradient.
        own = [x.gram(expected[k, k], np.append(origin, 0.0), score[k] / expected[k, k]) for k in range(predictors)]

        def information(j: int, k: int) -> np.ndarray:
            return own[k][:-1, :-1] if j == k else gram(expected, j, k)

        def gram(weights: np.ndarray, j: int, k: int) -> np.ndarray:
            are_unrelated = j != k and not weights[j, k].any()
            return np.zeros((1 + x.width, 1 + x.width)) if are_unrelated else x.gram(weights[j, k], origin)

        sums = cls(
            deviance=terms.deviance,
            pearson=float(sum(products[-1, -1] for products in own)),
            gradient=np.concatenate([products[:-1, -1] for products in own]),
            expected=in_blocks(predictors, information),
            observed=None if observed is None else in_blocks(predictors, functools.partial(gram, observed)),
        )
        return sums._bordered(terms.ancillary, x, origin) if terms.ancillary else sums

    def _bordered(self, ancillary: Ancillary, x: Matrix, origin: np.ndarray) -> Sums:
        expected, observed = np.pad(self.expected, (0, 1)), np.pad(self.curvature, (0, 1))
        across = ancillary.with_predictor
        observed[-1] = observed[:, -1] = [across.sum(), *x.column_moments(across, origin)[0], ancillary.observed]
        expected[-1, -1] = ancillary.expected
        return Sums(self.deviance, self.pearson, np.append(self.gradient, ancillary.score), expected, observed)

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            deviance=self.deviance + other.deviance,
            pearson=self.pearson + other.pearson,
            gradient=self.gradient + other.gradient,
            expected=self.expected + other.expected,
            observed=None if self.observed is None or other.observed is None else self.observed + other.observed,
        )

    def moved(self, step: np.ndarray) -> Sums:
        """The sums that their quadratic expansion has a step away."""
        change = self.curvature @ step
        deviance = self.deviance - step @ (2 * self.gradient - change)
        return replace(self, deviance=float(deviance), gradient=self.gradient - change)

    def among(self, places: np.ndarray) -> Sums:
        """The sums of these coefficients alone."""
        square = np.ix_(places, places)
        observed = None if self.observed is None else self.observed[square]
        return Sums(self.deviance, self.pearson, self.gradient[places], self.expected[square], observed)

    @property
    def curvature(self) -> np.ndarray:
        """The observed information."""
        return self.expected if self.observed is None else self.observed


def in_blocks(predictors: int, block: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """The symmetric matrix that has this symmetric block for each pair of predictors."""
    if predictors == 1:
        return block(0, 0)
    lower = [[block(j, k) for k in range(j + 1)] for j in range(predictors)]
    return np.block([[lower[max(j, k)][min(j, k)] for k in range(predictors)] for j in range(predictors)])
