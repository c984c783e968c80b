"""The plain coefficients of a batch of groups, with their standard errors for independent rows."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ....design.encoding.centring import uncentring
from ....design.encoding.terms import Design
from ....estimation.aliases import Aliases
from ....estimation.covariance import VANISHING_VARIANCE, ZERO_VARIANCE, CovarianceType, Estimator, exact_fit_rounding
from ....estimation.newton import Ending
from ....kernels.jit import contiguous
from ....kernels.keys.by_code import reciprocal
from ....kernels.likelihood.many_fits import inverses
from .groups import Groups
from .newton import GroupFits, Status, times


@dataclass
class GroupErrors:
    """Each array has a row for each group and, but for the doubts', a column for each coefficient."""

    estimate: np.ndarray
    std_error: np.ndarray
    df: np.ndarray | None
    doubts: np.ndarray  # Text, or "".
    # The chance that a model which holds would raise such a doubt. It is 0 for one that comes of no test,
    # and 1 for a group with no doubt about its validity.
    chances: np.ndarray
    classes: np.ndarray  # The ``validity_bits`` of its doubts.


class FittedGroups:
    """What the errors and the checks both need of some fitted groups."""

    def __init__(self, groups: Groups, fits: GroupFits, design: Design, kind: CovarianceType) -> None:
        self.groups, self.fits, self.design = groups, fits, design
        family = fits.family
        self.is_fitted = np.isfinite(fits.deviance)
        self.information = contiguous(fits.expected[:, :-1, :-1])
        self.inverse, _ = inverses(fits.expected, fits.kept)
        rounding = exact_fit_rounding(family, fits.weight, fits.mean_response, fits.response_squares)
        counts = (fits.observations, np.maximum(fits.residual_df, 1), fits.expected[:, -1, -1])
        self.estimator = Estimator(kind, family.has_free_scale, *counts, rounding=rounding)

        self.uncentring = uncentring(design)
        self.bases = np.tile(
            np.eye(1 + design.width) if self.uncentring is None else self.uncentring, (groups.count, 1, 1)
        )
        if self.uncentring is not None:
            for g in np.flatnonzero(self.is_fitted & ~fits.kept[:, 1:].all(axis=1)):
                self.bases[g] = Aliases(self.information[g], fits.kept[g], fits.origin[g]).plain_basis(self.uncentring)
        # The plain coefficients, as combinations of those about each group's origin.
        self.gradients = self.bases.copy()
        self.gradients[:, :, 1:] -= self.bases[:, :, :1] * fits.origin[:, None, :]
        self.estimate = np.where(fits.kept & self.is_fitted[:, None], times(self.gradients, fits.coef), np.nan)
        self.has_error = ~np.isnan(self.estimate) & ~(times(np.abs(self.bases), 1.0 * fits.diverging) > 0)
        self.unit_variances = self.variances(self.inverse)

    def variances(self, cov: np.ndarray) -> np.ndarray:
        return np.einsum("gjk,gjk->gj", self.gradients @ cov, self.gradients)

    @functools.cached_property
    def loadings(self) -> np.ndarray:
        """A row times its group's matrix is its say in each plain coefficient, in standard errors at unit scale."""
        return self.inverse @ self.gradients.swapaxes(1, 2) * np.sqrt(reciprocal(self.unit_variances))[:, None]

    def ending(self, g: int) -> Ending:
        status = self.fits.status[g]
        return Ending(status <= Status.COLLINEAR, status == Status.SEPARATED, self.fits.diverging[g])

    def independent_variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The variances, flags for those that are zero by construction, and under a sandwich the scores' powers."""
        fits, estimator = self.fits, self.estimator
        is_zero = self.has_error & estimator.is_exact[:, None]
        if not (estimator.kind.is_sandwich and self.is_fitted.any()):
            return self.variances(estimator.covariance(self.inverse, None)), is_zero, None
        given = (estimator.kind, fits.coef, self.information, self.inverse, estimator.cautious_scale)
        meat, powers = self.groups.sum(functools.partial(fits.measures.meat, *given), self.is_fitted)
        bread = self.inverse if fits.family.is_canonical else inverses(fits.observed, fits.kept)[0]
        variances = self.variances(estimator.covariance(bread, meat))
        least_shares = np.where(self.fits.status == Status.SEPARATED, VANISHING_VARIANCE, ZERO_VARIANCE)
        is_zero |= self.has_error & (variances <= (least_shares * estimator.dispersion)[:, None] * self.unit_variances)
        return variances, is_zero, powers
