"""The local step of split and conquer: one block's penalised fit, with its own lambda."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...design.encoder import Rows
from ...engine.blocks.blocking import groups
from ...kernels.families.base import Family
from ...kernels.hashing import Stream, row_bucket
from ...kernels.linear.least_squares import COLLINEAR, Cholesky, LinearPredictor, normal_equations
from ...kernels.linear.moments import Moments, cross_products, nearby_origin
from ...kernels.losses.rows import GramLoss, RowLoss, Scaling
from ...kernels.solvers.descent import Penalty
from ...kernels.solvers.newton import predict, prior_weights, weighted, with_offset
from ...kernels.solvers.path import PathSolver
from ...kernels.solvers.tuning import is_saturated, lambda_grid, polish, trace_path, walk_to
from ...kernels.solvers.warm_start import Totals, expansion
from ...results.fits.penalized import PathSummary
from ..common.likelihood import fit_rows

# With this many events per term, the likelihood is as good as quadratic wherever lambda may be chosen.
_EVENTS_PER_TERM = 200
_WORTH_APPROXIMATING = 5_000_000
_GRAM_BYTES = 128 << 20


@dataclass(frozen=True)
class Problem:
    family: Family
    penalty: Penalty
    penalized: np.ndarray  # For the intercept and then each term.
    intercept: bool
    lam: float | str
    folds: int
    seed: int

    def fold_of(self, rows: Rows) -> np.ndarray:
        return row_bucket(rows.position, self.seed, Stream.FOLDS, self.folds)

    @property
    def gram_bytes(self) -> int:
        return 8 * self.folds * (len(self.penalized) + 1) ** 2


@dataclass
class LocalFit:
    totals: Totals
    line: LinearPredictor
    lam: float
    voters: np.ndarray  # The columns that this block can judge: neither constant nor collinear in it.
    constant: np.ndarray
    mean: np.ndarray
    trouble: str | None = None
    moments: Moments | None = None


@dataclass
class LargestPath:
    """The path of the largest block so far, which is the one that the result shows."""

    rows: int
    path: PathSummary | None

    def merge(self, other: LargestPath) -> None:
        if other.rows > self.rows:
            self.rows, self.path = other.rows, other.path


Local = tuple[LocalFit | None, LargestPath | None]


class FoldMoments:
    """Each fold's moments: all that a Gaussian block needs for its whole cross-validated path."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.totals = problem, Totals()
        self.moments: Moments | None = None

    def add(self, rows: Rows) -> None:
        self.totals += Totals.of(self._problem.family, rows)
        if not prior_weights(rows).any():
            return
        rows = Rows(rows.x, rows.position, rows.y - with_offset(0.0, rows), rows.weight)
        if self.moments is None:
            size = rows.x.shape[1] + 2
            origin = nearby_origin(rows.x, rows.y, rows.weight)
            self.moments = Moments(origin, np.zeros((self._problem.folds, size, size)))
        for fold, indices in groups(self._problem.fold_of(rows)):
            part = rows if indices is None else rows.take(indices)
            self.moments.products[fold] += cross_products(part.x, part.y, part.weight, self.moments.origin)

    def merge(self, other: FoldMoments) -> None:
        self.totals += other.totals
        if self.moments is None or other.moments is None:
            self.moments = self.moments or other.moments
        else:
            for fold, products in enumerate(other.moments.products):
                self.moments.products[fold] += (
                    Moments(other.moments.origin, products).about(self.moments.origin).products
                )


def independent_columns(moments: Moments, intercept: bool) -> np.ndarray:
    return Cholesky(normal_equations(moments, intercept).products).kept


def fit_moments(problem: Problem, keep_moments: bool, block: int, summary: FoldMoments) -> Local:
    if summary.moments is None:
        return None, None
    total = Moments(summary.moments.origin, summary.moments.products.sum(axis=0))
    p = len(total.origin) - 1
    covariates = total.subset(np.arange(p))
    if summary.totals.rows >= 2 * p:
        usable = independent_columns(covariates, problem.intercept)
    else:
        usable = _uncorrelated_columns(covariates, problem.intercept)
    solver = PathSolver(
        GramLoss(summary.moments, summary.moments.products[:, 0, 0], Scaling.of(total, problem.intercept, usable)),
        problem.penalty,
        problem.penalized,
    )
    summary.moments = None
    constant = _spread(covariates) <= COLLINEAR * np.diag(covariates.products)[1:]
    fit, path = _finish(problem, solver, solver, summary.totals, constant, covariates.mean)
    fit.moments = total if keep_moments else None
    return fit, path


def _spread(moments: Moments) -> np.ndarray:
    return np.diag(moments.products)[1:] - moments.products[0, 1:] ** 2 / moments.weight


def _uncorrelated_columns(moments: Moments, intercept: bool) -> np.ndarray:
    """With few rows any column is a mix of others, so only a multiple of a single earlier one goes."""
    products = moments.about(moments.mean * intercept).products[1:, 1:]
    squares = np.where(_spread(moments) > COLLINEAR * np.diag(moments.products)[1:], np.diag(products), np.inf)
    with np.errstate(invalid="ignore"):
        repeats = np.tril(products**2 > (1 - COLLINEAR) * np.outer(squares, squares), -1).any(axis=1)
    return np.append(intercept, ~repeats)


def fit_block(problem: Problem, block: int, rows: Rows) -> Local:
    family, (n, p) = problem.family, rows.x.shape
    if family.is_linear and n >= p and problem.gram_bytes <= _GRAM_BYTES:
        (summary := FoldMoments(problem)).add(rows)
        return fit_moments(problem, False, block, summary)
    totals = Totals.of(family, rows)
    if not totals.rows:
        return None, None
    mean = nearby_origin(rows.x, None, rows.weight)
    if not family.is_linear and totals.mean(family) != totals.response / totals.weight:
        line = LinearPredictor(mean, np.append(totals.level(family), np.zeros(p)))
        voters, constant = np.zeros(p + 1, bool), np.ones(p, bool)
        return LocalFit(totals, line, np.nan, voters, constant, mean, "its response is constant"), None
    expanded = _quadratic_expansion(problem, rows, totals) if isinstance(problem.lam, str) else None
    loss = RowLoss(rows, family, problem.intercept, None if expanded else problem.fold_of(rows))
    level = totals.level(family) if problem.intercept and not family.is_linear else 0.0
    solver = tuner = PathSolver(loss, problem.penalty, problem.penalized, level)
    if expanded:
        tuner = PathSolver(GramLoss(*expanded, loss.scaling), problem.penalty, problem.penalized)
    return _finish(problem, solver, tuner, totals, loss.constant, mean)


def _quadratic_expansion(problem: Problem, rows: Rows, totals: Totals) -> tuple[Moments, np.ndarray] | None:
    """For a tall block: fold moments whose least squares is the deviance to second order, and fold weights."""
    family, (n, p) = problem.family, rows.x.shape
    mean = totals.response / totals.weight
    events = totals.rows * (min(mean, 1 - mean) if family.name == "binomial" else min(mean, 1.0))
    if family.is_linear or n * p < _WORTH_APPROXIMATING or events < _EVENTS_PER_TERM * p:
        return None
    fit = fit_rows(rows, family, problem.intercept)
    if fit is None or not fit.optimum.converged:
        return None
    line, fold_weights = fit.optimum.line, np.zeros(problem.folds)
    products, origin = np.zeros((problem.folds, p + 2, p + 2)), np.append(line.origin, 0.0)
    for fold, indices in groups(problem.fold_of(rows)):
        part = rows if indices is None else rows.take(indices)
        eta = with_offset(predict(line, part.x), part)
        found = family.derivatives(part.y, eta)
        response, weight = expansion(part, eta, found)
        products[fold] = cross_products(part.x, response, weight, origin)
        # Make the constant right too, so that held-out scores are deviances.
        pearson = weight @ (response + with_offset(0.0, part) - eta) ** 2
        products[fold, -1, -1] += weighted(found.deviance, part).sum() - pearson
        fold_weights[fold] = prior_weights(part).sum()
    return Moments(origin, products), fold_weights


def _finish(
    problem: Problem, solver: PathSolver, tuner: PathSolver, totals: Totals, constant: np.ndarray, mean: np.ndarray
) -> tuple[LocalFit, LargestPath]:
    """Choose lambda with ``tuner``, then solve finely with ``solver``."""
    scaling, path, trouble = solver.loss.scaling, None, None
    if isinstance(problem.lam, str):
        path = trace_path(tuner, lambda_grid(tuner, totals.rows), totals.rows, problem.family.is_linear)
        best = path.best(problem.lam)
        lam = float(path.lams[best])
        solver.move_to(path.betas[best])
        if path.cut_short and best == len(path.lams) - 1:
            trouble = "its path stopped converging at the best lambda, as happens near separation"
    else:
        walk_to(solver, lam := problem.lam)
    if not polish(solver, lam):
        trouble = f"its fit did not converge at lam={lam:.3g}"
    elif is_saturated(solver) and not problem.family.is_linear:
        trouble = "its response is predicted perfectly (separation)"
    fit = LocalFit(totals, scaling.line(solver.beta[0]), lam, scaling.inverse > 0, constant, mean, trouble)
    return fit, LargestPath(totals.rows, PathSummary.of(path, lam) if path else None)
