"""Split and conquer for penalised regression (Chen and Xie 2014): fit each block, vote, combine."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ...engine.blocks.blocking import BLOCK_BYTES, Blocking, plan_blocks
from ...engine.blocks.run import Step, fit_blocks, summarize_blocks
from ...engine.dataset import Dataset
from ...engine.progress import reported
from ...errors import SubdataError, check_choice, check_integer, check_number, listing
from ...kernels.families.base import Family
from ...kernels.solvers.descent import Penalty
from ...kernels.solvers.tuning import RULES
from ...results.fits.penalized import PathSummary, PenalizedFit
from ...results.fits.regression import term_mask
from ..common.doubts import MAX_DENSE_TERMS, collinear_doubts, first_few, run_facts
from ..common.likelihood import bind_model, require_weight
from .estimation import estimate_selected
from .local_fit import FoldMoments, LocalFit, Problem, fit_block, fit_moments

SPARSE_FAMILIES = ("gaussian", "binomial", "poisson")
_DEFAULT_GAMMA = {"scad": 3.7, "mcp": 3.0}
# Up to this many bytes of Gram matrices per task, no row needs to move.
_GRAM_BYTES = 128 << 20
_PATH_BYTES = 28_000


@reported
def penalized(
    data: Any,
    formula: str,
    *,
    family: str = "gaussian",
    penalty: str = "lasso",
    lam: float | str = "cv",
    gamma: float | None = None,
    l1_ratio: float | None = None,
    unpenalized: str | Sequence[str] = (),
    blocks: int | str | None = None,
    by: str | None = None,
    vote: float = 0.5,
    refit: bool = True,
    folds: int = 10,
    weights: str | None = None,
    offset: str | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> PenalizedFit:
    """Select terms by a vote among penalised fits of the blocks, and estimate them.

    Each block minimises its mean negative log-likelihood (RSS / 2n for "gaussian") plus the penalty on
    its standardised columns. ``blocks=1`` is the penalised fit of all rows.

    Args:
        family: "gaussian", "binomial" or "poisson".
        penalty: "lasso", "elasticnet" (``l1_ratio``, by default 0.5), "ridge", "scad" (``gamma``, by
            default 3.7) or "mcp" (3).
        lam: A number, or how each block chooses its own: "cv", "cv1se" or "bic".
        unpenalized: Terms that are always in the model.
        blocks, by: A number of random blocks, "stored", or a column whose values make the blocks.
        vote: A term is selected if more than this share of the blocks chose it (equation 4).
        refit: Refit the selected terms on all rows without penalty, with standard errors that assume
            the selection. Otherwise combine the shrunken fits (equation 6), with no standard errors.
        weights, offset, missing: As for ``glm``.
    """
    check_choice("family", family, SPARSE_FAMILIES)
    chosen, shape = Family.of(family), make_penalty(penalty, gamma, l1_ratio)
    if isinstance(lam, str):
        check_choice("lam", lam, RULES)
    else:
        lam = check_number("lam", lam, 0, ends="[)")
    vote, seed = check_number("vote", vote, 0, 1, "[)"), check_integer("seed", seed, 0)
    folds = int(check_number("folds", check_integer("folds", folds, 2), 2, 100, "[]"))
    dataset = bind_model(data, formula, chosen, weights, offset, blocks, by, missing)
    design = dataset.design
    free = term_mask(design, unpenalized) if len(unpenalized) else np.zeros(len(design.names) + 1, bool)
    free[0] = True
    problem = Problem(chosen, shape, ~free, design.intercept, lam, folds if lam in ("cv", "cv1se") else 1, seed)

    blocking, fits, path = _fit_locally(dataset, problem, blocks, by)
    doubts = first_few([
        f"In {blocking.label(dataset, block)}, {fit.trouble}." for block, fit in fits.items() if fit.trouble
    ])  # fmt: skip
    votes, share, unjudged = _count_votes(list(fits.values()), by_size=blocking.kind != "random")
    dropped = np.isnan(share) & ~unjudged
    columns = np.flatnonzero(((share > vote) | free[1:] | unjudged) & ~dropped)
    if unjudged.any():
        names = listing([name for name, flag in zip(design.names, unjudged) if flag])
        doubts.append(f"No block can vote on {names}, being constant within each. They are kept without a vote.")
    if len(columns) > MAX_DENSE_TERMS and (refit or len(fits) > 1):
        raise SubdataError(f"{len(columns):,} terms were selected, above the limit of {MAX_DENSE_TERMS:,}. Raise lam.")
    estimates, more = estimate_selected(dataset, blocking, problem, fits, columns, votes, refit)
    estimates = estimates.widened(columns, len(design.names), dropped)
    doubts = collinear_doubts(design, ~np.isnan(estimates.coef)) + doubts + more
    return PenalizedFit(
        title=f"Split-and-conquer {penalty}",
        formula=formula,
        estimates=estimates,
        family=chosen,
        penalty=penalty,
        rule=lam if isinstance(lam, str) else "given",
        lams=np.array([fit.lam for fit in fits.values()]),
        blocks=blocking.describe(len(fits)),
        vote=vote,
        refitted=refit,
        vote_counts=votes,
        false_selection_bound=_false_selection_bound(list(fits.values()), ~free[1:] & ~dropped, vote),
        path_summary=path,
        **run_facts(dataset, doubts),
    )


def make_penalty(name: str, gamma: float | None = None, l1_ratio: float | None = None) -> Penalty:
    check_choice("penalty", name, ("lasso", "elasticnet", "ridge", "scad", "mcp"))
    if gamma is not None and name not in _DEFAULT_GAMMA:
        raise SubdataError("gamma= belongs to the scad and mcp penalties. Leave it out.")
    if l1_ratio is not None and name != "elasticnet":
        raise SubdataError("l1_ratio= belongs to the elasticnet penalty. Leave it out.")
    if name in _DEFAULT_GAMMA:
        return Penalty(
            name, check_number("gamma", _DEFAULT_GAMMA[name] if gamma is None else gamma, 1 + (name == "scad"))
        )
    default = {"lasso": 1.0, "elasticnet": 0.5, "ridge": 0.0}[name]
    return Penalty(name, 0.0, check_number("l1_ratio", default if l1_ratio is None else l1_ratio, 0, 1, "[]"))


def _fit_locally(
    dataset: Dataset, problem: Problem, blocks: int | str | None, by: str | None
) -> tuple[Blocking, dict[int, LocalFit], PathSummary | None]:
    # A lone block's Gram matrices need no shuffle and no limit on rows, so they may be larger.
    gram_fits = problem.family.is_linear and problem.gram_bytes <= BLOCK_BYTES // 2
    if blocks is None and by is None and gram_fits:
        blocking = Blocking("random", 1, problem.seed, automatic=True)
    else:
        blocking = plan_blocks(dataset, blocks, by, problem.seed)
    at_once, sizes = blocking.count or 1, (26 * len(problem.penalized) + 1_000, _PATH_BYTES)
    if gram_fits and (at_once == 1 or at_once * problem.gram_bytes <= _GRAM_BYTES):
        # The blocks' moments spare the refit its pass, if the driver can hold them.
        keep = blocking.planned(dataset) * problem.gram_bytes / problem.folds <= BLOCK_BYTES // 2
        start, finish = functools.partial(FoldMoments, problem), functools.partial(fit_moments, problem, keep)
        found, largest = summarize_blocks(dataset, blocking, start, problem.gram_bytes, Step(finish, *sizes))
    else:
        found, largest = fit_blocks(dataset, blocking, Step(functools.partial(fit_block, problem), *sizes))
    fits: dict[int, LocalFit] = require_weight({block: fit for block, fit in found.items() if fit})
    if all(math.isnan(fit.lam) for fit in fits.values()):
        raise SubdataError("The response is constant within every block. Check it, or split the rows at random.")
    return blocking, fits, largest.path


def _count_votes(fits: list[LocalFit], by_size: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each term's votes; its share among the blocks that can judge it; and whether it varies only between blocks.

    Random blocks count alike, as in equation 4: their sizes differ by chance, which must not break a tie.
    """
    chose = np.array([fit.line.coef[1:] != 0 for fit in fits])
    voices = np.array([fit.voters[1:] * (fit.totals.weight if by_size else 1.0) for fit in fits])
    with np.errstate(invalid="ignore"):
        share = (voices * chose).sum(axis=0) / voices.sum(axis=0)
    means = np.array([fit.mean for fit in fits])
    between = np.ptp(means, axis=0) > 1e-12 * np.abs(means).max(axis=0, initial=0.0)
    return chose.sum(axis=0), share, np.isnan(share) & between & np.all([fit.constant for fit in fits], axis=0)


def _false_selection_bound(fits: list[LocalFit], penalized: np.ndarray, vote: float) -> float:
    """Theorem 3, with every term counted as possible noise and the largest local model as s*."""
    p, blocks = int(penalized.sum()), len(fits)
    most = max(np.count_nonzero(fit.line.coef[1:][penalized]) for fit in fits)
    if p == 0 or vote * blocks < most * blocks / p - 1:
        return math.nan
    return p * float(special.bdtrc(math.floor(vote * blocks + 1e-9), blocks, most / p))
