"""The direction of least variance within two bounds (3.5), found from its dual, a lasso."""

import numpy as np

from ..jit import vector_kernel
from .nodewise import LASSO_TOLERANCE, Directions, GramRows, SparseSolution, fitted_values, solve_lassos

# An infeasible bound grows by this factor at a time.
_LOOSENING = 1.25
_MAX_SWEEPS = 5_000


def min_variance_directions(gram: GramRows, nodes: np.ndarray, bias: float, peak: float) -> Directions:
    """The shortest b with ``|columns @ b - e| <= bias`` and ``|b| <= peak``, where e is the node's unit vector.

    Without the second bound the dual needs only the Gram matrix, so that is tried first.
    """
    biases = np.full(len(nodes), bias)
    directions = np.zeros((len(nodes), gram.columns.shape[1]))
    loosened = np.zeros(len(nodes), bool)
    pending = np.arange(len(nodes))
    while len(pending):
        solutions = solve_lassos(gram, nodes[pending], biases[pending], inverts=True)
        directions[pending] = fitted_values(gram.columns, solutions)
        for i, solution in zip(pending, solutions):
            bound = peak
            while solution.is_optimal and np.abs(directions[i]).max() > bound:
                bounded = _bounded_direction(gram.columns, nodes[i], biases[i], bound, solution)
                if bounded is None:
                    bound *= _LOOSENING
                    loosened[i] = True
                else:
                    directions[i] = bounded
        pending = pending[[not solution.is_optimal for solution in solutions]]
        biases[pending] *= _LOOSENING
        loosened[pending] = True
    return Directions(directions, int(loosened.sum()))


def _bounded_direction(
    columns: np.ndarray, node: int, bias: float, peak: float, unbounded: SparseSolution
) -> np.ndarray | None:
    """The direction of least variance within both bounds. None if no direction meets them."""
    if peak * np.abs(columns[node]).sum() < 1 - bias:
        return None
    support = unbounded.support
    coef = unbounded.coef.copy()
    fitted = coef @ columns[support]
    unit = 1.0 * (np.arange(len(columns)) == node)
    while _descend_huber(columns[support], unit[support], coef, fitted, bias, peak):
        direction = np.clip(fitted, -peak, peak)
        excess = np.abs(columns @ direction - unit) - bias
        excess[support] = 0.0
        violators = np.flatnonzero(excess > 10 * LASSO_TOLERANCE)
        if not len(violators):
            return direction
        support = np.append(support, violators)
        coef = np.append(coef, np.zeros(len(violators)))
    return None


@vector_kernel
def _descend_huber(
    columns: np.ndarray, target: np.ndarray, beta: np.ndarray, fitted: np.ndarray, bias: float, peak: float
) -> bool:
    """Minimise sum(huber(beta @ columns)) - target @ beta + bias |beta|, keeping ``fitted`` in step."""
    for _ in range(_MAX_SWEEPS):
        largest = 0.0
        for j in range(len(beta)):
            variable = columns[j]
            gradient = target[j]
            for i in range(len(fitted)):
                gradient -= variable[i] * min(max(fitted[i], -peak), peak)
            goal = beta[j] + gradient  # The curvature is at most one.
            change = max(goal - bias, 0.0) + min(goal + bias, 0.0) - beta[j]
            for i in range(len(fitted)):
                fitted[i] += change * variable[i]
            beta[j] += change
            largest = max(largest, abs(change))
        if largest < LASSO_TOLERANCE:
            return True
    return False
