"""The lasso of each variable on the others (3.11)."""

from typing import NamedTuple

import numpy as np

from ..linear.cholesky import SINGULARITY_GUARD
from .lasso import GramRows, SparseSolution, fitted_values, solve_lassos


class Directions(NamedTuple):
    """One direction per node, in the space of observations, and how many were not solved as asked."""

    values: np.ndarray
    inexact: int


def nodewise_residuals(gram: GramRows, nodes: np.ndarray, lam: float, refit: bool) -> Directions:
    """What the lasso of each node on the others leaves of it. ``refit`` undoes the shrinkage on each support."""
    solutions = solve_lassos(gram, nodes, np.full(len(nodes), lam), inverts=False)
    if refit:
        solutions = [_refitted(gram, node, solution) for node, solution in zip(nodes, solutions)]
    residuals = gram.columns[nodes] - fitted_values(gram.columns, solutions)
    return Directions(residuals, sum(not solution.is_optimal for solution in solutions))


def _refitted(gram: GramRows, node: int, solution: SparseSolution) -> SparseSolution:
    support = solution.support
    coef = gram.rows[gram.slot[node], support]  # Already the least squares on a single variable.
    if len(support) > 1:
        corner = gram.rows[gram.slot[support][:, None], support]
        corner.flat[:: len(support) + 1] += SINGULARITY_GUARD
        coef = np.linalg.solve(corner, coef)
    return SparseSolution(support, coef, solution.is_optimal)
