"""The nodewise lassos, which approximate the inverse of a Gram matrix."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..jit import kernel, vector_kernel
from ..linear.cholesky import SINGULARITY_GUARD
from ..linear.gradients import gram_gradient
from ..solvers.descent import descend
from ..solvers.penalties import NEVER, Shape

# The nodewise lassos form the whole Gram matrix up to this size, and else the rows that they need.
NODEWISE_GRAM_BYTES = 256 << 20
LASSO_TOLERANCE = 1e-8
_MAX_SWEEPS = 2_000
_MIN_ENTERING = 4
_SOLVED, _NEEDS_ROWS, _FAILED = range(3)


class GramRows:
    """Rows of the Gram matrix: all of it where that pays and fits, else those asked for.

    Variable j's row is ``rows[slot[j]]``, and its slot is -1 until it has been fetched.
    """

    def __init__(self, columns: np.ndarray, expected_rows: int) -> None:
        self.columns = columns
        size = len(columns)
        if 4 * expected_rows > size and 8 * size * size <= NODEWISE_GRAM_BYTES:
            self.slot = np.arange(size)
            self.rows = columns @ columns.T
        else:
            self.slot = np.full(size, -1)
            self.rows = np.empty((0, size))

    def fetch(self, wanted: np.ndarray) -> None:
        new = wanted[self.slot[wanted] < 0]
        if len(new):
            self.slot[new] = len(self.rows) + np.arange(len(new))
            self.rows = np.vstack([self.rows, self.columns[new] @ self.columns.T])

    def trim(self) -> None:
        """Forget the fetched rows once they are many."""
        if (self.slot < 0).any() and self.rows.nbytes > NODEWISE_GRAM_BYTES // 4:
            self.slot[:] = -1
            self.rows = self.rows[:0].copy()


class SparseSolution(NamedTuple):
    support: np.ndarray
    coef: np.ndarray
    is_optimal: bool


def solve_lassos(gram: GramRows, nodes: np.ndarray, lams: np.ndarray, inverts: bool) -> list[SparseSolution]:
    """Minimise ``b'Gb / 2 - t'b + lam |b|`` for each node.

    If ``inverts``, t is the node's unit vector. Else it is the node's row of G, and b leaves the node out.
    """
    variables, observations = gram.columns.shape
    room = min(variables, 2 * observations)
    active = np.empty(room, np.int64)
    beta = np.empty(room)
    solutions: dict[int, SparseSolution] = {}
    pending = list(range(len(nodes)))
    wanted = [nodes]
    gram.trim()
    while pending:
        gram.fetch(np.unique(np.concatenate(wanted)))
        wanted = []
        for i in pending:
            status, used = _solve(gram.rows, gram.slot, nodes[i], inverts, lams[i], active, beta)
            if status == _NEEDS_ROWS:
                wanted.append(active[:used].copy())
            else:
                nonzero = np.flatnonzero(beta[:used])
                solutions[i] = SparseSolution(active[nonzero], beta[nonzero], status == _SOLVED)
        pending = [i for i in pending if i not in solutions]
    return [solutions[i] for i in range(len(nodes))]


def fitted_values(columns: np.ndarray, solutions: list[SparseSolution]) -> np.ndarray:
    """Each solution's combination of the variables."""
    bounds = np.append(0, np.cumsum([len(each.support) for each in solutions]))
    coef = np.concatenate([each.coef for each in solutions])
    support = np.concatenate([each.support for each in solutions])
    return sparse.csr_matrix((coef, support, bounds), (len(solutions), len(columns))) @ columns


@kernel
def _solve(
    rows: np.ndarray, slot: np.ndarray, node: int, inverts: bool, lam: float, active: np.ndarray, beta: np.ndarray
) -> tuple[int, int]:
    """One lasso, whose solution is ``beta`` at ``active``. Returns a status and how many entries those have."""
    target = np.zeros(len(slot)) if inverts else rows[slot[node]].copy()
    target[node] = 1.0
    gradient = target.copy()
    used = 0
    while True:
        for a in range(used):
            gradient[active[a]] = 0.0
        if not inverts:
            gradient[node] = 0.0
        violators = _count_above(gradient, lam + LASSO_TOLERANCE)
        if violators == 0:
            return _SOLVED, used
        if used == len(active):
            return _FAILED, used
        # The strongest few first: they usually explain the others away.
        entering = min(violators, max(_MIN_ENTERING, used), len(active) - used)
        lacks_rows = False
        for _ in range(entering):
            steepest = _steepest(gradient)
            active[used] = steepest
            beta[used] = 0.0
            gradient[steepest] = 0.0
            lacks_rows |= slot[steepest] < 0
            used += 1
        if lacks_rows:
            return _NEEDS_ROWS, used
        if not _descend_active(rows, slot, target, lam, active[:used], beta[:used]):
            return _FAILED, used
        by_slot = np.zeros(len(rows))
        for a in range(used):
            by_slot[slot[active[a]]] = beta[a]
        gradient = gram_gradient(rows, target, by_slot)


@kernel
def _descend_active(
    rows: np.ndarray, slot: np.ndarray, target: np.ndarray, lam: float, active: np.ndarray, beta: np.ndarray
) -> bool:
    used = len(active)
    corner = np.empty((used, used))
    own_target = np.empty(used)
    for a in range(used):
        own_target[a] = target[active[a]]
        for b in range(used):
            corner[a, b] = rows[slot[active[a]], active[b]]
    gradient = gram_gradient(corner, own_target, beta)
    lasso = Shape(lam, 0.0, NEVER, NEVER)
    sweeps: Any = np.int64(_MAX_SWEEPS)  # A literal would compile the descent a second time.
    return descend(corner, 1.0, beta, gradient, np.ones(used, np.bool_), lasso, LASSO_TOLERANCE, sweeps)


@kernel
def _steepest(gradient: np.ndarray) -> int:
    best = 0
    for j in range(len(gradient)):
        if abs(gradient[j]) > abs(gradient[best]):
            best = j
    return best


@vector_kernel
def _count_above(values: np.ndarray, bound: float) -> int:
    count = 0
    for i in range(len(values)):
        count += abs(values[i]) > bound
    return count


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
