"""Quantile regression's sandwich, whose bread is the residuals' density at the fit (Powell, 1991).

The density is that of the rows within a window about the fit. A window takes Hall and Sheather's share of the
residuals, for a sample of one over the row's leverage, so a rare level gets a wide one. It is scaled by the row's
spread, as a regression of the residuals' log sizes predicts it. Where the spreads differ widely, that regression is
repeated on the scaled residuals.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...design.encoding.rows import Rows
from ...engine.progress import purpose
from ...estimation.equations import RowTerms
from ...estimation.passes import OverDataset
from ...estimation.stacked import SharedTerms
from ...kernels.likelihood.observations import MIN_INFORMATION, Observations
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.predictor import LinearPredictor
from ...results.estimates import plain_gradients
from ...results.inference import DEFAULT_LEVEL, critical_value
from .solution import Problem

# Residuals are counted by their size over the mean loss, in so many bins to a doubling and over this range.
_BINS_PER_OCTAVE = 8
_OCTAVES = (-48, 16)
_BINS = _BINS_PER_OCTAVE * (_OCTAVES[1] - _OCTAVES[0])
# Windows are tabulated for so many sample sizes to a doubling. The shift keeps balanced designs off the edges.
_SIZES_PER_OCTAVE = 4
_SIZES = 48 * _SIZES_PER_OCTAVE
_SHIFT = 0.381966
# A window takes no more than this share of the rows on either side of the fit.
_MAX_SHARE_OF_A_SIDE = 0.8
# A row's spread is modelled on the log of its residual's size plus this share of the mean loss.
_LEAST_SIZE = 0.05
_MAX_LOG_SPREAD = 4.0  # In each round.
# Another round follows if a level, or this share of the rows, has its log spread moved by more than the second number.
_UNSETTLED = (0.01, 1.5)
_MAX_ROUNDS = 6


class Spread(NamedTuple):
    """Each row's spread about one quantile, as a unit times a factor from each round."""

    unit: float
    rounds: tuple[LinearPredictor, ...] = ()

    def at(self, rows: Observations) -> np.ndarray | float:
        logs = (np.clip(each.at(rows.x), -_MAX_LOG_SPREAD, _MAX_LOG_SPREAD) for each in self.rounds)
        return self.unit * np.exp(sum(logs))


class ResidualSurvey:
    """One pass over the residuals, with a line or a matrix for each quantile."""

    def __init__(self, problem: Problem, coef: np.ndarray, spreads: list[Spread], origin: np.ndarray) -> None:
        self._problem, self._coef, self._spreads, self._origin = problem, coef, spreads, origin
        quantiles, size = coef.shape
        self.sides = np.zeros((quantiles, 2, _BINS))  # The weights below the fit and above it, by the residual's size.
        self.log_sizes = np.zeros((quantiles, size))  # Their products with the terms, about ``origin``.
        # An observation of leverage h is like one of a sample of 1 / h. These Gram matrices are weighted by the log of
        # that size, and for the rows on the fit by its root.
        self.log_samples = np.zeros((size, size))
        self.ties = np.zeros((quantiles, size, size))
        self.tied = np.zeros(quantiles)  # The observations on the fit.

    @np.errstate(divide="ignore")
    def add(self, rows: Rows) -> None:
        problem, weight = self._problem, rows.prior_weights
        of_one = weight / np.maximum(rows.frequencies, 1) / problem.row_weight
        samples = 1 / np.clip(of_one * problem.leverages(rows), 1 / problem.observations, 1.0)
        self.log_samples += rows.x.gram(weight * np.log(samples), problem.origin)
        for k, (coef, spread) in enumerate(zip(self._coef, self._spreads)):
            residual = problem.residuals(coef, rows)
            sizes = np.abs(residual) / spread.at(rows)
            bins = np.clip(_BINS_PER_OCTAVE * (np.log2(sizes) - _OCTAVES[0]) + _SHIFT, 0, _BINS - 1).astype(np.intp)
            counts = np.bincount(bins + _BINS * (residual > 0), weight * (residual != 0), 2 * _BINS)
            self.sides[k] += counts.reshape(2, _BINS)
            # A row on the fit says nothing of its spread.
            logs = weight * np.log(np.where(residual == 0, 1.0, sizes) + _LEAST_SIZE)
            self.log_sizes[k] += np.append(logs.sum(), rows.x.column_moments(logs, self._origin)[0])
            if len(tied := np.flatnonzero((residual == 0) & (weight > 0))):
                self.ties[k] += rows.x.take(tied).gram(weight[tied] * np.sqrt(samples[tied]), problem.origin)
                self.tied[k] += rows.frequencies[tied].sum()

    def merge(self, other: ResidualSurvey) -> None:
        for name in ("sides", "log_sizes", "log_samples", "ties", "tied"):
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def of_terms(self, terms: SharedTerms) -> tuple[np.ndarray, np.ndarray]:
        """For each quantile and plain coefficient: its rows beyond the quantile, and its ties in standard errors."""
        loadings = plain_gradients(terms.origin, terms.basis) @ Cholesky(terms.gram, terms.kept).inverse()

        def along(products: np.ndarray) -> np.ndarray:
            return np.einsum("...jk,jk->...j", loadings @ products, loadings)

        qs = self._problem.qs[:, None]
        # The fit passes through one row for each term in any case.
        surplus = 1 - terms.kept.sum() / np.maximum(self.tied, terms.kept.sum())[:, None]
        with np.errstate(all="ignore"):
            beyond = np.exp(along(self.log_samples) / along(terms.gram)) * np.minimum(qs, 1 - qs)
            return beyond.ravel(), (surplus * along(self.ties) / along(terms.gram) / np.sqrt(qs * (1 - qs))).ravel()

    def next_spreads(self, terms: SharedTerms) -> list[Spread]:
        """The spreads with one more round. ``terms`` has an intercept."""
        factor, weight = Cholesky(terms.gram, terms.kept), terms.gram[0, 0]
        found = []
        for spread, log_sizes in zip(self._spreads, self.log_sizes):
            coef = factor.solve(log_sizes)
            mean = coef @ terms.gram[0] / weight
            variance = coef @ terms.gram @ coef / weight - mean**2
            # Rows of little spread crowd near the fit, so the pooled window is that of the harmonic mean spread.
            coef[0] += min(variance / 2, _MAX_LOG_SPREAD / 2) - mean
            found.append(spread._replace(rounds=(*spread.rounds, LinearPredictor(terms.origin, coef))))
        return found


@purpose("survey the residuals")
def survey_residuals(
    passes: OverDataset, problem: Problem, coef: np.ndarray, units: np.ndarray, terms: SharedTerms
) -> tuple[ResidualSurvey, list[Windows]]:
    """The last survey, and each quantile's windows. ``terms`` has an intercept, whether or not the model has."""
    spreads = list(map(Spread, units))
    for _ in range(_MAX_ROUNDS):
        survey = passes.scan(functools.partial(ResidualSurvey, problem, coef, spreads, terms.origin))
        spreads = survey.next_spreads(terms)
        if all(_has_settled(spread.rounds[-1], terms, passes.sample) for spread in spreads):
            break
    return survey, list(map(Windows.of, problem.qs, survey.sides, spreads))


def _has_settled(change: LinearPredictor, terms: SharedTerms, sample: Rows | None) -> bool:
    share, limit = _UNSETTLED
    of_rows = np.quantile(np.abs(change.at(sample.x)), 1 - share) if sample else 0.0
    return np.abs(change.coef[terms.is_indicator]).max(initial=of_rows) <= limit


@dataclass(frozen=True)
class Windows:
    """For each tabulated sample size: how far a window reaches below and above the fit, and its kernel's height."""

    reaches: np.ndarray
    heights: np.ndarray
    spread: Spread

    @classmethod
    def of(cls, q: float, sides: np.ndarray, spread: Spread) -> Windows:
        z = special.ndtri(q)
        normal_density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        sizes = 2 ** (np.arange(_SIZES) / _SIZES_PER_OCTAVE)
        shares = np.cbrt(1.5 * (critical_value(DEFAULT_LEVEL, None) * normal_density) ** 2 / (2 * z**2 + 1) / sizes)
        shares = np.minimum(shares, _MAX_SHARE_OF_A_SIDE * min(q, 1 - q))
        edges = 2 ** (_OCTAVES[0] + (np.arange(_BINS + 1) - _SHIFT) / _BINS_PER_OCTAVE)
        reaches = np.full((2, _SIZES), edges[0])
        for reach, side in zip(reaches, sides):
            if side.any():
                within = np.minimum(shares * sides.sum(), _MAX_SHARE_OF_A_SIDE * side.sum())
                reach[:] = np.interp(within, np.append(0, side.cumsum()), edges)
        # A wide window understates the density. This makes up for that exactly where the residuals are normal.
        widening = (special.ndtri(q + shares) - special.ndtri(q - shares)) * normal_density / (2 * shares)
        return cls(reaches, widening / reaches.sum(axis=0), spread)

    def density(self, rows: Observations, residual: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Each row's part in the estimate. ``sizes`` are places in the tables."""
        spread = self.spread.at(rows)
        below, above = self.reaches.take(sizes, axis=1) * spread
        return ((residual >= -below) & (residual <= above)) * self.heights.take(sizes) / spread


@dataclass(frozen=True)
class QuantileEquations:
    """The scores and their slope, in each quantile's own unit. The expected information is that of least squares."""

    problem: Problem
    units: np.ndarray
    windows: list[Windows]
    observation_weight: float  # The mean, over the weight of a row.

    @property
    def origin(self) -> np.ndarray:
        return self.problem.origin

    @np.errstate(divide="ignore")
    def at(self, coef: np.ndarray, rows: Observations) -> RowTerms:
        assert isinstance(rows, Rows)
        problem, weight, count = self.problem, rows.prior_weights, len(self.units)
        log_sizes = -np.log2(problem.leverages(rows) * self.observation_weight)
        sizes = np.clip(_SIZES_PER_OCTAVE * log_sizes + _SHIFT, 0, _SIZES - 1).astype(np.intp)
        score = np.empty((count, len(rows)))
        expected, observed = np.zeros((2, count, count, len(rows)))
        for k, (q, own, unit) in enumerate(zip(problem.qs, coef.reshape(count, -1), self.units)):
            residual = problem.residuals(own, rows)
            # A row on the fit is as likely to belong above it as below.
            score[k] = unit * weight * (q - (1 - np.sign(residual)) / 2)
            expected[k, k] = np.maximum(weight, MIN_INFORMATION)
            observed[k, k] = unit * weight * self.windows[k].density(rows, residual, sizes)
        return RowTerms(0.0, rows.x, score, expected, observed, rows.frequency)
