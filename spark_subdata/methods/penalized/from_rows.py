"""A block's fit from its rows."""

from typing import NamedTuple

import numpy as np

from ...design.rows import Rows
from ...engine.blocks.tasks import LocalOutput
from ...kernels.families.base import Family
from ...kernels.likelihood import Expansion, Totals, total_deviance
from ...kernels.linear.moments import Moments
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.losses.gram import GramLoss
from ...kernels.losses.rows import RowLoss
from ...thresholds import THRESHOLDS
from ..common.likelihood import fit_rows
from .from_moments import FoldMoments, fit_from_moments
from .local_fit import BlockColumns, LocalFit, Problem, tune_and_solve

# With this many events per term, the likelihood is as good as quadratic wherever lambda may be chosen.
_EVENTS_PER_TERM = 200


class _FoldExpansions(NamedTuple):
    """Each fold's moments, whose least squares is its deviance to second order, and its prior weight."""

    moments: Moments
    weights: np.ndarray


def fit_from_rows(problem: Problem, block: int, rows: Rows) -> LocalOutput:
    """The local step."""
    family = problem.family
    if family.is_linear and len(rows) >= problem.width and problem.gram_bytes <= THRESHOLDS.fold_gram_bytes:
        summary = FoldMoments(problem)
        summary.add(rows)
        return fit_from_moments(problem, False, block, summary)
    totals = Totals.of(family, rows)
    if not totals.rows:
        return LocalOutput(None)
    mean = rows.x.transposed_product(rows.prior_weights / totals.weight)
    if totals.interior_mean(family) != totals.mean:
        return LocalOutput(_fit_of_constant_response(family, totals, mean))

    expansions = _expansions(problem, rows) if _is_tall(problem, rows, totals) else None
    loss = RowLoss(rows, family, problem.intercept, None if expansions else problem.folds_of(rows))
    intercept = totals.null_intercept(family) if problem.intercept and not family.is_linear else 0.0
    solver = problem.solver(loss, intercept)
    tuner = solver
    if expansions:
        tuner = problem.solver(GramLoss(expansions.moments, expansions.weights, loss.standardization))
    return LocalOutput(*tune_and_solve(problem, solver, tuner, totals, BlockColumns(mean, loss.constant)))


def _fit_of_constant_response(family: Family, totals: Totals, mean: np.ndarray) -> LocalFit:
    width = len(mean)
    return LocalFit(
        totals,
        LinearPredictor(mean, np.append(totals.null_intercept(family), np.zeros(width))),
        lam=np.nan,
        can_judge=np.zeros(width, bool),
        columns=BlockColumns(mean, constant=np.ones(width, bool)),
        gradient=np.zeros(width),
        trouble="its response is constant",
    )


def _is_tall(problem: Problem, rows: Rows, totals: Totals) -> bool:
    """Whether lambda is to be chosen, and a quadratic expansion would choose it as well and faster."""
    if problem.family.is_linear or not isinstance(problem.lam, str):
        return False
    events = totals.rows * problem.family.event_rate(totals.mean)
    return len(rows) * problem.width >= THRESHOLDS.expanded_block_values and events >= _EVENTS_PER_TERM * problem.width


def _expansions(problem: Problem, rows: Rows) -> _FoldExpansions | None:
    """At the block's unpenalised maximum. None if it has none."""
    fit = fit_rows(rows, problem.family, problem.intercept)
    if fit is None or not fit.optimum.converged:
        return None
    predictor = fit.optimum.predictor
    origin = np.append(predictor.origin, 0.0)
    products = np.zeros((problem.folds, problem.width + 2, problem.width + 2))
    weights = np.zeros(problem.folds)
    for fold, part in rows.split(problem.folds_of(rows)):
        eta = part.eta(predictor)
        derivatives = problem.family.derivatives(part.y, eta)
        expansion = Expansion.at(part, eta, derivatives)
        products[fold] = part.x.gram(expansion.weight, origin, expansion.response)
        # Make the constant right too, so that held-out scores are deviances.
        pearson = expansion.weight @ (expansion.response + part.offsets - eta) ** 2
        products[fold, -1, -1] += total_deviance(part, derivatives) - pearson
        weights[fold] = part.prior_weights.sum()
    return _FoldExpansions(Moments(origin, products), weights)
