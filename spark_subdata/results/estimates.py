"""Coefficients with their covariance."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..kernels.linear.predictor import LinearPredictor
from .satterthwaite import Satterthwaite

_ALIAS_MIXES = 3
_ALIAS_ROUNDING = 1e-6


@dataclass
class Aliasing:
    """What the rows cannot tell apart, because some terms are collinear."""

    # Random mixes of the changes in the coefficients that move no fitted value. A few stand for all.
    directions: np.ndarray
    scales: np.ndarray  # Each column's typical size.

    @classmethod
    def of(cls, null_vectors: np.ndarray, squares: np.ndarray) -> Aliasing:
        scales = np.sqrt(np.where(squares > 0, squares / (squares[0] or squares.max() or 1.0), 1.0))
        units = null_vectors / np.abs(null_vectors * scales).max(axis=1, keepdims=True)
        return cls(np.random.default_rng(0).standard_normal((_ALIAS_MIXES, len(units))) @ units, scales)

    def affects(self, gradients: np.ndarray) -> np.ndarray:
        """Flag the contrasts that depend on which of the collinear terms was dropped."""
        changes = np.abs(gradients @ self.directions.T).max(axis=1)
        return changes > _ALIAS_ROUNDING * np.abs(gradients / self.scales).max(axis=1)


@dataclass
class Estimates:
    """The predictor ``coef[0] + (x - origin) @ coef[1:]``, with the covariance of ``coef``.

    Held about an origin near the data, because about zero the variance of a prediction is a small
    difference of huge numbers. NaN marks a term that could not be estimated. Only the ``covered``
    entries of ``coef`` have rows in ``cov``. The *plain* coefficients are those that a table shows.
    """

    origin: np.ndarray
    coef: np.ndarray
    covered: np.ndarray
    cov: np.ndarray
    df: float | None = None  # Of the t distribution; None means the normal. Under CR2 it is the least of any term.
    # From the coefficients at zero to the plain ones, where the design centres a variable inside an interaction.
    basis: np.ndarray | None = None
    # The plain coefficients whose variance is zero or negative by construction. They get no error.
    withheld: np.ndarray = field(default_factory=lambda: np.arange(0))
    aliasing: Aliasing | None = None
    effective_clusters: np.ndarray | None = None  # How many clusters each plain coefficient rests on.
    satterthwaite: Satterthwaite | None = None

    @classmethod
    def of(cls, predictor: LinearPredictor, cov: np.ndarray, kept: np.ndarray, df: float | None) -> Estimates:
        """The estimates of a fit in which only ``kept`` columns were estimable. ``cov`` has a row for every column."""
        coef = np.where(kept, predictor.coef, np.nan)
        return cls(predictor.origin, coef, np.flatnonzero(kept), cov[np.ix_(kept, kept)], df)

    @classmethod
    def bare(cls, origin: np.ndarray, coef: np.ndarray) -> Estimates:
        """Estimates with no standard errors."""
        return cls(origin, coef, np.arange(0), np.zeros((0, 0)))

    @property
    def predictor(self) -> LinearPredictor:
        """The linear predictor, with zero for a term that could not be estimated."""
        return LinearPredictor(self.origin, np.nan_to_num(self.coef))

    def without_errors(self, unknown: np.ndarray) -> Estimates:
        """Leave the ``unknown`` coefficients without standard errors. The first flag is for the intercept at zero."""
        # With those terms at zero, the intercept no longer leans on their slopes.
        origin = np.where(unknown[1:], 0.0, self.origin)
        coef = self.coef.copy()
        coef[0] -= np.nansum((self.origin - origin) * coef[1:])
        keep = ~unknown[self.covered]
        cov = self._cov_about(origin)[np.ix_(keep, keep)]
        return replace(self, origin=origin, coef=coef, covered=self.covered[keep], cov=cov)

    def widened(self, columns: np.ndarray, dropped: np.ndarray) -> Estimates:
        """Widen a fit on ``columns`` to all terms. The others are zero, or NaN where they are ``dropped``."""
        places = np.append(0, columns + 1)
        origin = np.zeros(len(dropped))
        origin[columns] = self.origin
        coef = np.append(0, np.where(dropped, np.nan, 0.0))
        coef[places] = self.coef
        wide = Estimates(origin, coef, places[self.covered], self.cov, self.df, withheld=places[self.withheld])
        wide.satterthwaite = self.satterthwaite
        if self.effective_clusters is not None:
            wide.effective_clusters = np.full(len(coef), np.inf)
            wide.effective_clusters[places] = self.effective_clusters
        return wide

    def plain_coef(self) -> np.ndarray:
        """The intercept at zero, then the slopes."""
        coef = self.coef.copy()
        coef[0] -= np.nansum(self.origin * coef[1:])
        return coef if self.basis is None else np.where(np.isnan(coef), np.nan, self.basis @ np.nan_to_num(coef))

    def gradients(self, places: np.ndarray) -> np.ndarray:
        """These plain coefficients, each as a combination of the ``covered`` entries."""
        return plain_gradients(self.origin, self.basis, places)[:, self.covered]

    def plain_cov(self) -> np.ndarray:
        """The covariance of the ``covered`` entries of ``plain_coef``."""
        if self.basis is None:
            return self._cov_about(np.zeros(len(self.origin)))
        gradients = self.gradients(self.covered)
        return gradients @ self.cov @ gradients.T

    def _cov_about(self, origin: np.ndarray) -> np.ndarray:
        cov = self.cov.copy()
        if len(self.covered) and self.covered[0] == 0:
            contrast = np.append(1.0, (origin - self.origin)[self.covered[1:] - 1])
            cov[0, :] = cov[:, 0] = self.cov @ contrast
            cov[0, 0] = contrast @ self.cov @ contrast
        return cov

    @property
    def has_error(self) -> np.ndarray:
        """Flag the plain coefficients that have a standard error."""
        flags = np.zeros(len(self.coef), bool)
        flags[self.covered] = True
        if self.basis is not None:
            flags &= ~self.basis[:, ~flags & ~np.isnan(self.coef)].any(axis=1)
        flags[self.withheld] = False
        return flags

    def std_errors(self) -> np.ndarray:
        """The standard errors of ``plain_coef``, and NaN where there is none."""
        errors = np.full(len(self.coef), np.nan)
        errors[self.covered] = np.sqrt(np.maximum(np.diag(self.plain_cov()), 0))
        return np.where(self.has_error, errors, np.nan)

    def df_of(self, gradients: np.ndarray) -> np.ndarray | float | None:
        """The degrees of freedom of some combinations of the ``covered`` entries."""
        return self.satterthwaite.of_each(gradients) if self.satterthwaite else self.df

    @cached_property
    def plain_df(self) -> np.ndarray | float | None:
        """The degrees of freedom of the plain coefficients."""
        if self.satterthwaite is None:
            return self.df
        return np.where(self.has_error, self.satterthwaite.of_each(self.gradients(np.arange(len(self.coef)))), np.nan)


def plain_gradients(origin: np.ndarray, basis: np.ndarray | None, places: np.ndarray | None = None) -> np.ndarray:
    """Some plain coefficients, or all, each as a combination of the coefficients about an origin."""
    places = np.arange(1 + len(origin)) if places is None else places
    gradients = 1.0 * (places[:, None] == np.arange(1 + len(origin))) if basis is None else basis[places]
    gradients[:, 1:] -= gradients[:, :1] * origin
    return gradients
