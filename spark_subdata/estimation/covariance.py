"""The one covariance: bread, meat and correction. It decides the degrees of freedom, and what has no error."""

from __future__ import annotations

import enum
import operator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..errors import SubdataError, check_choice
from ..kernels.families.base import Family
from ..kernels.linear.cholesky import Cholesky
from ..kernels.linear.predictor import LinearPredictor
from ..kernels.matrix.base import Matrix
from ..results.estimates import Estimates
from .equations import RowTerms, Sums, in_blocks
from .newton import Ending, Numbers

# A row above this leverage all but fits itself, as those of a level with up to three rows do. Its residual then
# says little of its variance.
HIGH_LEVERAGE = 0.3
# Its caution goes only to the terms of whose variance it carries this share. A short panel's slopes get none.
LARGE_SHARE = 0.1
# A sandwich's variance is zero, give or take rounding, below this share of the model's.
ZERO_VARIANCE = 1e-12
# In a separated fit, a term with under this share rests on rows whose scores are vanishing.
VANISHING_VARIANCE = 1e-5
# Shares of the response's sum of squares, and of the null deviance.
_LINEAR_ROUNDING = 1e-27
_ITERATED_ROUNDING = 1e-13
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
    CR2 = "cr2"

    @classmethod
    def named(cls, name: str, is_clustered: bool = False) -> CovarianceType:
        check_choice("cov", name, [each.value for each in cls])
        if name == cls.CR2.value and not is_clustered:
            raise SubdataError(
                "cov='cr2' needs cluster=, in sd.glm, sd.glm_by or sd.penalized. For independent rows, pass 'hc2'."
            )
        return cls(name)

    def label(self, is_clustered: bool) -> str:
        """What a result calls it."""
        return "cluster" if is_clustered and self is not CovarianceType.CR2 else self.value

    @property
    def is_sandwich(self) -> bool:
        """Whether it needs the products of the rows' scores."""
        return self is not CovarianceType.MODEL

    @property
    def leverage_power(self) -> int:
        """A squared score is divided by (1 - leverage) to this power."""
        return {CovarianceType.HC2: 1, CovarianceType.HC3: 2}.get(self, 0)


WITHOUT_LEVERAGES = [CovarianceType.MODEL, CovarianceType.HC0, CovarianceType.HC1]


def covariance_among(cov: str, offered: list[CovarianceType], method: str) -> CovarianceType:
    """The kind that ``cov=`` names. One that the method lacks is refused."""
    kind = CovarianceType.named(cov, is_clustered=True)
    if kind not in offered:
        choices = " or ".join(repr(each.value) for each in offered)
        raise SubdataError(f"{method} does not offer cov={cov!r}. Pass {choices}, with or without cluster=.")
    return kind


@dataclass(frozen=True)
class Estimator:
    """A kind of covariance, with the counts of the fit that it is for, or of each fit of a batch."""

    kind: CovarianceType
    has_free_scale: bool
    observations: Numbers
    residual_df: Numbers
    pearson: Numbers = np.nan
    clusters: int = 0  # Of two cluster columns, the one with fewer counts.

    rounding: Numbers = 0.0  # A Pearson sum no larger than this is that of an exact fit.

    def __post_init__(self) -> None:
        if np.ndim(self.residual_df) == 0 and self.residual_df < self.needs_residuals:
            raise SubdataError("There are no more rows than coefficients. Use fewer terms, or sd.penalized.")

    @property
    def needs_residuals(self) -> bool:
        """Whether the errors come from the residuals. If not, a table with a row for each coefficient has them."""
        return self.has_free_scale or self.kind.is_sandwich or bool(self.clusters)

    @property
    def is_exact(self) -> Numbers:
        """Whether the errors need residuals, and there are none."""
        return self.needs_residuals & np.less_equal(self.pearson, self.rounding)

    @property
    def dispersion(self) -> Numbers:
        """Pearson's estimate of it."""
        return self.pearson / np.maximum(self.residual_df, 1)

    @property
    def scale(self) -> Numbers:
        """Pearson's estimate of the dispersion, or 1 where the family fixes it."""
        return self.dispersion if self.has_free_scale else 1.0

    @property
    def cautious_scale(self) -> Numbers:
        """The scale, or Pearson's estimate if that is larger, as it is under overdispersion."""
        return np.maximum(self.scale, self.dispersion)

    @property
    def test_df(self) -> Numbers | None:
        """The degrees of freedom of t tests. None means z tests, as in R where the scale is known."""
        if not self.has_free_scale:
            return None
        return self.clusters - 1 if self.clusters else self.residual_df

    @property
    def correction(self) -> Numbers:
        """The small-sample factor. For clusters it is fixest's and Stata's, and hc0 and cr2 have none."""
        if self.clusters and self.kind not in (CovarianceType.HC0, CovarianceType.CR2):
            return self.clusters / (self.clusters - 1) * (self.observations - 1) / self.residual_df
        return self.observations / self.residual_df if self.kind is CovarianceType.HC1 else 1.0

    def information(self, sums: Sums, kept: np.ndarray) -> Cholesky:
        """The information whose inverse is the bread: the observed for a sandwich but CR2, and else the expected."""
        is_observed = (self.kind.is_sandwich or self.clusters) and self.kind is not CovarianceType.CR2
        observed = Cholesky(sums.curvature, among=kept) if is_observed else None
        # Away from a maximum, the observed information need not be positive.
        return observed if observed and observed.rank == kept.sum() else Cholesky(sums.expected, among=kept)

    def covariance(self, bread: np.ndarray, meat: np.ndarray | None) -> np.ndarray:
        """The corrected sandwich or, with no meat, the model's own covariance."""
        if meat is None:
            return np.asarray(self.scale)[..., None, None] * bread
        return np.asarray(self.correction)[..., None, None] * (bread @ meat @ bread)

    def estimates(
        self,
        predictor: LinearPredictor,
        information: Cholesky,
        meat: np.ndarray | None,
        ending: Ending | None = None,
        basis: np.ndarray | None = None,
        least_shares: Numbers = ZERO_VARIANCE,
    ) -> Estimates:
        """A collinear term gets no estimate. One that is separated, or has lost its information, gets no error.

        Nor does one whose sandwich variance is no more than its ``least_shares`` of the model's.
        """
        bread = information.inverse()
        has_lost_information = ~information.kept & (predictor.coef != 0)

        def with_cov(cov: np.ndarray) -> Estimates:
            return replace(
                Estimates.of(predictor, cov, information.kept | has_lost_information, self.test_df), basis=basis
            )

        estimates = with_cov(self.covariance(bread, meat))
        is_zero = np.full(len(bread), self.is_exact)
        if ending and ending.separated:
            least_shares = np.maximum(least_shares, VANISHING_VARIANCE)
        if meat is not None:
            with np.errstate(invalid="ignore"):
                is_zero |= (
                    estimates.std_errors() ** 2 <= least_shares * self.dispersion * with_cov(bread).std_errors() ** 2
                )
        has_no_error = has_lost_information | (ending.diverging & ending.separated if ending else False)
        estimates = estimates.without_errors(has_no_error) if has_no_error.any() else estimates
        return replace(estimates, withheld=np.flatnonzero(is_zero & estimates.has_error))


def exact_fit_rounding(family: Family, weight: Numbers, mean: Numbers, null_deviance: Numbers) -> Numbers:
    """The Pearson sum that rounding alone may leave, or for an iterated fit its last step."""
    if family.is_linear:
        return _LINEAR_ROUNDING * (null_deviance + weight * mean**2)
    return _ITERATED_ROUNDING * np.nan_to_num(null_deviance) + _LINEAR_ROUNDING * weight * np.minimum(mean**2, 1.0)


def over_residual_share(squares: np.ndarray, leverage: np.ndarray, power: int) -> np.ndarray:
    """Squared scores over (1 - leverage) to this power. A row that fits itself exactly adds nothing."""
    share = 1 - leverage
    return np.divide(squares, share**power, out=np.zeros(len(squares)), where=share > _MIN_RESIDUAL_SHARE)


def row_squares(kind: CovarianceType, squares: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """What each row's squared score adds to the meat of this kind."""
    return over_residual_share(squares, leverage, kind.leverage_power) if kind.leverage_power else squares


def caution(kind: CovarianceType, squares: np.ndarray, leverage: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """What rows of high leverage add besides, to reach the larger of their HC3 share and the model's ``variance``."""
    return np.maximum(over_residual_share(squares, leverage, 2), variance) - row_squares(kind, squares, leverage)


def slight_loadings(loadings: np.ndarray, information: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Some rows' loadings on the slopes, with zeros where a row carries a large share of a slope's variance."""
    return loadings * (information[:, None] * loadings**2 <= LARGE_SHARE * variances)


def score_powers(score: np.ndarray, copies: np.ndarray | float) -> np.ndarray:
    """The sums of the observations' squared and cubed scores. A row's score is that of all its copies."""
    each = score / copies if np.ndim(copies) else score
    squares = each * score
    return np.array([squares.sum(), squares @ each])


def side_products(side: np.ndarray | None, copies: np.ndarray | float) -> np.ndarray:
    """The meat of any scores that ride along with the model's own."""
    return np.zeros((0, 0)) if side is None else side @ (side / copies if np.ndim(copies) else side).T


class Meat(NamedTuple):
    """The middle of the sandwich, summed over some rows."""

    products: np.ndarray
    high_leverage_rows: int = 0
    powers: np.ndarray = np.zeros(2)  # The ``score_powers``.
    side: np.ndarray = np.zeros((0, 0))  # The ``side_products``.

    def plus(self, other: Meat) -> Meat:
        return Meat(*map(operator.add, self, other))


class Sandwich:
    """Sums the meat of independent rows, given the information that their leverages come from."""

    def __init__(self, kind: CovarianceType, information: Cholesky, origin: np.ndarray, scale: float) -> None:
        self._kind = kind
        self._origin = origin
        self._scale = scale
        whitener = information.whitener()
        self._whitener = whitener if whitener.nbytes <= _MAX_DOUBLE_BYTES else whitener.astype(np.float32)
        self._errors = np.linalg.norm(whitener, axis=1)
        self._kept = information.kept

    def meat(self, terms: RowTerms, variance: np.ndarray | None = None) -> Meat:
        """``variance`` is each score's under the model at unit scale, where that is not its information."""
        x, score, copies = terms.instruments, terms.score, terms.copies
        if len(score) > 1:
            assert not self._kind.leverage_power, "a row has one leverage only in a model with one predictor"
            return Meat(in_blocks(len(score), lambda j, k: x.gram(score[j] * score[k] / copies, self._origin)))
        information = terms.expected[0, 0]
        leverage = self._leverages(x, information / copies)
        squares = score[0] ** 2 / copies
        products = x.gram(row_squares(self._kind, squares, leverage), self._origin)
        high = np.flatnonzero(leverage > HIGH_LEVERAGE)
        frequency = np.broadcast_to(copies, len(x))[high]
        if len(high):
            variance = self._scale * (information if variance is None else variance)[high]
            more = caution(self._kind, squares[high], leverage[high], variance)
            products += self.cautious_products(x.take(high).to_array(), information[high] / frequency, more)
        return Meat(products, int(frequency.sum()), score_powers(score[0], copies), side_products(terms.side, copies))

    def cautious_products(self, x: np.ndarray, information: np.ndarray, more: np.ndarray) -> np.ndarray:
        """The meat that adds ``more`` to these rows' squares, but not for the slopes on which they have little say."""
        rows = np.column_stack([np.ones(len(x)), x - self._origin])
        slopes = np.flatnonzero(self._kept[1:]) + 1
        if len(slopes):
            # A triangle, and the root of the inverse of the slopes' information about their means.
            root = self._whitener[slopes, -len(slopes) :].astype(float)
            loadings = rows @ self._whitener[:, -len(slopes) :] @ root.T
            slight = slight_loadings(loadings, information, self._errors[slopes] ** 2)
            rows[:, slopes] -= linalg.solve_triangular(root, linalg.solve_triangular(root, slight.T), trans="T").T
        return rows.T @ (rows * more[:, None])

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
        "For the terms that it sways, each adds the larger of its HC3 share and its variance under the model."
    ]
