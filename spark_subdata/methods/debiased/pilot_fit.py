"""One block's sparse fit, from which debiasing and the score test start."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...doubts import BiasWarning, ConvergenceWarning, Doubt
from ...errors import check_choice, check_number
from ...estimation.held_clusters import HeldClusters
from ...estimation.likelihood import LikelihoodFit, fit_rows
from ...kernels.families.base import Family
from ...kernels.families.catalogue import SPARSE_FAMILIES, make_family
from ...kernels.likelihood.observations import MIN_INFORMATION, Observations, Totals
from ...kernels.losses.rows import RowLoss
from ...kernels.matrix.views import ColumnViews
from ...kernels.solvers.path import PathSolver
from ...kernels.solvers.penalties import Lasso, make_penalty
from ...kernels.solvers.tuning import walk_to

_TOLERANCE = 1e-7
# The noise is estimated again until it falls by less than this, but never below this share of its first estimate.
_MAX_NOISE_ROUNDS = 15
_SETTLED_NOISE = 0.97
_MIN_NOISE = 1e-5
_MIN_VARIANCE = 1e-100

# Above the 2 log d that the largest squared statistic of noise reaches.
_MARGIN = 2.0
# A term with less of its information left by the others is collinear with them.
_MIN_OWN_INFORMATION = 1e-10
_MAX_ADDED = 20
_MAX_CLUSTERED_ROUNDS = 3
# Below this share of the response's, the residuals' sum of squares is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class PilotSettings:
    family: Family
    kind: str
    lam: float | None
    lam_node: float | None
    # Whether a block with rows to spare may invert its information exactly.
    may_project: bool
    blocks: int = 1
    is_clustered: bool = False

    @classmethod
    def of(
        cls, family: str, pilot: str, lam: float | None, lam_node: float | None, peak: float | None = None
    ) -> PilotSettings:
        """Check the user's arguments, and make the settings."""
        check_choice("family", family, SPARSE_FAMILIES)
        check_choice("pilot", pilot, ("refit", "lasso", "scad", "mcp"))
        lam = None if lam is None else check_number("lam", lam, 0)
        lam_node = None if lam_node is None else check_number("lam_node", lam_node, 0, 1)
        may_project = pilot == "refit" and lam_node is None and peak is None
        return cls(make_family(family), pilot, lam, lam_node, may_project)

    @property
    def refits(self) -> bool:
        """Whether every lasso is refitted on its support."""
        return self.kind == "refit"


class SparseFit(NamedTuple):
    beta: np.ndarray  # Standardised, with the intercept first.
    trouble: Doubt | None = None
    # How many times larger clusters make the variance of each term's score.
    design_effects: np.ndarray | float = 1.0


def universal_lambda(loss: RowLoss) -> float:
    """sqrt(2 log d / n): about the largest correlation that noise has with any of d terms."""
    return math.sqrt(2 * math.log(max(loss.size - 1, 2)) / len(loss.y))


def fit_clustered(
    settings: PilotSettings, loss: RowLoss, intercept: bool, totals: Totals, clusters: HeldClusters
) -> SparseFit:
    """The sparse fit with each term's penalty raised by its design effect (Belloni and others, 2016).

    Without that, terms that are constant within clusters would be let in to fit the clusters' own noise.
    """
    beta = np.append(_null_intercept(loss, intercept, totals), np.zeros(loss.size - 1))
    for _ in range(_MAX_CLUSTERED_ROUNDS):
        effects = design_effects(loss, beta, clusters)
        loadings = np.sqrt(effects)
        loss.columns /= loadings[:, None]
        fit = fit_sparse(settings, loss, intercept, totals, effects)
        loss.columns *= loadings[:, None]
        is_settled = np.array_equal(fit.beta[1:] != 0, beta[1:] != 0)
        beta = fit.beta / loadings
        if is_settled:
            break
    return SparseFit(beta, fit.trouble, effects)


def design_effects(loss: RowLoss, beta: np.ndarray, clusters: HeldClusters) -> np.ndarray:
    """Each slope's clustered variance of the score over that of independent rows, and at least 1."""
    score = loss.family.derivatives(loss.y, loss.eta(beta[None])[0]).score * loss.weight
    sums = clusters.sums(loss.columns, score)
    [weights] = clusters.sums(loss.weight[None])
    sums -= np.outer(sums.sum(axis=1), weights / weights.sum())  # A term's own effect is no part of its variance.
    effects = np.einsum("jg,jg->j", sums, sums) / max(score @ score, _MIN_VARIANCE)
    return np.append(1.0, np.maximum(effects[1:], 1.0))


def _null_intercept(loss: RowLoss, intercept: bool, totals: Totals) -> float:
    return totals.null_intercept(loss.family) if intercept and not loss.family.is_linear else 0.0


def fit_sparse(
    settings: PilotSettings, loss: RowLoss, intercept: bool, totals: Totals, effects: np.ndarray | float = 1.0
) -> SparseFit:
    """The lasso at sigma times the universal lambda, where sigma is the score's spread after refitting its support."""
    penalized = np.arange(loss.size) > 0
    null_intercept = _null_intercept(loss, intercept, totals)
    effects = np.broadcast_to(effects, loss.size)
    solver = PathSolver(loss, Lasso(), penalized, null_intercept)
    first_noise = noise = _score_spread(loss, solver.beta[0])
    refitted = None
    for _ in range(_MAX_NOISE_ROUNDS):
        lam = settings.lam or noise * universal_lambda(loss)
        converged = solver.solve(lam, _TOLERANCE * solver.spread)
        if settings.refits or not settings.lam:
            refitted = _pruned_refit(loss, intercept, np.flatnonzero(solver.beta[0, 1:]) + 1, effects)
        if refitted is None or settings.lam:
            break
        previous_noise = noise
        noise = max(_score_spread(loss, refitted), _MIN_NOISE * first_noise)
        if noise > _SETTLED_NOISE * previous_noise:
            break

    trouble = None
    if settings.refits:
        if refitted is not None:
            return SparseFit(refitted if settings.lam else _completed(loss, intercept, refitted, effects))
        trouble = Doubt(
            BiasWarning, "the pilot could not be refitted (too many terms, or separation), so bias may remain"
        )
    elif settings.kind != "lasso":
        solver = PathSolver(loss, make_penalty(settings.kind), penalized, null_intercept)
        walk_to(solver, lam)
        converged = solver.solve(lam, _TOLERANCE * solver.spread)
    if not converged:
        trouble = Doubt(ConvergenceWarning, "the pilot did not converge")
    return SparseFit(solver.beta[0], trouble)


def fit_every_term(loss: RowLoss, intercept: bool) -> SparseFit | None:
    """The maximum of the likelihood, if it has one."""
    terms = np.flatnonzero(loss.standardization.usable[1:]) + 1
    fit = _refit(loss, intercept, terms)
    return None if fit is None else SparseFit(_all_coefficients(loss, fit, terms))


def _all_coefficients(loss: RowLoss, fit: LikelihoodFit, support: np.ndarray) -> np.ndarray:
    beta = np.zeros(loss.size)
    beta[np.append(0, support)] = fit.optimum.predictor.about(np.zeros(len(support))).coef
    return beta


def _completed(loss: RowLoss, intercept: bool, beta: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The refit with any terms that the lasso passed over."""
    added = passed_over(loss, beta, intercept, _noise_bound(loss), effects)
    if not added:
        return beta
    completed = _pruned_refit(loss, intercept, np.union1d(np.flatnonzero(beta[1:]) + 1, added), effects)
    return beta if completed is None else completed


def _noise_bound(loss: RowLoss) -> float:
    """2 log d: about the largest squared statistic that noise gives any of d terms."""
    return len(loss.y) * universal_lambda(loss) ** 2


def _score_spread(loss: RowLoss, beta: np.ndarray) -> float:
    score = loss.family.derivatives(loss.y, loss.eta(beta[None])[0]).score * loss.weight / loss.weight.mean()
    return math.sqrt(score @ score / max(len(score) - np.count_nonzero(beta), 1))


def _pruned_refit(loss: RowLoss, intercept: bool, support: np.ndarray, effects: np.ndarray) -> np.ndarray | None:
    """The unpenalised fit on the support, less the terms that it finds no need for. None if there is none.

    The lasso lets in noise terms that happen to lean on what it has shrunk away. Refitting them would
    pull every true term towards zero, by the same small amount in each block.
    """
    fit = _refit(loss, intercept, support)
    if fit is None:
        return None
    needed = _needed_slopes(fit, _noise_bound(loss), effects[support])
    if len(needed) < len(support):
        support = support[needed]
        fit = _refit(loss, intercept, support)
    return None if fit is None else _all_coefficients(loss, fit, support)


def _refit(loss: RowLoss, intercept: bool, support: np.ndarray) -> LikelihoodFit | None:
    if len(support) > len(loss.y) / 2:
        return None
    rows = Observations(ColumnViews([loss.columns[j] for j in support], len(loss.y)), loss.y, loss.weight, loss.offset)
    fit = fit_rows(rows, loss.family, intercept)
    return fit if fit and fit.optimum.ending.converged else None


def _needed_slopes(fit: LikelihoodFit, bound: float, effects: np.ndarray) -> np.ndarray:
    """The slopes left after dropping the weakest, one at a time, while its squared statistic is below ``bound``."""
    optimum = fit.optimum
    cov = fit.covariance()[1:, 1:]
    coef = optimum.predictor.coef[1:]
    is_left = optimum.kept[1:].copy()
    while is_left.any():
        squares = np.where(is_left, coef**2 / np.maximum(effects * np.diag(cov), _MIN_VARIANCE), np.inf)
        weakest = np.argmin(squares)
        if squares[weakest] >= bound:
            break
        # The others' estimates and covariance, given that the weakest is zero.
        on_weakest = cov[weakest] / max(cov[weakest, weakest], _MIN_VARIANCE)
        coef = coef - on_weakest * coef[weakest]
        cov = cov - np.outer(on_weakest, cov[weakest])
        is_left[weakest] = False
    return np.flatnonzero(is_left)


def passed_over(
    loss: RowLoss, beta: np.ndarray, intercept: bool, noise_bound: float, effects: np.ndarray | float = 1.0
) -> list[int]:
    """Forward selection from the fit ``beta``, on the likelihood's expansion there."""
    found = loss.family.derivatives(loss.y, loss.eta(beta[None])[0])
    information = np.maximum(found.expected * loss.weight, MIN_INFORMATION)
    root = np.sqrt(information)
    residual = found.score * loss.weight / root
    chosen = np.flatnonzero(np.append(intercept, beta[1:]))
    basis = np.linalg.qr((loss.columns[chosen] * root).T)[0].T
    whole = np.einsum("ij,ij,j->i", loss.columns, loss.columns, information)
    own = whole - np.square(loss.columns @ (basis * root).T).sum(axis=1)

    added: list[int] = []
    while len(added) < _MAX_ADDED and len(basis) < len(root) / 2:
        rss = residual @ residual
        scale = rss / (len(root) - len(basis))
        is_candidate = own > _MIN_OWN_INFORMATION * whole
        is_candidate[0] = False
        squares = np.divide((loss.columns @ (root * residual)) ** 2, own, out=np.zeros(len(own)), where=is_candidate)
        squares /= effects
        best = int(np.argmax(squares))
        bound = (noise_bound + _MARGIN) * (scale if loss.family.has_free_scale else max(scale, 1.0))
        if squares[best] <= bound or rss <= _ROUNDING * information @ loss.y**2:
            break
        new = loss.columns[best] * root
        new -= (basis @ new) @ basis
        new /= np.linalg.norm(new)
        residual -= (residual @ new) * new
        own -= (loss.columns @ (new * root)) ** 2
        basis = np.vstack([basis, new])
        added.append(best)
    return added
