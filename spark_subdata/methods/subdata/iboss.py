"""Least squares on subdata (Wang, Yang and Stufken 2019; Wang 2019)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from ...design.encoder import Chunk, Rows
from ...design.formula import parse_columns, parse_formula
from ...engine.dataset import Dataset
from ...engine.progress import reported
from ...engine.source import append_columns
from ...errors import SubdataError, announce
from ...kernels.linear.least_squares import least_squares
from ...kernels.linear.moments import Moments, cross_products
from ...kernels.matrix.column_stats import ColumnStats
from ...results.estimates import Estimates
from ...results.fits.subdata import SubdataFit, WholeRows
from ...sources.routes import as_source
from ..common.doubts import check_moment_size, collinear_doubts, run_facts
from .select import RANDOM_METHODS, Plan, Request, finish_selection, plan_selection, select_whole_rows, selection_bytes
from .selectors import Chance, Picked, UniformSelector

# Low, so that a model that holds is rarely doubted. One that fails at the extremes fails by far.
_LACK_OF_FIT_LEVEL = 0.002
_MIN_CHECK_ROWS = 1_000
_PLOTTED_TERMS = 5
_PLOTTED_ROWS = 2_000


class _SubdataScan:
    """The subdata, a uniform sample to check it against, and the means and ranges of all rows."""

    def __init__(self, start: Callable[[], Any], chance: Chance, sample_size: int, p: int) -> None:
        self.selector, self._chance = start(), chance
        self.sample = UniformSelector(sample_size, chance)
        self.x, self.y = ColumnStats(p), ColumnStats(1)

    def add(self, chunk: Chunk) -> None:
        identity = self._chance.identity(chunk)
        self.selector.add(chunk, identity)
        self.sample.add(Chunk(chunk.rows, chunk.rows.x), identity)  # Encoded rows are enough.
        self.x.add(chunk.rows.x, chunk.readings)
        self.y.add(chunk.rows.y[:, None])

    def merge(self, other: _SubdataScan) -> None:
        self.selector.merge(other.selector)
        self.sample.merge(other.sample)
        self.x.merge(other.x)
        self.y.merge(other.y)


@reported
def iboss(
    data: Any,
    formula: str,
    *,
    k: int = 1000,
    method: str = "iboss",
    select_on: str | Sequence[str] | None = None,
    key: str | Sequence[str] | None = None,
    seed: int = 0,
    blocks: int | str | None = None,
    by: str | None = None,
    alpha: float = 0.9,
    weighted: bool = True,
    adjust_intercept: bool = True,
    missing: str = "drop",
) -> SubdataFit:
    """Fit a linear model on k selected rows.

    The selection never looks at the response, so the usual t inference holds on the subdata if the
    model does. The fit is tested against a uniform sample from the same pass, and warns if they differ.

    Args:
        formula: For example ``"y ~ x1 + log(x2) + group"``.
        k, method, key, seed, blocks, by, alpha, missing: As for ``select``.
        select_on: Columns to select on instead of the terms, such as the main effects of interactions.
        weighted: Whether the leverage methods weigh rows by their inverse probability.
        adjust_intercept: Take the intercept from the means of all rows (equation 25).
    """
    source = as_source(data)
    request = Request.of(source, k, method, key, seed, blocks, by, alpha)
    model = parse_formula(formula, source.schema, request.reserved)
    guide = None if select_on is None else parse_columns(select_on, source.schema, request.reserved)
    if model.response and set(model.response.expression.columns) & {
        name for variable in (guide.variables if guide else []) for name in variable.expression.columns
    }:
        raise SubdataError("select_on includes the response, which would bias the fit. Name only covariates.")
    dataset = Dataset(source, model, missing=missing, guide=guide, by=by)
    design, p = dataset.design, len(dataset.design.names)
    check_moment_size(p)
    _require_residual_df(request.k, p + design.intercept)
    plan = plan_selection(dataset, request)

    carry = list(request.chance.key)
    start = functools.partial(
        _SubdataScan, plan.start, request.chance, max(_MIN_CHECK_ROWS, min(plan.k, 20 * p), 2 * p), p
    )
    scan = dataset.scan(start, 2 * selection_bytes(dataset, plan, carry), carry)
    picked, doubts = finish_selection(dataset, plan, scan.selector)
    n, weights = dataset.tally.rows, plan.weights(picked, dataset.tally.rows)

    estimates, variance = _fit_subdata(picked.rows, weights if weighted else None, design.intercept)
    doubts += collinear_doubts(design, ~np.isnan(estimates.coef), " in the subdata")
    if adjusted := adjust_intercept and design.intercept:
        estimates = _adjust_intercept(estimates, scan.x.mean, scan.y.mean[0], variance / n)
    sample = (scan.sample.picked() or picked).rows
    lack_of_fit_p = np.nan if method in RANDOM_METHODS else _lack_of_fit(picked.rows, sample, design.intercept)
    if lack_of_fit_p < _LACK_OF_FIT_LEVEL:
        doubts.append(
            f"Lack of fit: the subdata and a uniform sample disagree (p = {lack_of_fit_p:.2g}). The linear model "
            "does not hold at the extremes, so these estimates and intervals mislead. Use sd.glm on all rows."
        )
    plotted = _most_varied(picked.rows.x)
    return SubdataFit(
        title="Least squares on subdata",
        formula=formula,
        estimates=estimates,
        method=method,
        k=len(picked),
        sigma=float(np.sqrt(variance)),
        adjusted_intercept=adjusted,
        d_efficiency=_d_efficiency(picked.rows.x, scan.x.range, ~np.isnan(estimates.coef[1:])),
        lack_of_fit_p=float(lack_of_fit_p),
        blocks=plan.blocks,
        plotted_terms=[design.names[j] for j in plotted],
        subdata_points=_points(picked.rows, plotted),
        sample_points=_points(sample, plotted),
        _fetch_rows=functools.partial(_whole_rows, dataset, plan, picked, weights),
        **run_facts(dataset, doubts),
    )


def _require_residual_df(rows: int, parameters: int) -> None:
    if rows <= parameters:
        raise SubdataError(
            f"{rows:,} rows are too few for {parameters:,} coefficients and their standard errors. "
            "Raise k, bring more rows, or use fewer terms."
        )


def _fit_subdata(rows: Rows, weights: np.ndarray | None, intercept: bool) -> tuple[Estimates, float]:
    """Weighted least squares, with the covariance that holds given the selection.

    A row drawn twice is one observation of double weight, not two. With W the weights, A = X'WX and
    B = X'W^2X, the covariance is s^2 A^-1 B A^-1 and E[r'Wr] = s^2 (tr W - tr A^-1 B).
    """
    _, first, repeat = np.unique(rows.position, return_index=True, return_inverse=True)
    rows, weight = rows.take(first), np.bincount(repeat, weights)
    fit = least_squares(Moments.of(rows.x, rows.y, weight), intercept)
    _require_residual_df(len(rows), fit.factor.rank)
    bread = fit.factor.inverse()
    spread = bread @ cross_products(rows.x, None, weight**2, fit.line.origin)
    residuals = rows.y - fit.line.coef[0] - (rows.x - fit.line.origin) @ fit.line.coef[1:]
    variance = float(weight @ residuals**2 / (weight.sum() - np.trace(spread)))
    df = len(rows) - fit.factor.rank
    return Estimates.of(fit.line.origin, fit.line.coef, variance * spread @ bread, fit.factor.kept, df), variance


def _adjust_intercept(estimates: Estimates, x_mean: np.ndarray, y_mean: float, variance: float) -> Estimates:
    """Equation 25: the line goes through the means of all rows. Their mean is uncorrelated with the slopes."""
    coef, cov = estimates.coef.copy(), estimates.cov.copy()
    cov[0, :] = cov[:, 0] = 0.0
    coef[0], cov[0, 0] = y_mean, variance
    return Estimates(x_mean, coef, estimates.covered, cov, estimates.df)


def _lack_of_fit(subdata: Rows, sample: Rows, intercept: bool) -> float:
    """Chow's F test that the subdata and the rest of the uniform sample share their coefficients."""
    sample = sample.take(np.flatnonzero(~np.isin(sample.position, subdata.position)))
    if not len(sample):
        return np.nan
    # Residuals of the subdata's fit, so that a close fit leaves sums of squares with digits to spare.
    line = least_squares(Moments.of(subdata.x, subdata.y), intercept).line
    parts = [Moments.of(r.x, r.y - line.coef[0] - (r.x - line.origin) @ line.coef[1:]) for r in (subdata, sample)]
    pooled, *separate = (least_squares(moments, intercept) for moments in (parts[0] + parts[1], *parts))
    rss, rank = sum(fit.rss for fit in separate), sum(fit.factor.rank for fit in separate)
    extra, df = rank - pooled.factor.rank, len(subdata) + len(sample) - rank
    rounding = len(subdata) * (1e-13 * np.abs(subdata.y).max()) ** 2
    if extra < 1 or df < 1 or pooled.rss <= rounding:
        return np.nan
    return float(special.fdtrc(extra, df, max(pooled.rss - rss, 0) / extra / (max(rss, rounding) / df)))


def _d_efficiency(x: np.ndarray, ranges: np.ndarray, estimated: np.ndarray) -> float:
    """The (p + 1)th root of det(X'X) over its upper bound, k^(p+1) * prod(range^2 / 4) (Theorem 2)."""
    varied = estimated & (ranges > 0)
    sign, log_determinant = np.linalg.slogdet(Moments.of(x[:, varied] / (ranges[varied] / 2)).products / len(x))
    return float(np.exp(log_determinant / (varied.sum() + 1))) if sign > 0 else 0.0


def _most_varied(x: np.ndarray) -> list[int]:
    """The first few columns, passing over indicators while there are others."""
    binary = ((x == 0) | (x == 1)).all(axis=0)
    return np.flatnonzero(binary if binary.all() else ~binary)[:_PLOTTED_TERMS].tolist()


def _points(rows: Rows, columns: list[int]) -> np.ndarray:
    return np.column_stack([rows.x[:, columns], rows.y])[:: -(-len(rows) // _PLOTTED_ROWS)]


def _whole_rows(dataset: Dataset, plan: Plan, picked: Picked, weights: np.ndarray | None) -> WholeRows:
    """The fit read only its own columns, so the others come from selecting once more."""
    source = dataset.source
    if not set(source.carried_columns) <= set(picked.table.column_names):
        whole, _ = select_whole_rows(dataset, plan)
        if np.array_equal(_sorted_values(whole.rows), _sorted_values(picked.rows)):
            picked, weights = whole, plan.weights(whole, dataset.tally.rows)
        else:
            announce(["The table's order is not repeatable, so the subdata has only the fitted columns. Pass key=."])
    table = picked.table.select([name for name in source.schema.names if name in picked.table.column_names])
    name = "weight"
    while name in source.schema.names:
        name += "_"
    extra, positions = {} if weights is None else {name: weights}, picked.rows.position
    return WholeRows(append_columns(source.complete(table, positions), extra), source.deliver(table, positions, extra))


def _sorted_values(rows: Rows) -> np.ndarray:
    return np.sort(np.column_stack([rows.x, rows.y]), axis=0)
