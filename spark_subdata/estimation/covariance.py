"""The one covariance: bread, meat and correction. It decides the degrees of freedom, and what has no error."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import SubdataError, check_choice
from ..kernels.linear.cholesky import Cholesky
from ..kernels.linear.predictor import LinearPredictor
from ..kernels.matrix.base import Matrix
from ..results.estimates import Estimates
from .equations import RowTerms, Sums, in_blocks
from .newton import Ending, Numbers

# A row above this leverage all but fits itself, as those of a level with up to three rows do. Its residual then
# says little of its variance.
HIGH_LEVERAGE = 0.3
# A row with less than this left of its residual's variance has none.
_MIN_RESIDUAL_SHARE = 1e-8
# Past this size the whitener goes to the tasks in single precision, which keeps it within Spark Connect's limit.
_MAX_DOUBLE_BYTES = 32 << 20


class CovarianceType(enum.Enum):
    """The values of ``cov=``."""

    MODEL = "model"
    HC0 = "hc0"
    HC1 = "hc1"
    HC2 = "hc2"
    HC3 = "hc3"

    @classmethod
    def named(cls, name: str) -> CovarianceType:
        check_choice("cov", name, [each.value for each in cls])
        return cls(name)

    @property
    def is_sandwich(self) -> bool:
        """Whether it needs the products of the rows' scores."""
        return self is not CovarianceType.MODEL

    @property
    def leverage_power(self) -> int:
        """A squared score is divided by (1 - leverage) to this power."""
        return {CovarianceType.HC2: 1, CovarianceType.HC3: 2}.get(self, 0)


@dataclass(frozen=True)
class Estimator:
    """A kind of covariance, with the counts of the fit that it is for, or of each fit of a batch."""

    kind: CovarianceType
    has_free_scale: bool
    observations: Numbers
    residual_df: Numbers
    pearson: Numbers = np.nan
    clusters: int = 0  # Of two cluster columns, the one with fewer counts.

    def __post_init__(self) -> None:
        if np.ndim(self.residual_df) == 0 and self.residual_df <= 0:
            raise SubdataError("There are no more rows than coefficients. Use fewer terms, or sd.penalized.")

    @property
    def scale(self) -> Numbers:
        """Pearson's estimate of the dispersion, or 1 where the family fixes it."""
        return self.pearson / self.residual_df if self.has_free_scale else 1.0

    @property
    def cautious_scale(self) -> Numbers:
        """The scale, or Pearson's estimate if that is larger, as it is under overdispersion."""
        return np.maximum(self.scale, self.pearson / self.residual_df)

    @property
    def test_df(self) -> Numbers | None:
        """The degrees of freedom of t tests. None means z tests, as in R where the scale is known."""
        if not self.has_free_scale:
            return None
        return self.clusters - 1 if self.clusters else self.residual_df

    @property
    def correction(self) -> Numbers:
        """The small-sample factor. For clusters it is fixest's and Stata's, and hc0 has none."""
        if self.clusters and self.kind is not CovarianceType.HC0:
            return self.clusters / (self.clusters - 1) * (self.observations - 1) / self.residual_df
        return self.observations / self.residual_df if self.kind is CovarianceType.HC1 else 1.0

    def information(self, sums: Sums, kept: np.ndarray) -> Cholesky:
        """The information whose inverse is the bread: the observed for a sandwich, and else the expected."""
        observed = Cholesky(sums.curvature, among=kept) if self.kind.is_sandwich or self.clusters else None
        # Away from a maximum, the observed information need not be positive.
        return observed if observed and observed.rank == kept.sum() else Cholesky(sums.expected, among=kept)

    def covariance(self, bread: np.ndarray, meat: np.ndarray | None) -> np.ndarray:
        """The corrected sandwich or, with no meat, the model's own covariance."""
        if meat is None:
            return np.asarray(self.scale)[..., None, None] * bread
        return np.asarray(self.correction)[..., None, None] * (bread @ meat @ bread)

    def estimates(
        self, predictor: LinearPredictor, information: Cholesky, meat: np.ndarray | None, ending: Ending | None = None
    ) -> Estimates:
        """A collinear term gets no estimate. One that is separated, or has lost its information, gets no error."""
        cov = self.covariance(information.inverse(), meat)
        has_lost_information = ~information.kept & (predictor.coef != 0)
        estimates = Estimates.of(predictor, cov, information.kept | has_lost_information, self.test_df)
        has_no_error = has_lost_information | (ending.diverging & ending.separated if ending else False)
        return estimates.without_errors(has_no_error) if has_no_error.any() else estimates


def over_residual_share(squares: np.ndarray, leverage: np.ndarray, power: int) -> np.ndarray:
    """Squared scores over (1 - leverage) to this power. A row that fits itself exactly adds nothing."""
    share = 1 - leverage
    return np.divide(squares, share**power, out=np.zeros(len(squares)), where=share > _MIN_RESIDUAL_SHARE)


def trusted_squares(
    kind: CovarianceType, squares: np.ndarray, leverage: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """What each row's squared score adds to the meat.

    A row of high leverage adds, for every kind, the larger of its HC3 share and its ``variance`` under the model.
    """
    high = np.flatnonzero(leverage > HIGH_LEVERAGE)
    of_high = np.maximum(over_residual_share(squares[high], leverage[high], 2), variance[high])
    trusted = over_residual_share(squares, leverage, kind.leverage_power) if kind.leverage_power else squares.copy()
    trusted[high] = of_high
    return trusted


class Meat(NamedTuple):
    """The middle of the sandwich, summed over some rows."""

    products: np.ndarray
    high_leverage_rows: int = 0

    def plus(self, other: Meat) -> Meat:
        return Meat(self.products + other.products, self.high_leverage_rows + other.high_leverage_rows)


class Sandwich:
    """Sums the meat of independent rows, given the information that their leverages come from."""

    def __init__(self, kind: CovarianceType, information: Cholesky, origin: np.ndarray, scale: float) -> None:
        self._kind = kind
        self._origin = origin
        self._scale = scale
        whitener = information.whitener()
        self._whitener = whitener if whitener.nbytes <= _MAX_DOUBLE_BYTES else whitener.astype(np.float32)
        self._errors = np.linalg.norm(whitener, axis=1)

    def meat(self, terms: RowTerms, variance: np.ndarray | None = None) -> Meat:
        """``variance`` is each score's under the model at unit scale, where that is not its information."""
        x, score, copies = terms.instruments, terms.score, terms.copies
        if len(score) > 1:
            assert not self._kind.leverage_power, "a row has one leverage only in a model with one predictor"
            return Meat(in_blocks(len(score), lambda j, k: x.gram(score[j] * score[k] / copies, self._origin)))
        information = terms.expected[0, 0]
        leverage = self._leverages(x, information / copies)
        variance = self._scale * (information if variance is None else variance)
        squares = trusted_squares(self._kind, score[0] ** 2 / copies, leverage, variance)
        high_leverage_rows = np.broadcast_to(copies, len(x))[leverage > HIGH_LEVERAGE].sum()
        return Meat(x.gram(squares, self._origin), int(high_leverage_rows))

    def _leverages(self, x: Matrix, information: np.ndarray) -> np.ndarray:
        """The rows' leverages. Where only high ones matter, those that a cheap bound shows low are left at zero."""
        if self._kind.leverage_power:
            return information * x.squared_norms(self._whitener, self._origin)
        bounds = information * (self._errors[0] + x.absolute_product(self._errors[1:], self._origin)) ** 2
        suspects = np.flatnonzero(bounds > HIGH_LEVERAGE)
        leverage = np.zeros(len(x))
        if len(suspects):
            leverage[suspects] = information[suspects] * x.take(suspects).squared_norms(self._whitener, self._origin)
        return leverage


def leverage_notes(rows: int) -> list[str]:
    """What a summary says of the rows that the sandwich did not trust."""
    if not rows:
        return []
    return [
        f"The sandwich does not trust the residuals of rows with a leverage above {HIGH_LEVERAGE} ({rows:,} of them). "
        "Each adds the larger of its HC3 share and its variance under the model."
    ]
