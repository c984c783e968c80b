"""The Dantzig selector, which decorrelates a score (section 3.2)."""

import numpy as np

from ...errors import SubdataError

_TOLERANCE = 1e-7
_MIN_ENTERING = 8


def dantzig(columns: np.ndarray, node: int, bound: float) -> np.ndarray:
    """The w of least L1 norm whose residual has no correlation above ``bound`` with another variable.

    The linear programme takes in only variables that break its constraints or those of its dual.
    """
    target = columns @ columns[node]
    weights = np.zeros(len(columns))
    working = np.arange(0)
    excess = np.abs(target) - bound
    while True:
        excess[node] = excess[working] = 0.0
        violators = np.flatnonzero(excess > _TOLERANCE)
        if not len(violators):
            return weights
        worst_first = violators[np.argsort(-excess[violators])]
        working = np.append(working, worst_first[: max(_MIN_ENTERING, len(working))])
        rows = columns[working] @ columns.T
        weights[working], dual = _solve_programme(rows[:, working], target[working], bound)
        primal_excess = np.abs(target - weights[working] @ rows) - bound
        excess = np.maximum(primal_excess, np.abs(dual @ rows) - 1)


def _solve_programme(gram: np.ndarray, target: np.ndarray, bound: float) -> tuple[np.ndarray, np.ndarray]:
    """The solution and its dual, each as its positive part less its negative."""
    from scipy import optimize  # Slow to load, and only the score test needs it.

    size = len(target)
    constraints = np.block([[gram, -gram], [-gram, gram]])
    limits = np.concatenate([bound + target, bound - target])
    solution = optimize.linprog(np.ones(2 * size), constraints, limits, method="highs")
    if not solution.success:
        raise SubdataError(f"The Dantzig selector failed ({solution.message}). Pass a larger lam_node.")
    marginals = solution.ineqlin.marginals
    return solution.x[:size] - solution.x[size:], marginals[:size] - marginals[size:]
