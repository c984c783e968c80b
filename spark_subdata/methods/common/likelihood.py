"""The maximum-likelihood fit, over a whole dataset or one block's rows, and its covariance."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.encoder import Chunk, LabelRange, Rows
from ...design.formula import parse_formula, parse_numeric
from ...design.terms import INTERCEPT
from ...engine.blocks.blocking import check_block_arguments
from ...engine.dataset import Dataset
from ...errors import SubdataError, listing
from ...kernels.families.base import Family
from ...kernels.linear.least_squares import LinearPredictor, least_squares, normal_equations, restricted
from ...kernels.linear.moments import Moments
from ...kernels.solvers.newton import LikelihoodSums, Optimum, maximize, weighted, with_offset
from ...kernels.solvers.warm_start import Totals, WarmStart
from ...results.estimates import Estimates
from ...sources.routes import as_source

# Below this share of the total, a residual sum of squares taken from moments has lost its digits.
_TRUSTED_RSS = 1e-9


def bind_model(
    data: Any,
    formula: str,
    family: Family,
    weights: str | None,
    offset: str | None,
    blocks: int | str | None,
    by: str | None,
    missing: str,
) -> Dataset:
    check_block_arguments(blocks, by)
    source = as_source(data)
    weight = None if weights is None else parse_numeric(weights, source.schema, "weights")
    shift = None if offset is None else parse_numeric(offset, source.schema, "offset")
    reserved = [name for each in (weight, shift) if each for name in each.expression.columns]
    model = parse_formula(formula, source.schema, [*reserved, by] if by else reserved)
    if not (model.terms or model.intercept):
        raise SubdataError(f"The formula {formula!r} has no terms. Add one, or keep the intercept.")
    high = 1.0 if family.name == "binomial" else math.inf
    allowed = None if family.name == "gaussian" else LabelRange(family.name, 0.0, high, family.power < 2)
    return Dataset(source, model, missing=missing, weight=weight, offset=shift, by=by, label_range=allowed)


class _FirstPass(WarmStart):
    def __init__(self, family: Family, p: int, intercept: bool, columns: np.ndarray | None) -> None:
        super().__init__(family, p, intercept)
        self._columns = columns

    def add(self, chunk: Any) -> None:
        super().add(chunk.rows.narrowed(self._columns))


class _NewtonPass:
    """The sums at one line, and the deviance, score and information of the model without slopes."""

    def __init__(
        self, family: Family, line: LinearPredictor, robust: bool, level: float | None, columns: np.ndarray | None
    ):
        self._family, self._line, self._robust, self._level, self._columns = family, line, robust, level, columns
        self.sums: LikelihoodSums | None = None
        self.null = np.zeros(3)

    def add(self, chunk: Chunk) -> None:
        rows = chunk.rows.narrowed(self._columns)
        self._include(LikelihoodSums.of(self._family, self._line, rows, self._robust))
        if self._level is not None:
            found = self._family.derivatives(rows.y, with_offset(self._level, rows))
            with np.errstate(all="ignore"):
                self.null += [weighted(each, rows).sum() for each in (found.deviance, found.score, found.observed)]

    def merge(self, other: _NewtonPass) -> None:
        self._include(other.sums)
        self.null += other.null

    def _include(self, sums: LikelihoodSums | None) -> None:
        self.sums = self.sums + sums if self.sums and sums else self.sums or sums


class _NullModel:
    """The intercept-only fit. An offset makes it iterative, so it rides along with the main fit's passes."""

    def __init__(self, level: float, intercept: bool) -> None:
        self.level: float | None = level
        self._intercept = intercept
        self.deviance, self.bound = math.nan, math.inf

    def update(self, deviance: float, score: float, information: float) -> None:
        if self.level is None or not (math.isfinite(deviance) and information > 0):
            self.level = None
            return
        step, self.bound = score / information * self._intercept, deviance
        if step * score <= 1e-6 * deviance:
            self.level, self.deviance = None, deviance - step * score
        else:
            self.level += step


@dataclass
class Likelihood:
    optimum: Optimum
    totals: Totals
    null_deviance: float

    @property
    def residual_df(self) -> int:
        return self.totals.rows - int(self.optimum.kept.sum())


Scan = Callable[[Callable[[], Any]], Any]


def _fit(
    scan: Scan, family: Family, p: int, intercept: bool, robust: bool, columns: np.ndarray | None, held: int = 0
) -> Likelihood | None:
    first: WarmStart = scan(functools.partial(_FirstPass, family, p, intercept, columns))
    if first.moments is None:
        return None

    def one_pass(line: LinearPredictor, level: float | None = None) -> Any:
        return scan(functools.partial(_NewtonPass, family, line, robust, level, columns))

    if family.is_linear:
        fit = linear_fit(first.moments, first.totals, intercept, held)
        if robust or fit.optimum.deviance < _TRUSTED_RSS * fit.null_deviance:
            fit.optimum.sums = one_pass(fit.optimum.line).sums
            fit.optimum.deviance = fit.optimum.sums.deviance
        return fit
    start = first.start(held)
    null = _NullModel(start.null_line.coef[0], intercept)

    def evaluate(line: LinearPredictor) -> LikelihoodSums:
        found = one_pass(line, null.level)
        null.update(*found.null)
        return found.sums

    optimum = maximize(evaluate, start, lambda: null.bound)
    if optimum is None:
        raise SubdataError(f"The {family.link} link finds no possible mean for these rows. Use another link.")
    return Likelihood(optimum, first.totals, null.deviance)


def linear_fit(moments: Moments, totals: Totals, intercept: bool, held: int = 0) -> Likelihood:
    fit = least_squares(moments, intercept, held)
    products = normal_equations(moments, intercept).products
    information, coef = products[:-1, :-1], fit.line.coef.copy()
    coef[0] -= moments.origin[-1] * intercept
    sums = LikelihoodSums(fit.rss, fit.rss, products[:-1, -1] - information @ coef, information, None, None)
    optimum = Optimum(fit.line, fit.factor.kept, sums, fit.rss, True, np.zeros(len(information), bool))
    return Likelihood(
        optimum, totals, least_squares(moments.subset(np.array([len(moments.origin) - 1])), intercept).rss
    )


def fit_dataset(
    dataset: Dataset, family: Family, robust: bool, columns: np.ndarray | None = None, held: int = 0
) -> Likelihood:
    """The fit on all rows, of all terms or those in ``columns``. The last ``held`` stay at zero."""
    p = len(dataset.design.names) if columns is None else len(columns)
    scan = functools.partial(dataset.scan, nbytes=24 * (p + 2) ** 2, coded=True)
    return require_weight(_fit(scan, family, p, dataset.design.intercept, robust, columns, held))


def require_weight(found: Any) -> Any:
    if not found:
        raise SubdataError("There are no usable rows: every weight is zero. Check the weights column.")
    return found


def fit_rows(rows: Rows, family: Family, intercept: bool, robust: bool = False) -> Likelihood | None:
    """The fit on rows in memory, or None if they have no weight."""

    def scan(start: Callable[[], Any]) -> Any:
        summary = start()
        summary.add(Chunk(rows, rows.x))
        return summary

    return _fit(scan, family, rows.x.shape[1], intercept, robust, None)


def scale_of(family: Family, pearson: float, residual_df: int) -> float:
    if residual_df <= 0:
        raise SubdataError("There are no more rows than coefficients. Use fewer terms, or sd.penalized.")
    return pearson / residual_df if family.has_free_scale else 1.0


def covariance(optimum: Optimum, scale: float) -> np.ndarray:
    """The sandwich where the scores were gathered, else ``scale`` over the expected information."""
    sums = optimum.sums
    if sums.score_products is None:
        return scale * restricted(sums.expected, optimum.kept).inverse()
    bread = restricted(sums.curvature, optimum.kept).inverse()
    return bread @ sums.score_products @ bread


def estimates_of(fit: Likelihood, family: Family, cov: str = "model") -> Estimates:
    optimum, df = fit.optimum, fit.residual_df
    matrix = covariance(optimum, scale_of(family, optimum.sums.pearson, df))
    matrix *= fit.totals.rows / df if cov == "hc1" else 1.0
    line = optimum.line
    estimates = Estimates.of(line.origin, line.coef, matrix, optimum.kept, df if family.has_free_scale else None)
    # A coefficient on its way to infinity has no standard error worth showing.
    return estimates.without_errors(optimum.diverging) if optimum.separated else estimates


def convergence_doubts(optimum: Optimum, names: list[str], where: str = "") -> list[str]:
    if optimum.converged:
        return []
    terms = listing([name for name, moving in zip([INTERCEPT, *names], optimum.diverging) if moving])
    if optimum.separated:
        return [
            f"Separation{where}: the response is predicted perfectly along {terms}, so their estimates are not "
            "finite and mean nothing. Merge or drop those terms, or use a penalty."
        ]
    return [f"The fit did not converge{where}: {terms} still moved. Do not rely on it; try another link."]
