"""Choosing lambda: by number, cross-validation or BIC."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .path import FINAL_TOLERANCE, PathSolver

RULES = ("cv", "cv1se", "bic")
_GRID_POINTS = 100
# The path ends after this many lambdas in a row that score clearly worse than the best.
_PATIENCE = 8
_SATURATED = 1e-3


@dataclass
class LambdaPath:
    """Fits at decreasing lambdas. ``scores`` is the held-out mean deviance, or the BIC."""

    lams: np.ndarray
    betas: np.ndarray
    scores: np.ndarray
    score_errors: np.ndarray
    cut_short: bool  # A lambda beyond the last did not converge.

    def best(self, rule: str) -> int:
        best = int(np.argmin(self.scores))
        if rule == "cv1se":
            return int(np.argmax(self.scores <= self.scores[best] + self.score_errors[best]))
        return best


def lambda_grid(solver: PathSolver, n: int) -> np.ndarray:
    ratio = 1e-2 if n <= solver.loss.size else min(1e-4, 0.1 / math.sqrt(n))
    ratio *= 1e-2 if solver.penalty.name == "ridge" else 1.0
    return solver.lam_max * np.geomspace(1.0, ratio, _GRID_POINTS)


def _held_out_score(solver: PathSolver) -> tuple[float, float]:
    weights = solver.loss.fold_weights
    deviances = 2 * solver.loss.held_out(solver.beta, solver.values)
    mean = np.average(deviances, weights=weights)
    return float(mean), math.sqrt(np.average((deviances - mean) ** 2, weights=weights) / (len(weights) - 1))


def _bic(solver: PathSolver, n: int, free_scale: bool) -> tuple[float, float]:
    """Where terms rival rows, BIC runs to an exact fit, so it takes the extended form of Chen and Chen."""
    p, deviance = solver.loss.size, max(2 * solver.values[0], 1e-15 * solver.spread**2)
    price = math.log(n) + (2 * math.log(p) if p > n / 2 else 0.0)
    return n * (math.log(deviance) if free_scale else deviance) + price * solver.degrees_of_freedom(), 10 * price


def trace_path(solver: PathSolver, lams: np.ndarray, n: int, free_scale: bool, stop_early: bool = True) -> LambdaPath:
    """Cross-validate if the loss has folds, else score by BIC."""
    betas: list[np.ndarray] = []
    scores, cut_short = [], False
    for lam in lams:
        cut_short = not solver.solve(lam, solver.path_tolerance(lam))
        if cut_short and betas:
            break
        betas.append(solver.beta[0].copy())
        scores.append(_held_out_score(solver) if solver.loss.problems > 1 else _bic(solver, n, free_scale))
        best, margin = min(scores)
        hopeless = len(scores) > _PATIENCE and min(scores[-_PATIENCE:])[0] > best + margin
        crowded = solver.penalty.l1_ratio == 1 and np.count_nonzero(betas[-1]) > 0.8 * n
        if stop_early and (hopeless or crowded or (is_saturated(solver) and not free_scale)):
            break
    means, errors = np.array(scores).T
    return LambdaPath(lams[: len(betas)], np.array(betas), means, errors, cut_short)


def is_saturated(solver: PathSolver) -> bool:
    return solver.values[0] < _SATURATED * solver.null_value


def walk_to(solver: PathSolver, lam: float) -> None:
    """Come down to ``lam`` by warm starts, which for SCAD and MCP also decide which minimum is found."""
    at, ratio = solver.lam_max, 0.6 if solver.penalty.is_convex else 0.9
    while (at := at * ratio) > max(lam, 1e-5 * solver.lam_max):
        solver.solve(at, solver.path_tolerance(at), problems=1)


def polish(solver: PathSolver, lam: float) -> bool:
    """Solve problem 0 finely. Falling short of that still counts if it is far finer than any statistical error."""
    return any(solver.solve(lam, tolerance * solver.spread, problems=1) for tolerance in (FINAL_TOLERANCE, 1e-6))
