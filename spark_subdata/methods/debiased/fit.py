"""Distributed debiased estimates and Wald tests (Battey, Fan, Liu, Lu and Zhu 2018, sections 3.1 and 4)."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.encoder import Rows
from ...engine.blocks.blocking import plan_blocks
from ...engine.blocks.run import Step, affordable_shares, share_blocks
from ...engine.dataset import Dataset
from ...engine.progress import reported
from ...errors import SubdataError, check_choice, check_integer, check_number
from ...kernels.bootstrap import Draws, Multipliers
from ...kernels.families.base import Family
from ...kernels.inverse.nodewise import Gram, min_variance_directions, nodewise_residuals
from ...results.estimates import Estimates
from ...results.fits.debiased import ADJUSTMENTS, DebiasedFit
from ...results.fits.regression import Fit, term_mask
from ..common.doubts import check_moment_size, collinear_doubts, run_facts
from ..common.likelihood import bind_model, convergence_doubts, estimates_of, fit_dataset
from .pilot import Pilot, PilotReport, PilotSettings, block_count_doubts, dispersion, misled, spoken, start_pilot

_TERMS_PER_ROUND = 512
_DIRECTION_BYTES = 64 << 20
_MIN_TERMS_PER_TASK = 100
_MAX_JOINT_TERMS = 200
_MAX_DRAW_BYTES = 256 << 20
# In the bootstrap, a term that absorbs a collinear column in a block counts there only if it does so in all.
_ABSORBING_WEIGHT = 1e-6


@dataclass(frozen=True)
class Debiasing:
    pilot: PilotSettings
    intercept: bool
    nodes: np.ndarray  # The terms to debias, counted from 1.
    method: str = "nodewise"
    peak: float | None = None
    draws: int = 0
    seed: int = 0
    shares: int = 1
    joint: bool = False


@dataclass
class LocalEstimates:
    """One block's debiased terms. Variances are at unit dispersion, and infinite where it cannot say."""

    report: PilotReport
    estimate: np.ndarray
    variance: np.ndarray
    cov: np.ndarray | None
    strained: int  # Terms whose nodewise lasso did not converge, or whose constraints were loosened.
    origin: np.ndarray
    level: float
    information: float


def _directions(task: Debiasing, pilot: Pilot, gram: Gram, nodes: np.ndarray) -> tuple[np.ndarray, int]:
    """Rows of the approximate inverse times X', so that a term's correction is its direction @ residual."""
    refit = task.pilot.kind == "refit"
    if task.method == "nodewise":
        directions, strained = nodewise_residuals(gram, nodes, pilot.lam_node, refit)
    else:
        peak = (task.peak or pilot.n**0.4) / math.sqrt(pilot.n)
        directions, strained = min_variance_directions(gram, nodes, pilot.lam_node, peak)
    if refit:
        pilot.clear_of_support(directions, nodes)
    # For the nodewise lasso this is tau squared (3.13). Equation 3.3 as printed does not rescale.
    response = np.einsum("ij,ij->i", directions, pilot.columns[nodes])
    scale = response if refit or task.method == "nodewise" else 1.0
    with np.errstate(all="ignore"):
        directions *= np.where(response > 1e-9, 1 / (scale * pilot.length[nodes]), 0.0)[:, None]
    return directions, strained


def debias_pilot(task: Debiasing, pilot: Pilot, block: int, share: int = 0) -> tuple[LocalEstimates, Draws]:
    places = np.array_split(np.arange(len(task.nodes)), task.shares)[share]
    nodes, size = task.nodes[places], len(places)
    gram, multipliers = Gram(pilot.columns, size), Multipliers(pilot.n, task.draws, task.seed, block)
    estimate, variance, strained = pilot.coef[nodes], np.full(size, np.inf), 0
    draws, everything = Draws.none(len(task.nodes), task.draws), np.zeros((size * task.joint, pilot.n))
    usable = np.flatnonzero(pilot.usable[nodes])
    step = max(1, min(_TERMS_PER_ROUND, _DIRECTION_BYTES // (8 * pilot.n)))
    for first in range(0, len(usable), step):
        at = usable[first : first + step]
        directions, more = _directions(task, pilot, gram, nodes[at])
        strained += more
        estimate[at] += directions @ pilot.residual
        squares = np.einsum("ij,ij->i", directions, directions)
        variance[at] = np.where(squares > 0, squares, np.inf)
        if task.joint:
            everything[at] = directions
        directions *= pilot.residual
        draws.values[places[at]], draws.spread[places[at]] = multipliers.draw(directions)
    absorbing = np.isin(nodes, [term for terms in pilot.report.collinear.values() for term in terms])
    draws.spread[places] *= np.where(absorbing, _ABSORBING_WEIGHT, 1.0) / variance  # The weights of ``combine``.
    cov = everything @ everything.T if task.joint else None
    local = LocalEstimates(
        pilot.report, estimate, variance, cov, strained, pilot.origin, pilot.level, pilot.information
    )
    return local, draws


def _debias_block(task: Debiasing, block: int, rows: Rows, share: int) -> tuple[LocalEstimates | None, Draws | None]:
    pilot = start_pilot(task.pilot, rows, task.intercept)
    return (None, None) if pilot is None else debias_pilot(task, pilot, block, share)


def _rejoined(shares: list[Any]) -> LocalEstimates | None:
    first = shares[0]
    if first is not None and len(shares) > 1:
        first.estimate = np.concatenate([share.estimate for share in shares])
        first.variance = np.concatenate([share.variance for share in shares])
        first.strained = sum(share.strained for share in shares)
    return first


@dataclass
class Combined:
    estimate: np.ndarray
    std_error: np.ndarray
    cov: np.ndarray | None


def combine(task: Debiasing, local: list[LocalEstimates]) -> Combined:
    """Average the blocks, each term by its precision there. For like blocks that is the paper's plain mean."""
    reports = [each.report for each in local]
    precision = (
        1 / np.array([each.variance for each in local]) * ~misled(reports, len(reports[0].evidence))[:, task.nodes]
    )
    scale, total = dispersion(task.pilot, reports), precision.sum(axis=0)
    total[total == 0] = np.nan
    weights = precision / total
    estimate = (weights * np.array([each.estimate for each in local])).sum(axis=0)
    cov = scale * sum(np.outer(w, w) * each.cov for w, each in zip(weights, local)) if task.joint else None
    return Combined(estimate, np.sqrt(scale / total), cov)


@reported
def debiased(
    data: Any,
    formula: str,
    *,
    family: str = "gaussian",
    terms: str | Sequence[str] | None = None,
    method: str = "nodewise",
    pilot: str = "refit",
    adjust: str = "holm",
    bootstrap: int = 500,
    lam: float | None = None,
    lam_node: float | None = None,
    peak: float | None = None,
    blocks: int | str | None = None,
    by: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> DebiasedFit:
    """Estimates, intervals and p-values for each term of a sparse model, with more terms than rows if need be.

    Args:
        family: "gaussian", "binomial" or "poisson".
        terms: Debias only these. The others are still adjusted for.
        method: "nodewise" (3.10 to 3.13) or, for "gaussian", "min-variance" (3.3 to 3.5).
        pilot: "refit" refits the lasso and the nodewise lassos on their supports. "lasso" is the paper's
            method, which rejects too often on correlated terms; "scad" and "mcp" replace its lasso.
        adjust: For ``p_adjusted``: "holm", "bh" (Benjamini and Hochberg) or "bootstrap" (the max statistic).
        bootstrap: Draws of the multiplier bootstrap, for ``threshold`` and ``adjust``.
        lam, lam_node, peak: Override the tuning, on standardised columns: the pilot's lambda; the nodewise
            lambda or the first bound of (3.5); and its second bound.
        blocks, by, weights, offset, missing: As for ``penalized``.
    """
    settings = PilotSettings.of(family, pilot, lam, lam_node)
    check_choice("method", method, ("nodewise", "min-variance") if family == "gaussian" else ("nodewise",))
    check_choice("adjust", adjust, ADJUSTMENTS)
    bootstrap, seed = check_integer("bootstrap", bootstrap, int(adjust == "bootstrap")), check_integer("seed", seed, 0)
    peak = None if peak is None else check_number("peak", peak, 0)
    dataset = bind_model(data, formula, settings.family, weights, offset, blocks, by, missing)
    design, p = dataset.design, len(dataset.design.names)
    nodes = np.arange(1, p + 1) if terms is None else np.flatnonzero(term_mask(design, terms))
    if not len(nodes) or nodes[0] == 0:
        raise SubdataError("Only slopes can be debiased. Name at least one, and not the intercept.")
    if (draw_bytes := 4 * len(nodes) * bootstrap) > _MAX_DRAW_BYTES:
        raise SubdataError(
            f"The bootstrap draws would exceed {_MAX_DRAW_BYTES >> 20} MB. Lower bootstrap=, or name fewer terms=."
        )
    blocking = plan_blocks(dataset, blocks, by, seed)
    joint = terms is not None and len(nodes) <= _MAX_JOINT_TERMS
    spare = 1 if joint else affordable_shares(dataset, blocking)
    shares = max(1, min(spare, len(nodes) // _MIN_TERMS_PER_TASK))
    task = Debiasing(settings, design.intercept, nodes, method, peak, bootstrap, seed, shares, joint)

    result_bytes = 16 * (p + len(nodes)) + 8 * joint * len(nodes) ** 2 + 1_000
    step = Step(functools.partial(_debias_block, task), result_bytes, draw_bytes)
    found, draws = share_blocks(dataset, blocking, step, shares)
    heard, doubts = spoken(dataset, blocking, {block: _rejoined(parts) for block, parts in found.items()})
    local = list(heard.values())
    combined = combine(task, local)
    sparsity, too_many = block_count_doubts(settings, [each.report for each in local])
    if strained := sum(each.strained for each in local):
        what = "nodewise lasso did not converge" if method == "nodewise" else "constraints were infeasible and loosened"
        doubts.append(f"The {what} for {strained:,} of {len(nodes) * len(local):,} pairs of a term and a block.")

    information = [each.information for each in local]
    coef, std_errors = np.zeros(p + 1), np.full(p + 1, np.nan)
    coef[0] = np.average([each.level for each in local], weights=information) if design.intercept else np.nan
    coef[nodes], std_errors[nodes] = combined.estimate, combined.std_error
    doubts = collinear_doubts(design, ~np.isnan(coef), " in every block" * (len(local) > 1)) + doubts + too_many
    return DebiasedFit(
        title="Debiased estimates",
        formula=formula,
        estimates=Estimates.bare(np.average([each.origin for each in local], axis=0, weights=information), coef),
        family=settings.family,
        method=method,
        pilot=pilot,
        adjust=adjust,
        blocks=blocking.describe(len(found)),
        sparsity=sparsity,
        nodes=nodes,
        std_errors=std_errors,
        joint_cov=combined.cov,
        max_statistics=draws.maxima(),
        _refit=functools.partial(_refit, dataset, settings.family, formula),
        **run_facts(dataset, doubts),
    )


def _refit(dataset: Dataset, family: Family, formula: str, columns: np.ndarray, dropped: np.ndarray) -> Fit:
    check_moment_size(len(columns))
    design, fit = dataset.design, fit_dataset(dataset, family, False, columns)
    return Fit(
        title="Refit on the thresholded terms; the intervals assume that selection",
        formula=formula,
        estimates=estimates_of(fit, family).widened(columns, len(design.names), dropped),
        family=family,
        **run_facts(dataset, convergence_doubts(fit.optimum, [design.names[j] for j in columns])),
    )
