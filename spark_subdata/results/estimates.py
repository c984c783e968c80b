"""Coefficients with their covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..kernels.linear.predictor import LinearPredictor


@dataclass
class Estimates:
    """The predictor ``coef[0] + (x - origin) @ coef[1:]``, with the covariance of ``coef``.

    Held about an origin near the data, because about zero the variance of a prediction is a small
    difference of huge numbers. NaN marks a term that could not be estimated. Only the ``covered``
    entries of ``coef`` have rows in ``cov``.
    """

    origin: np.ndarray
    coef: np.ndarray
    covered: np.ndarray
    cov: np.ndarray
    df: float | None = None  # Of the t distribution; None means the normal.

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
        return Estimates(origin, coef, self.covered[keep], cov, self.df)

    def widened(self, columns: np.ndarray, dropped: np.ndarray) -> Estimates:
        """Widen a fit on ``columns`` to all terms. The others are zero, or NaN where they are ``dropped``."""
        places = np.append(0, columns + 1)
        origin = np.zeros(len(dropped))
        origin[columns] = self.origin
        coef = np.append(0, np.where(dropped, np.nan, 0.0))
        coef[places] = self.coef
        return Estimates(origin, coef, places[self.covered], self.cov, self.df)

    def plain_coef(self) -> np.ndarray:
        """The intercept at zero, then the slopes."""
        coef = self.coef.copy()
        coef[0] -= np.nansum(self.origin * coef[1:])
        return coef

    def plain_cov(self) -> np.ndarray:
        """The covariance of the ``covered`` entries of ``plain_coef``."""
        return self._cov_about(np.zeros(len(self.origin)))

    def intercept_contrast(self, origin: np.ndarray | float = 0.0) -> np.ndarray:
        """The intercept about another origin, as a combination of the ``covered`` entries. It must be among them."""
        return np.append(1.0, (origin - self.origin)[self.covered[1:] - 1])

    def _cov_about(self, origin: np.ndarray) -> np.ndarray:
        cov = self.cov.copy()
        if len(self.covered) and self.covered[0] == 0:
            contrast = self.intercept_contrast(origin)
            cov[0, :] = cov[:, 0] = self.cov @ contrast
            cov[0, 0] = contrast @ self.cov @ contrast
        return cov

    def std_errors(self) -> np.ndarray:
        """The standard errors of ``plain_coef``, and NaN where there is none."""
        errors = np.full(len(self.coef), np.nan)
        errors[self.covered] = np.sqrt(np.maximum(np.diag(self.plain_cov()), 0))
        return errors
