"""The covariance of maximum-likelihood estimates, with its corrections and degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from ..errors import SubdataError
from .families.base import Family
from .likelihood import LikelihoodSums
from .linear.cholesky import Cholesky
from .sandwich import CovarianceType


@dataclass(frozen=True)
class Covariance:
    """An estimator, with the totals of the fit or of the blocks' fits that it is for."""

    kind: CovarianceType
    family: Family
    rows: int
    residual_df: int
    pearson: float

    def __post_init__(self) -> None:
        if self.residual_df <= 0:
            raise SubdataError("There are no more rows than coefficients. Use fewer terms, or sd.penalized.")

    @property
    def scale(self) -> float:
        """Pearson's estimate, or 1 where the family fixes it."""
        return self.pearson / self.residual_df if self.family.has_free_scale else 1.0

    @property
    def cautious_scale(self) -> float:
        """The scale, or Pearson's estimate if that is larger, as it is under overdispersion."""
        return max(self.scale, self.pearson / self.residual_df)

    @property
    def test_df(self) -> int | None:
        """The degrees of freedom of t tests. None means z tests, as in R where the scale is known."""
        return self.residual_df if self.family.has_free_scale else None

    @property
    def correction(self) -> float:
        """The small-sample factor."""
        return self.kind.correction(self.rows, self.residual_df)

    def uncorrected(self, sums: LikelihoodSums, kept: np.ndarray) -> np.ndarray:
        """The sandwich, or else the scale over the expected information. Columns not ``kept`` get zeros."""
        if not self.kind.is_sandwich:
            return self.scale * Cholesky(sums.expected, among=kept).inverse()
        assert sums.meat is not None, "the scores were not gathered"
        bread = Cholesky(sums.curvature, among=kept).inverse()
        return bread @ sums.meat.products @ bread

    def matrix(self, sums: LikelihoodSums, kept: np.ndarray) -> np.ndarray:
        """The covariance of one fit."""
        return self.uncorrected(sums, kept) * self.correction
