"""A block's fit from its rows."""

import functools

import numpy as np

from ...design.encoding.rows import Rows
from ...engine.blocks.tasks import LocalOutput
from ...estimation.likelihood import first_pass
from ...estimation.passes import InMemory
from ...estimation.plan import FOLD_GRAM_BYTES
from ...kernels.families.base import Family
from ...kernels.likelihood.observations import Totals
from ...kernels.linear.predictor import LinearPredictor
from ...kernels.losses.sparse_rows import row_loss
from .from_moments import FoldMoments, fit_from_moments
from .local_fit import BlockColumns, LocalFit, Problem, tune_and_solve
from .tall import fit_tall, is_large


def fit_from_rows(problem: Problem, block: int, rows: Rows) -> LocalOutput:
    """The local step."""
    family = problem.family
    if family.is_linear and len(rows) >= problem.width and problem.gram_bytes <= FOLD_GRAM_BYTES:
        summary = InMemory(rows).scan(functools.partial(FoldMoments, family, problem.folds))
        return fit_from_moments(problem, False, block, summary)
    totals = Totals.of(family, rows)
    if not totals.rows:
        return LocalOutput(None)
    mean = rows.x.transposed_product(rows.prior_weights / totals.weight)
    if totals.interior_mean(family) != totals.mean:
        return LocalOutput(_fit_of_constant_response(family, totals, mean))

    if isinstance(problem.lam, str) and is_large(problem, len(rows)):
        passes = InMemory(rows)
        found = fit_tall(problem, passes, first_pass(passes, family, problem.intercept), is_rough=False)
        if found:
            return LocalOutput(*found)
    loss = row_loss(rows, family, problem.intercept, problem.folds.of(rows))
    intercept = totals.null_intercept(family) if problem.intercept and not family.is_linear else 0.0
    solver = problem.solver(loss, intercept)
    return LocalOutput(*tune_and_solve(problem, solver, totals, BlockColumns(mean, loss.constant)))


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
