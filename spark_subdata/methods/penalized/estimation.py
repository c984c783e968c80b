"""Estimating the terms that won the vote: by a refit, or by Chen and Xie's weighted combination."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from ...design.encoder import Chunk
from ...engine.blocks.blocking import Blocking, groups
from ...engine.dataset import Dataset
from ...errors import SubdataError
from ...kernels.families.base import Family
from ...kernels.linear.least_squares import LinearPredictor, normal_equations, restricted
from ...kernels.linear.moments import Moments, add_moments
from ...kernels.solvers.newton import predict, with_offset
from ...kernels.solvers.warm_start import Totals, expansion
from ...results.estimates import Estimates
from ..common.likelihood import convergence_doubts, estimates_of, fit_dataset, linear_fit
from .local_fit import LocalFit, Problem
from .vote_checks import disagreement_doubts, omission_doubts

_RUNNERS_UP = 20
# The test for disagreement looks at as many blocks as have moments of this size in all.
_COMPARED_BYTES = 128 << 20


class _BlockMoments:
    """Each block's S_k (equation 5) on some columns, with its working response, at its own fit."""

    def __init__(
        self, blocking: Blocking, family: Family, lines: dict[int, LinearPredictor], columns: np.ndarray
    ) -> None:
        self._blocking, self._family, self._lines, self._columns = blocking, family, lines, columns
        self.moments: dict[int, Moments | None] = {}

    def add(self, chunk: Chunk) -> None:
        for block, indices in groups(self._blocking.assign(chunk)):
            if block not in self._lines:
                continue
            rows = chunk.rows if indices is None else chunk.rows.take(indices)
            if rows.weight is not None and not rows.weight.any():
                continue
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


def estimate_selected(
    dataset: Dataset,
    blocking: Blocking,
    problem: Problem,
    fits: dict[int, LocalFit],
    columns: np.ndarray,
    votes: np.ndarray,
    refit: bool,
) -> tuple[Estimates, list[str]]:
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
    if not refit or all(fit.moments for fit in fits.values()):
        local = _block_moments(dataset, blocking, family, fits, compared)
    elif compare:
        step = math.ceil(len(fits) / max(2, _COMPARED_BYTES // (8 * (len(compared) + 2) ** 2)))
        local = _block_moments(dataset, blocking, family, dict(list(fits.items())[::step]), compared)
    if compare:
        sizes = {block: fit.totals.rows for block, fit in fits.items()}
        doubts = disagreement_doubts(local, sizes, intercept, compared_names, len(names))
    if not refit:
        return _weighted_combination(local, fits, columns, intercept), doubts
    if len(local) == len(fits) and family.is_linear:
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
        coef = LinearPredictor(line.origin[columns], line.coef[np.append(0, columns + 1)]).about(pooled.origin).coef
        target += moments.subset(np.arange(len(columns))).about(pooled.origin).products @ coef
    factor = restricted(pooled.products, np.ones(len(target), bool))
    return Estimates.bare(pooled.origin, np.where(factor.kept, factor.solve(target), np.nan))
