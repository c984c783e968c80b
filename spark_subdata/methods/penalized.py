"""Split and conquer for penalised regression (Chen and Xie 2014): fit each block, vote, combine."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ..design.encoder import INPUT_CHANGED, Chunk
from ..engine.blocking import BLOCK_BYTES, Blocking, groups, plan_blocks
from ..engine.blocks import fit_blocks, summarize_blocks
from ..engine.dataset import Dataset
from ..engine.progress import reported
from ..errors import SubdataError, check_choice, check_integer, check_number, listing
from ..kernels.descent import Penalty
from ..kernels.families import Family
from ..kernels.least_squares import Line, normal_equations, restricted
from ..kernels.moments import Moments, add_moments
from ..kernels.newton import predict, with_offset
from ..kernels.tuning import RULES
from ..kernels.warm_start import Totals, expansion
from ..results.estimates import Estimates
from ..results.fit import term_mask
from ..results.penalized_fit import PenalizedFit
from .likelihood import bind_model, convergence_doubts, estimates_of, fit_dataset, linear_fit, require_weight
from .local_penalized import FoldMoments, LocalFit, Problem, fit_block, fit_moments
from .summaries import MAX_DENSE_TERMS, collinear_doubts, first_few, run_facts
from .vote_checks import disagreement_doubts, omission_doubts

SPARSE_FAMILIES = ("gaussian", "binomial", "poisson")
_DEFAULT_GAMMA = {"scad": 3.7, "mcp": 3.0}
# Up to this many bytes of Gram matrices per task, no row needs to move.
_GRAM_BYTES = 128 << 20
_RUNNERS_UP = 20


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

    blocking, fits = _fit_locally(dataset, problem, blocks, by)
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
    estimates, more = _estimate(dataset, blocking, problem, fits, columns, votes, refit)
    estimates = estimates.widened(columns, len(design.names), dropped)
    doubts = collinear_doubts(design, ~np.isnan(estimates.coef)) + doubts + more
    largest = max(fits.values(), key=lambda fit: fit.totals.rows)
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
        path_summary=largest.path,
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
) -> tuple[Blocking, dict[int, LocalFit]]:
    # A lone block's Gram matrices need no shuffle and no limit on rows, so they may be larger.
    gram_fits = problem.family.is_linear and problem.gram_bytes <= BLOCK_BYTES // 2
    if blocks is None and by is None and gram_fits:
        blocking = Blocking("random", 1, problem.seed, automatic=True)
    else:
        blocking = plan_blocks(dataset, blocks, by, problem.seed)
    at_once = blocking.count or 1
    if gram_fits and (at_once == 1 or at_once * problem.gram_bytes <= _GRAM_BYTES):
        # The blocks' moments spare the refit its pass, if the driver can hold them.
        keep = (blocking.count or 1_000) * problem.gram_bytes / problem.folds <= BLOCK_BYTES // 2
        start, finish = functools.partial(FoldMoments, problem), functools.partial(fit_moments, problem, keep)
        found = summarize_blocks(dataset, blocking, start, finish)
    else:
        found = fit_blocks(dataset, blocking, functools.partial(fit_block, problem))
    fits: dict[int, LocalFit] = require_weight({block: fit for block, fit in found.items() if fit})
    if all(math.isnan(fit.lam) for fit in fits.values()):
        raise SubdataError("The response is constant within every block. Check it, or split the rows at random.")
    return blocking, fits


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


class _BlockMoments:
    """Each block's S_k (equation 5) on some columns, with its working response, at its own fit."""

    def __init__(self, blocking: Blocking, family: Family, lines: dict[int, Line], columns: np.ndarray) -> None:
        self._blocking, self._family, self._lines, self._columns = blocking, family, lines, columns
        self.moments: dict[int, Moments | None] = {}

    def add(self, chunk: Chunk) -> None:
        for block, indices in groups(self._blocking.assign(chunk)):
            rows = chunk.rows if indices is None else chunk.rows.take(indices)
            if rows.weight is not None and not rows.weight.any():
                continue
            if block not in self._lines:
                raise SubdataError(INPUT_CHANGED)
            eta = with_offset(predict(self._lines[block], rows.x), rows)
            more = Moments.of(rows.x[:, self._columns], *expansion(rows, eta, self._family.derivatives(rows.y, eta)))
            self.moments[block] = add_moments(self.moments.get(block), more)

    def merge(self, other: _BlockMoments) -> None:
        for block, more in other.moments.items():
            self.moments[block] = add_moments(self.moments.get(block), more)


def _block_moments(
    dataset: Dataset, blocking: Blocking, family: Family, fits: dict[int, LocalFit], columns: np.ndarray
) -> dict[int, Moments]:
    held = {block: fit.moments.subset(np.append(columns, len(fit.mean))) for block, fit in fits.items() if fit.moments}
    if held:
        return held
    start = functools.partial(_BlockMoments, blocking, family, {b: fit.line for b, fit in fits.items()}, columns)
    found = dataset.scan(start, 8 * len(fits) * (len(columns) + 2) ** 2).moments
    return {block: moments for block, moments in found.items() if moments}


def _estimate(
    dataset: Dataset,
    blocking: Blocking,
    problem: Problem,
    fits: dict[int, LocalFit],
    columns: np.ndarray,
    votes: np.ndarray,
    refit: bool,
) -> tuple[Estimates, list[str]]:
    """The estimates of the selected columns."""
    family, intercept, names = problem.family, problem.intercept, dataset.design.names
    if len(fits) == 1 and not refit:
        [fit] = fits.values()
        coef = np.append(fit.line.coef[0] if intercept else np.nan, fit.line.coef[1:][columns])
        return Estimates.bare(fit.line.origin[columns], coef), []
    runners_up = [j for j in np.argsort(-votes, kind="stable") if votes[j] and j not in columns][:_RUNNERS_UP]
    compared, chosen = np.append(columns, runners_up).astype(np.int64), len(columns)
    doubts, local, compared_names = [], {}, [names[j] for j in compared]
    # Random blocks differ only by chance, so there is nothing to test.
    compare = blocking.kind != "random" and len(fits) > 1
    if compare or not refit or all(fit.moments for fit in fits.values()):
        local = _block_moments(dataset, blocking, family, fits, compared)
    if compare:
        sizes = {block: fit.totals.rows for block, fit in fits.items()}
        doubts = disagreement_doubts(local, sizes, intercept, compared_names, len(names))
    if not refit:
        return _weighted_combination(local, fits, columns, intercept), doubts
    if local and family.is_linear:
        first, *others = local.values()
        totals = sum((fit.totals for fit in fits.values()), Totals())
        full = linear_fit(sum(others, first), totals, intercept, len(runners_up))
    else:
        full = fit_dataset(dataset, family, False, compared, len(runners_up))
    if full.residual_df <= 0:
        raise SubdataError(f"{chosen:,} terms were selected, too many to refit. Raise lam, or pass refit=False.")
    doubts += convergence_doubts(full.optimum, compared_names)
    doubts += omission_doubts(full, family, compared_names[chosen:], len(names))
    found = estimates_of(full, family)
    return dataclasses.replace(found, origin=found.origin[:chosen], coef=found.coef[: chosen + 1]), doubts


def _weighted_combination(
    local: dict[int, Moments], fits: dict[int, LocalFit], columns: np.ndarray, intercept: bool
) -> Estimates:
    """Equation 6. A term that lost the vote is held at the block's mean, so the intercept does not suffer."""
    first, *others = (moments.subset(np.arange(len(columns))) for moments in local.values())
    pooled = normal_equations(sum(others, first), intercept)
    target = np.zeros(len(columns) + 1)
    for block, moments in local.items():
        line = fits[block].line
        coef = Line(line.origin[columns], line.coef[np.append(0, columns + 1)]).about(pooled.origin).coef
        target += moments.subset(np.arange(len(columns))).about(pooled.origin).products @ coef
    factor = restricted(pooled.products, np.ones(len(target), bool))
    return Estimates.bare(pooled.origin, np.where(factor.kept, factor.solve(target), np.nan))
