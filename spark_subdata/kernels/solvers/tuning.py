"""Choosing lambda: by number, cross-validation or BIC."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .path import PathSolver

CROSS_VALIDATION_RULES = ("cv", "cv1se")
RULES = (*CROSS_VALIDATION_RULES, "bic")

_GRID_POINTS = 100
# The grid's last lambda over its first, as in glmnet.
_WIDE_GRID_RATIO = 1e-2
_TALL_GRID_RATIO = 1e-4
# The path ends after this many lambdas in a row that score clearly worse than the best.
_PATIENCE = 8
# Or once it holds this many terms per row, or has only this share of the null deviance left.
_CROWDED = 0.8
_SATURATED = 1e-3
# A BIC is clearly worse by the price of this many terms.
_BIC_MARGIN_TERMS = 10
_EXACT_FIT = 1e-15

# The ratio of one lambda to the last, on the way down to a given one.
_CONVEX_STRIDE = 0.6
_CONCAVE_STRIDE = 0.9
_LOWEST_STOP = 1e-5
# Relative to the response's spread. The second is still far finer than any statistical error.
_FINAL_TOLERANCES = (1e-10, 1e-6)


class _Score(NamedTuple):
    value: float
    error: float


@dataclass
class LambdaPath:
    """Fits at decreasing lambdas. ``scores`` is the held-out mean deviance, or the BIC."""

    lams: np.ndarray
    betas: np.ndarray
    scores: np.ndarray
    score_errors: np.ndarray
    cut_short: bool  # A lambda beyond the last did not converge.

    def best(self, rule: str) -> int:
        """The index of the lambda that the rule chooses."""
        best = int(np.argmin(self.scores))
        if rule == "cv1se":
            return int(np.argmax(self.scores <= self.scores[best] + self.score_errors[best]))
        return best


def lambda_grid(solver: PathSolver, n: int) -> np.ndarray:
    """Lambdas from the one that keeps every term out, down to one well below the noise of n rows."""
    ratio = _WIDE_GRID_RATIO if n <= solver.loss.size else min(_TALL_GRID_RATIO, 0.1 / math.sqrt(n))
    return solver.lam_max * np.geomspace(1.0, ratio * solver.penalty.grid_depth, _GRID_POINTS)


def _held_out_score(solver: PathSolver) -> _Score:
    weights = solver.loss.fold_weights
    deviances = 2 * solver.loss.held_out(solver.beta, solver.values)
    mean = np.average(deviances, weights=weights)
    variance = np.average((deviances - mean) ** 2, weights=weights)
    return _Score(float(mean), math.sqrt(variance / (len(weights) - 1)))


def _bic(solver: PathSolver, n: int, free_scale: bool) -> _Score:
    """The BIC, in Chen and Chen's extended form: where terms rival rows, the plain one runs to an exact fit."""
    terms = solver.loss.size
    price = math.log(n) + (2 * math.log(terms) if terms > n / 2 else 0.0)
    deviance = max(2 * solver.values[0], _EXACT_FIT * solver.spread**2)
    misfit = n * (math.log(deviance) if free_scale else deviance)
    return _Score(misfit + price * solver.degrees_of_freedom(), _BIC_MARGIN_TERMS * price)


def trace_path(solver: PathSolver, lams: np.ndarray, n: int, free_scale: bool, stop_early: bool = True) -> LambdaPath:
    """Fit each lambda in turn. Cross-validate if the loss has folds, else score by BIC."""
    betas: list[np.ndarray] = []
    scores: list[_Score] = []
    cut_short = False
    for lam in lams:
        cut_short = not solver.solve(lam, solver.path_tolerance(lam))
        if cut_short and betas:
            break
        betas.append(solver.beta[0].copy())
        scores.append(_held_out_score(solver) if solver.loss.problems > 1 else _bic(solver, n, free_scale))
        crowded = solver.penalty.l1_ratio == 1 and np.count_nonzero(betas[-1]) > _CROWDED * n
        separated = is_saturated(solver) and not free_scale
        if stop_early and (_is_past_the_best(scores) or crowded or separated):
            break
    values, errors = np.array(scores).T
    return LambdaPath(lams[: len(betas)], np.array(betas), values, errors, cut_short)


def _is_past_the_best(scores: list[_Score]) -> bool:
    best = min(scores)
    return len(scores) > _PATIENCE and min(scores[-_PATIENCE:]).value > best.value + best.error


def is_saturated(solver: PathSolver) -> bool:
    """Whether problem 0 predicts its response almost perfectly."""
    return solver.values[0] < _SATURATED * solver.null_value


def walk_to(solver: PathSolver, lam: float) -> None:
    """Come down to ``lam`` by warm starts, which for SCAD and MCP also decide which minimum is found."""
    stride = _CONVEX_STRIDE if solver.penalty.is_convex else _CONCAVE_STRIDE
    stop = solver.lam_max * stride
    while stop > max(lam, _LOWEST_STOP * solver.lam_max):
        solver.solve(stop, solver.path_tolerance(stop), problems=1)
        stop *= stride


def polish(solver: PathSolver, lam: float) -> bool:
    """Solve problem 0 finely, and say whether it converged."""
    return any(solver.solve(lam, tolerance * solver.spread, problems=1) for tolerance in _FINAL_TOLERANCES)
