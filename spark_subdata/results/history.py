"""What a result keeps of its rows, so that ``update`` need not read them again. It holds sums, and never a row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ..design.syntax.formula import Formula
from ..design.syntax.variables import Variable
from ..doubts import Doubt
from ..errors import RepeatedRowsError, SubdataError
from ..kernels.likelihood.observations import Totals
from ..kernels.linear.moments import Moments
from ..kernels.linear.predictor import LinearPredictor
from ..kernels.resampling.jackknife import Statistic

# A model with up to so many coefficients keeps its third derivatives, whose number grows as the cube.
MAX_CUBIC_COEFFICIENTS = 24
# The same rows, summed in another order or by another plan, differ by less than this share.
_ROUNDING = 1e-11


@dataclass
class Fingerprint:
    """A batch's count, and a few sums that any change in its rows would move, each with the size of its terms."""

    rows: int
    sums: np.ndarray
    sizes: np.ndarray
    name: str | None = None

    def has_rows_of(self, other: Fingerprint) -> bool:
        return self.rows == other.rows and bool((np.abs(self.sums - other.sums) <= _ROUNDING * self.sizes).all())

    def refuse_repeat(self, earlier: Sequence[Fingerprint]) -> None:
        """A named batch is known by its name. The first fit's rows have none, so it is also compared with those."""
        for number, other in enumerate(earlier, start=1):
            has_its_name = self.name is not None and self.name == other.name
            if has_its_name and not self.has_rows_of(other):
                raise SubdataError(
                    f"The fit already has other rows under batch={self.name!r}, and cannot take them out. "
                    "If these are new, give them another name. If they replace those, fit all rows again."
                )
            if self.has_rows_of(other) and (has_its_name or self.name is None or number == 1):
                remedy = "If they are new and only look the same, name them with batch=."
                raise RepeatedRowsError(
                    f"These {self.rows:,} rows are in the fit already, as its batch {number:,} of {len(earlier):,}. "
                    + (remedy if self.name is None and number > 1 else "Keep the fit as it is.")
                )


@dataclass
class MeatDrift:
    """How the trace of a sandwich would change, were its rows' scores taken again at the present estimate."""

    trace: float  # As it was summed.
    change: float
    gradient: np.ndarray  # Minus half the slope of that change in the coefficients.
    curvature: np.ndarray


@dataclass
class PastRows:
    """The deviance of all rows so far, expanded about an estimate. For a linear model the expansion is exact.

    Vectors and matrices are sums over ``(1, x - origin)``, as the core's ``Sums`` are.
    """

    origin: np.ndarray
    coef: np.ndarray
    totals: Totals
    deviance: float
    pearson: float
    gradient: np.ndarray
    expected: np.ndarray
    observed: np.ndarray | None = None
    meat: np.ndarray | None = None
    score_powers: np.ndarray = field(default_factory=lambda: np.zeros(2))
    high_leverage_rows: int = 0  # In their own batch. The meat keeps its caution about them.
    meat_drift: MeatDrift | None = None
    third: np.ndarray | None = None  # The slope of the curvature in each coefficient.
    # Each row was expanded at the estimate of its day. These sum how far its predictor has moved since, and the
    # square of that, by the row's information.
    lag: np.ndarray | None = None
    squared_lag: float = 0.0
    steepness: float = 0.0  # By what share a row's information changes with its predictor, typically.

    @classmethod
    def of_least_squares(cls, moments: Moments, totals: Totals, predictor: LinearPredictor) -> PastRows:
        """A linear model's rows, from the moments of (x, y), about any coefficients."""
        products = moments.about(np.append(predictor.origin, predictor.coef[0])).products
        to_residual = np.concatenate([[0.0], -predictor.coef[1:], [1.0]])
        scores = products @ to_residual
        rss = max(float(to_residual @ scores), 0.0)
        return cls(predictor.origin, predictor.coef, totals, rss, rss, scores[:-1], products[:-1, :-1])

    @property
    def curvature(self) -> np.ndarray:
        return self.expected if self.observed is None else self.observed

    def moments(self) -> Moments:
        """Moments of (x, y) whose least squares is this expansion."""
        slopes = np.append(0.0, self.coef[1:])
        with_response = self.expected @ slopes + self.gradient
        squares = self.deviance + slopes @ (with_response + self.gradient)
        products = np.block([[self.expected, with_response[:, None]], [with_response, squares]])
        return Moments(np.append(self.origin, self.coef[0]), products)

    def about(self, origin: np.ndarray) -> PastRows:
        if np.array_equal(origin, self.origin):
            return self
        size = len(self.coef)
        shift = sparse.csr_array((self.origin - origin, (np.arange(1, size), np.zeros(size - 1, int))), (size, size))
        coef = LinearPredictor(self.origin, self.coef).about(origin).coef
        return self._mapped(shift + sparse.csr_array(sparse.identity(size)), origin, coef)

    def recoded(self, matrix: sparse.csr_array, sources: np.ndarray) -> PastRows:
        """The same rows in a design with more levels, given its ``recoding`` and its ``column_sources``."""
        origin = (matrix @ np.append(1.0, self.origin))[1:]
        # About the origin, no column but the constant has a part of the constant.
        of_slopes = sparse.csr_array(sparse.block_diag([np.ones((1, 1)), matrix[1:, 1:]]))
        return self._mapped(of_slopes, origin, with_added_terms(self.coef, sources))

    def _mapped(self, matrix: sparse.csr_array, origin: np.ndarray, coef: np.ndarray) -> PastRows:
        def of_both_sides(products: np.ndarray) -> np.ndarray:
            return matrix @ (matrix @ products).T

        third = self.third if len(coef) <= MAX_CUBIC_COEFFICIENTS else None
        if third is not None:
            dense = matrix.toarray()
            third = np.tensordot(dense, dense @ third @ dense.T, 1)
        drift = self.meat_drift
        if drift:
            drift = replace(drift, gradient=matrix @ drift.gradient, curvature=of_both_sides(drift.curvature))
        return replace(
            self,
            meat_drift=drift,
            origin=origin,
            coef=coef,
            gradient=matrix @ self.gradient,
            expected=of_both_sides(self.expected),
            observed=None if self.observed is None else of_both_sides(self.observed),
            meat=None if self.meat is None else of_both_sides(self.meat),
            third=third,
            lag=None if self.lag is None else matrix @ self.lag,
        )


def with_added_terms(coef: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """An intercept and slopes in a design with more levels. Its added terms get zero."""
    return np.append(coef[0], np.append(coef[1:], 0.0)[sources])


@dataclass
class PenaltySettings:
    """The arguments of ``sd.penalized`` that a fit does not show."""

    gamma: float | None
    l1_ratio: float | None
    unpenalized: list[str]
    cov: str | None


@dataclass
class RegressionHistory:
    # The model, with the constants that its first rows gave it.
    formula: Formula
    weight: Variable | None
    offset: Variable | None
    frequency: Variable | None
    missing: str
    seed: int

    past: PastRows
    batches: list[Fingerprint]
    probe: np.ndarray  # Arbitrary coefficients, by which a batch's sums become its fingerprint.
    findings: list[tuple[int, Doubt]]  # Of the audits, each with the rows of the batch that it is about.
    separated: list[str]  # The terms along which some batch's fit was separated.
    penalty: PenaltySettings | None = None


@dataclass
class MomentHistory:
    """That of ``sd.jackknife(subsamples="all")``, with an entry for each group in each list and array."""

    calls: list[tuple[str, ...]]  # Of ``sd.stats``: each function's name and inputs.
    missing: str
    input_units: list[tuple]
    levels: list[tuple[tuple, ...]]
    centres: np.ndarray
    products: np.ndarray
    binary_inputs: np.ndarray
    batches: list[Fingerprint]
    statistics: list[Statistic] | None = None  # Never saved, so a custom statistic can be updated only until then.


# A text in its place is the reason why the result cannot be updated.
History = RegressionHistory | MomentHistory | str
