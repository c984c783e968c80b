"""One block's sparse pilot fit, and its likelihood's curvature there. Debiasing and the score test start here."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.encoder import Rows
from ...engine.blocks.blocking import Blocking
from ...engine.dataset import Dataset
from ...errors import SubdataError, check_choice, check_number
from ...kernels.families.base import Family
from ...kernels.losses.rows import RowLoss
from ...kernels.solvers.descent import Penalty
from ...kernels.solvers.path import PathSolver
from ...kernels.solvers.tuning import walk_to
from ...kernels.solvers.warm_start import Totals
from ..common.doubts import first_few
from ..common.likelihood import Likelihood, covariance, fit_rows, scale_of
from ..penalized.fit import SPARSE_FAMILIES, make_penalty

_TOLERANCE = 1e-7
_MAX_NOISE_ROUNDS = 15
# A block finds its s terms with about this many times s log d rows. The paper's tests fail near 4.
_ROWS_PER_SIGNAL = 6


@dataclass(frozen=True)
class PilotSettings:
    family: Family
    kind: str
    lam: float | None
    lam_node: float | None

    @classmethod
    def of(cls, family: str, pilot: str, lam: float | None, lam_node: float | None) -> PilotSettings:
        check_choice("family", family, SPARSE_FAMILIES)
        check_choice("pilot", pilot, ("refit", "lasso", "scad", "mcp"))
        lam = None if lam is None else check_number("lam", lam, 0)
        return cls(
            Family.of(family), pilot, lam, None if lam_node is None else check_number("lam_node", lam_node, 0, 1)
        )


@dataclass
class PilotReport:
    """What the driver needs of a pilot. Arrays have the intercept first."""

    totals: Totals
    trouble: str | None
    rss: float
    df: int
    support: np.ndarray
    evidence: np.ndarray  # Each term's score at the pilot over its standard deviation, at unit dispersion.
    collinear: dict[int, np.ndarray]


class Pilot:
    """``columns`` are the terms weighted by the information, centred, and of unit length.

    ``residual`` is the working residual weighted alike, and a coefficient times ``length`` is in their units.
    """

    def __init__(self, settings: PilotSettings, rows: Rows, intercept: bool, totals: Totals) -> None:
        self.settings, family = settings, settings.family
        self.loss = loss = RowLoss(rows, family, intercept, None)
        self.n, self._intercept = len(loss.y), intercept
        self.universal = math.sqrt(2 * math.log(max(loss.size - 1, 2)) / self.n)
        self.lam_node = settings.lam_node or min(self.universal, 0.5)
        self._level = totals.level(family) if intercept and not family.is_linear else 0.0
        self._trouble: str | None = None
        self.beta = self._fit()
        self.support = np.flatnonzero(self.beta[1:]) + 1

        self.eta = loss.predictor(self.beta[None])[0]
        found = family.derivatives(loss.y, self.eta)
        information = np.maximum(found.expected * loss.weight, 1e-200)
        self.root, self.information = np.sqrt(information), float(information.sum())
        self.residual = found.score * loss.weight / self.root
        self.columns, centre = loss.columns, np.zeros(loss.size)
        if family.is_linear and rows.weight is None:  # Already centred, and all of one length.
            lengths = math.sqrt(self.n) * (loss.scaling.inverse > 0)
        else:
            centre = self.columns @ information / self.information * intercept
            self.columns -= centre[:, None]
            self.columns *= self.root
            lengths = np.sqrt(np.einsum("ij,ij->i", self.columns, self.columns))
        lengths[0], self.usable = 0.0, np.append(False, lengths[1:] > 0)
        self.columns *= np.divide(1.0, lengths, out=np.zeros(loss.size), where=self.usable)[:, None]
        spread = np.divide(1.0, loss.scaling.inverse, out=np.zeros(loss.size), where=self.usable)
        self.length, self.coef = lengths * spread, self.beta * loss.scaling.inverse
        # The point about which the intercept is unrelated to the slopes, and the predictor there.
        self.origin = loss.scaling.origin + (centre * spread)[1:]
        self.level = loss.scaling.level + self.beta[0] + centre[1:] @ self.beta[1:]

        df = self.n - (len(self.support) + intercept if settings.kind == "refit" else 0)  # Else (3.8).
        rss, evidence = float(self.residual @ self.residual), self.columns @ self.residual
        self.report = PilotReport(totals, self._trouble, rss, df, self.support, evidence, loss.collinear)

    def _fit(self) -> np.ndarray:
        """The lasso at sigma * sqrt(2 log d / n), where sigma is the score's spread after refitting its support."""
        loss, settings = self.loss, self.settings
        penalized = np.arange(loss.size) > 0
        solver = PathSolver(loss, Penalty(), penalized, self._level)
        noise = start = self._noise(solver.beta[0])
        for _ in range(_MAX_NOISE_ROUNDS):
            lam = settings.lam or noise * self.universal
            converged = solver.solve(lam, _TOLERANCE * solver.spread)
            if settings.lam and settings.kind != "refit":
                break
            refitted = self._refit(np.flatnonzero(solver.beta[0, 1:]) + 1)
            if refitted is None or settings.lam:
                break
            noise, before = max(self._noise(refitted), 1e-5 * start), noise
            if noise > 0.97 * before:
                break
        if settings.kind == "refit":
            if refitted is not None:
                return refitted
            self._trouble = "the pilot could not be refitted (too many terms, or separation), so bias may remain"
        elif settings.kind != "lasso":
            walk_to(solver := PathSolver(loss, make_penalty(settings.kind), penalized, self._level), lam)
            converged = solver.solve(lam, _TOLERANCE * solver.spread)
        if not converged:
            self._trouble = "the pilot did not converge"
        return solver.beta[0]

    def _noise(self, beta: np.ndarray) -> float:
        loss = self.loss
        score = loss.family.derivatives(loss.y, loss.predictor(beta[None])[0]).score * loss.weight / loss.weight.mean()
        return math.sqrt(score @ score / max(self.n - np.count_nonzero(beta), 1))

    def _refit(self, support: np.ndarray, prune: bool = True) -> np.ndarray | None:
        """The unpenalised fit on the support, less the terms that it finds no need for.

        The lasso lets in noise terms that happen to lean on what it has shrunk away. Refitting them would
        pull every true term towards zero, by the same small amount in each block.
        """
        loss = self.loss
        if len(support) > self.n / 2:
            return None
        rows = Rows(loss.columns[support].T, loss.order, loss.y, loss.weight, loss.offset)
        fit = fit_rows(rows, loss.family, self._intercept)
        if fit is None or not fit.optimum.converged:
            return None
        if prune and len(needed := _needed(fit, loss.family, self.n * self.universal**2)) < len(support):
            return self._refit(support[needed], prune=False)
        beta = np.zeros(loss.size)
        beta[np.append(0, support)] = fit.optimum.line.about(np.zeros(len(support))).coef
        return beta

    def clear_of_support(self, directions: np.ndarray, nodes: np.ndarray) -> None:
        """Make each direction orthogonal to the pilot's other terms, so that their errors cannot enter it."""
        if not len(self.support):
            return
        chosen = self.columns[self.support]
        dual = np.linalg.pinv(chosen @ chosen.T, hermitian=True) @ chosen
        own = [(i, dual[np.searchsorted(self.support, v)]) for i, v in enumerate(nodes) if self.beta[v] != 0]
        restored = [(i, alone * (alone @ directions[i]) / (alone @ alone)) for i, alone in own]
        directions -= (directions @ chosen.T) @ dual
        for i, part in restored:
            directions[i] += part


def _needed(fit: Likelihood, family: Family, bound: float) -> np.ndarray:
    """The slopes left after dropping the weakest, one at a time, while its squared statistic is below ``bound``."""
    optimum = fit.optimum
    cov = covariance(optimum, scale_of(family, optimum.sums.pearson, fit.residual_df))[1:, 1:]
    coef, left = optimum.line.coef[1:].copy(), optimum.kept[1:].copy()
    while left.any():
        squares = np.where(left, coef**2 / np.maximum(np.diag(cov), 1e-100), np.inf)
        if squares[weakest := np.argmin(squares)] >= bound:
            break
        share = cov[weakest] / max(cov[weakest, weakest], 1e-100)
        coef, cov, left[weakest] = coef - share * coef[weakest], cov - np.outer(share, cov[weakest]), False
    return np.flatnonzero(left)


def start_pilot(settings: PilotSettings, rows: Rows, intercept: bool) -> Pilot | None:
    """None for a block that has nothing to say: too few rows, or a response that never varies."""
    totals = Totals.of(settings.family, rows)
    if totals.rows < 4 or np.ptp(rows.y if rows.weight is None else rows.y[rows.weight > 0]) == 0:
        return None
    return Pilot(settings, rows, intercept, totals)


def dispersion(settings: PilotSettings, reports: list[PilotReport]) -> float:
    return sum(r.rss for r in reports) / sum(r.df for r in reports) if settings.family.is_linear else 1.0


def misled(reports: list[PilotReport], size: int) -> np.ndarray:
    """For each block, the terms that absorb a column which is collinear there but not everywhere."""
    everywhere = set.intersection(*(set(report.collinear) for report in reports))
    flags = np.zeros((len(reports), size), bool)
    for i, report in enumerate(reports):
        for column in set(report.collinear) - everywhere:
            flags[i, report.collinear[column]] = True
    return flags


def spoken(dataset: Dataset, blocking: Blocking, found: dict[int, Any]) -> tuple[dict[int, Any], list[str]]:
    """The blocks' results without those that had nothing to say, and the doubts about single blocks."""
    heard = {block: result for block, result in found.items() if result is not None}
    if not heard:
        raise SubdataError("No block has enough rows and a response that varies. Use fewer, random blocks.")
    troubles = {
        block: result.report.trouble
        if result
        else "there are too few rows or the response is constant, so it is unused"
        for block, result in found.items()
    }
    return heard, first_few([f"In {blocking.label(dataset, b)}, {why}." for b, why in troubles.items() if why])


def block_count_doubts(settings: PilotSettings, reports: list[PilotReport]) -> tuple[int, list[str]]:
    """The estimated sparsity, and a warning if the blocks are too many for it.

    Blocks that are too small miss terms, but those still show in the pooled scores.
    """
    totals, d = sum((report.totals for report in reports), Totals()), len(reports[0].evidence) - 1
    shares = np.array([report.totals.rows for report in reports]) / totals.rows
    votes, pooled = np.zeros(d + 1), np.zeros(d + 1)
    for share, report in zip(shares, reports):
        votes[report.support] += share
        pooled += math.sqrt(share) * report.evidence
    log_d = math.log(max(d, 3))
    sparsity = int(((votes > 0.5) | (pooled**2 > (2 * log_d + 4) * dispersion(settings, reports))).sum())
    s, n, mean = max(sparsity, 1), float(totals.rows), totals.response / totals.weight
    if not settings.family.is_linear:  # Rare events carry less.
        n *= 4 * mean * (1 - mean) if settings.family.name == "binomial" else min(1.0, 4 * mean)
    bound = n / (_ROWS_PER_SIGNAL * s * log_d)
    if settings.kind == "lasso":
        bound = min(bound, max(1.0, math.sqrt(n) / (s * log_d)))  # Theorems 3.3 and 3.8.
    elif not settings.family.is_linear:
        bound = min(bound, max(1.0, math.sqrt(n) / s))  # Each refit is biased by about s / n_k.
    if len(reports) <= bound:
        return sparsity, []
    facts = f"{totals.rows:,} rows, {d:,} terms and about {sparsity:,} that matter"
    if bound < 1:
        return sparsity, [f"The model is not sparse enough for {facts}: the p-values may be too small."]
    return sparsity, [
        f"{len(reports):,} blocks are too many for {facts}: bias may make the p-values too small. "
        f"Use blocks={int(bound)} or fewer."
    ]
