"""Sparse approximate inverses of a correlation matrix, one row at a time (Battey and others 2018).

``columns`` holds one variable per row, scaled so that ``columns @ columns.T`` has a unit diagonal, or a
zero for a variable that is left out. Each function returns directions in the space of observations.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...errors import SubdataError
from ..jit import kernel, vector_kernel
from ..solvers.descent import descend, gram_pull

_GRAM_BYTES = 256 << 20
_TOLERANCE = 1e-8
_SOLVED, _NEEDS_ROWS, _FAILED = 0, 1, 2
_LOOSENING = 1.25


class Gram:
    """Rows of the Gram matrix: all of it where that pays and fits, else those asked for."""

    def __init__(self, columns: np.ndarray, expected_rows: int) -> None:
        self.columns, size = columns, len(columns)
        self.slot, self.rows = np.full(size, -1), np.empty((0, size))
        if 4 * expected_rows > size and 8 * size * size <= _GRAM_BYTES:
            self.slot, self.rows = np.arange(size), columns @ columns.T

    def fetch(self, wanted: np.ndarray) -> None:
        if len(new := wanted[self.slot[wanted] < 0]):
            self.slot[new] = len(self.rows) + np.arange(len(new))
            self.rows = np.vstack([self.rows, self.columns[new] @ self.columns.T])

    def trim(self) -> None:
        if (self.slot < 0).any() and self.rows.nbytes > _GRAM_BYTES // 4:
            self.slot[:], self.rows = -1, self.rows[:0].copy()


@vector_kernel
def _count_above(values: np.ndarray, bound: float) -> int:
    count = 0
    for i in range(len(values)):
        count += abs(values[i]) > bound
    return count


@kernel
def _sparse_solve(
    rows: np.ndarray, slot: np.ndarray, node: int, inverts: bool, lam: float, active: np.ndarray, beta: np.ndarray
) -> tuple[int, int]:
    """Minimise b'Gb / 2 - t'b + lam |b|, where t is G's row without the node, or if ``inverts`` a unit vector.

    The solution is ``beta`` at ``active``. Returns a status and how many entries those have.
    """
    size, used, shape = len(slot), 0, (lam, 0.0, 1e300, 1e300)
    sweeps = np.int64(2_000)  # A literal would compile the descent a second time.
    target = np.zeros(size) if inverts else rows[slot[node]].copy()
    target[node] = 1.0
    pull = target.copy()
    while True:
        for a in range(used):
            pull[active[a]] = 0.0
        if not inverts:
            pull[node] = 0.0
        count = _count_above(pull, lam + _TOLERANCE)
        if count == 0:
            return _SOLVED, used
        if used == len(active):
            return _FAILED, used
        # The strongest few first: they usually explain the others away.
        before = used
        for _ in range(min(count, max(4, used), len(active) - used)):
            best = 0
            for j in range(size):
                if abs(pull[j]) > abs(pull[best]):
                    best = j
            active[used], beta[used], pull[best] = best, 0.0, 0.0
            used += 1
        for a in range(before, used):
            if slot[active[a]] < 0:
                return _NEEDS_ROWS, used
        corner, local = np.empty((used, used)), np.empty(used)
        for a in range(used):
            local[a] = target[active[a]]
            for b in range(used):
                corner[a, b] = rows[slot[active[a]], active[b]]
        local = gram_pull(corner, local, beta[:used])
        if not descend(corner, 1.0, beta[:used], local, np.ones(used, np.bool_), shape, _TOLERANCE, sweeps):
            return _FAILED, used
        weights = np.zeros(len(rows))
        for a in range(used):
            weights[slot[active[a]]] = beta[a]
        pull = gram_pull(rows, target, weights)


def _solve_all(
    gram: Gram, nodes: np.ndarray, inverts: bool, lams: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray, bool]]:
    """Each node's support, coefficients, and whether they are optimal."""
    room = min(len(gram.columns), 2 * gram.columns.shape[1])
    active, beta = np.empty(room, np.int64), np.empty(room)
    found: dict[int, tuple[np.ndarray, np.ndarray, bool]] = {}
    pending, wanted = list(range(len(nodes))), [nodes]
    gram.trim()
    while pending:
        gram.fetch(np.unique(np.concatenate(wanted)))
        waiting, wanted = [], []
        for i in pending:
            status, used = _sparse_solve(gram.rows, gram.slot, nodes[i], inverts, lams[i], active, beta)
            if status == _NEEDS_ROWS:
                waiting.append(i)
                wanted.append(active[:used].copy())
            else:
                support = np.flatnonzero(beta[:used])
                found[i] = active[support], beta[support], status == _SOLVED
        pending = waiting
    return [found[i] for i in range(len(nodes))]


def _combine(columns: np.ndarray, supports: list[np.ndarray], weights: list[np.ndarray]) -> np.ndarray:
    bounds = np.append(0, np.cumsum([len(support) for support in supports]))
    mix = sparse.csr_matrix((np.concatenate(weights), np.concatenate(supports), bounds), (len(supports), len(columns)))
    return mix @ columns


def nodewise_residuals(gram: Gram, nodes: np.ndarray, lam: float, refit: bool) -> tuple[np.ndarray, int]:
    """What the lasso of each node on the others leaves of it (3.11), and how many did not converge.

    ``refit`` undoes the shrinkage by least squares on each lasso's support.
    """
    supports, weights, solved = map(list, zip(*_solve_all(gram, nodes, False, np.full(len(nodes), lam))))
    for i, (node, support) in enumerate(zip(nodes, supports)):
        if refit and len(support) == 1:
            weights[i] = gram.rows[gram.slot[node], support]
        elif refit and len(support):
            corner = gram.rows[gram.slot[support][:, None], support]
            corner.flat[:: len(support) + 1] += 1e-12
            weights[i] = np.linalg.solve(corner, gram.rows[gram.slot[node], support])
    return gram.columns[nodes] - _combine(gram.columns, supports, weights), solved.count(False)


def min_variance_directions(gram: Gram, nodes: np.ndarray, bias: float, peak: float) -> tuple[np.ndarray, int]:
    """The shortest b with |columns @ b - e| <= bias and |b| <= peak (3.5), and how many needed looser bounds.

    It is found from its dual, a lasso. Without the second bound that needs only the Gram matrix.
    """
    biases, directions = np.full(len(nodes), bias), np.zeros((len(nodes), gram.columns.shape[1]))
    loosened, pending = np.zeros(len(nodes), bool), np.arange(len(nodes))
    while len(pending):
        supports, weights, solved = map(list, zip(*_solve_all(gram, nodes[pending], True, biases[pending])))
        directions[pending] = _combine(gram.columns, supports, weights)
        for i, support, weight, is_solved in zip(pending, supports, weights, solved):
            bound = peak
            while is_solved and np.abs(directions[i]).max() > bound:
                if (bounded := _bounded_direction(gram.columns, nodes[i], biases[i], bound, support, weight)) is None:
                    bound, loosened[i] = bound * _LOOSENING, True
                else:
                    directions[i] = bounded
        pending = pending[~np.array(solved)]
        biases[pending], loosened[pending] = biases[pending] * _LOOSENING, True
    return directions, int(loosened.sum())


@vector_kernel
def _descend_huber(
    columns: np.ndarray, target: np.ndarray, beta: np.ndarray, fitted: np.ndarray, bias: float, peak: float
) -> bool:
    """Minimise sum(huber(beta @ columns)) - target @ beta + bias |beta|, keeping ``fitted`` in step."""
    for _ in range(5_000):
        largest = 0.0
        for j in range(len(beta)):
            column, pull = columns[j], target[j]
            for i in range(len(fitted)):
                pull -= column[i] * min(max(fitted[i], -peak), peak)
            goal = beta[j] + pull  # The curvature is at most one.
            change = max(goal - bias, 0.0) + min(goal + bias, 0.0) - beta[j]
            for i in range(len(fitted)):
                fitted[i] += change * column[i]
            beta[j] += change
            largest = max(largest, abs(change))
        if largest < _TOLERANCE:
            return True
    return False


def _bounded_direction(
    columns: np.ndarray, node: int, bias: float, peak: float, support: np.ndarray, weights: np.ndarray
) -> np.ndarray | None:
    """None where no direction meets both bounds: the dual then has no minimum."""
    if peak * np.abs(columns[node]).sum() < 1 - bias:
        return None
    weights, fitted = weights.copy(), weights @ columns[support]
    while _descend_huber(columns[support], (support == node) * 1.0, weights, fitted, bias, peak):
        direction = np.clip(fitted, -peak, peak)
        excess = np.abs(columns @ direction - (np.arange(len(columns)) == node)) - bias
        excess[support] = 0.0
        if not len(new := np.flatnonzero(excess > 10 * _TOLERANCE)):
            return direction
        support, weights = np.append(support, new), np.append(weights, np.zeros(len(new)))
    return None


def dantzig(columns: np.ndarray, node: int, bound: float) -> np.ndarray:
    """The w of least L1 norm whose residual has no correlation above ``bound`` with another variable.

    The linear programme takes in only variables that break its constraints or those of its dual.
    """
    from scipy import optimize  # Slow to load, and only the score test needs it.

    target = columns @ columns[node]
    weights, working, excess = np.zeros(len(columns)), np.arange(0), np.abs(target) - bound
    while True:
        excess[node] = excess[working] = 0.0
        if not len(new := np.flatnonzero(excess > 1e-7)):
            return weights
        working = np.append(working, new[np.argsort(-excess[new])[: max(8, len(working))]])
        rows = columns[working] @ columns.T
        corner, size = rows[:, working], len(working)
        limits = np.concatenate([bound + target[working], bound - target[working]])
        solution = optimize.linprog(
            np.ones(2 * size), np.block([[corner, -corner], [-corner, corner]]), limits, method="highs"
        )
        if not solution.success:
            raise SubdataError(f"The Dantzig selector failed ({solution.message}). Pass a larger lam_node.")
        weights[working] = solution.x[:size] - solution.x[size:]
        prices = solution.ineqlin.marginals[:size] - solution.ineqlin.marginals[size:]
        excess = np.maximum(np.abs(target - weights[working] @ rows) - bound, np.abs(prices @ rows) - 1)
