"""The shared levels' normal equations, solved by preconditioned conjugate gradients for all columns at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from ..keys.by_code import reciprocal
from ..linear.cholesky import Cholesky
from .coupling import Coupling

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# A fit that needs more is reported as not converged.
CONJUGATE_GRADIENT_STEPS = 5_000
# A level with less of its weight left by the local ones is nested in them.
_NESTED = 1e-11
# Well-connected levels need fewer steps than this, and then nothing but the diagonal.
_PLAIN_STEPS = 40

Operator = Callable[[np.ndarray], np.ndarray]

_MAX_COARSEST = 2_500
# Effects are known only up to constants. This share of the diagonal makes the coarse systems definite.
_RIDGE = 1e-8
# Equal links would otherwise all point one way, and join a whole chain at once.
_JITTER = 0.1
# A level with so many times the usual number of links, as a year has, would join sets that are far apart.
_HUB_LINKS = 30
_MAX_HUBS = 500


class Solution(NamedTuple):
    values: np.ndarray
    residual: np.ndarray
    steps: int
    converged: bool


class System:
    """The shared effects' normal equations. They are singular, and any solution gives the same fit."""

    def __init__(self, weights: np.ndarray, diagonal: np.ndarray, multiply: Operator) -> None:
        self._weights = weights
        self._inverse_diagonal = reciprocal(diagonal * (diagonal > _NESTED * weights))
        self.multiply = multiply

    def among(self, levels: np.ndarray) -> System:
        """The equations of the flagged levels, with the others held at zero."""
        return System(self._weights, levels * reciprocal(self._inverse_diagonal), self.multiply)

    def _by_diagonal(self, residual: np.ndarray) -> np.ndarray:
        return self._inverse_diagonal[:, None] * residual

    def _stronger_preconditioner(self) -> Operator:
        return self._by_diagonal

    def solve(self, right: np.ndarray, tolerances: np.ndarray, start: np.ndarray | None = None) -> Solution:
        """Solve by conjugate gradients, until each column's error, as a sum of squares, is about its tolerance."""
        values = np.zeros(right.shape) if start is None else start * (self._inverse_diagonal > 0)[:, None]
        residual = right.copy() if start is None else right - self.multiply(values)
        most = CONJUGATE_GRADIENT_STEPS
        plain = self._descend(self._by_diagonal, values, residual, tolerances, min(_PLAIN_STEPS, most))
        if plain.converged:
            return plain
        rest = self._descend(self._stronger_preconditioner(), values, residual, tolerances, most - plain.steps)
        return rest._replace(steps=plain.steps + rest.steps)

    def _descend(
        self, precondition: Operator, values: np.ndarray, residual: np.ndarray, tolerances: np.ndarray, most: int
    ) -> Solution:
        """Take up to ``most`` steps of conjugate gradients, which change the values and the residual in place."""
        direction = precondition(residual)
        errors = np.einsum("ij,ij->j", residual, direction)
        is_active = errors > tolerances
        for step in range(most):
            if not is_active.any():
                return Solution(values, residual, step, True)
            image = self.multiply(direction)
            length = is_active * errors * reciprocal(np.einsum("ij,ij->j", direction, image))
            values += length * direction
            residual -= length * image
            preconditioned = precondition(residual)
            errors, previous = np.einsum("ij,ij->j", residual, preconditioned), errors
            is_active &= errors > tolerances
            direction *= is_active * errors * reciprocal(previous)
            direction += preconditioned
        return Solution(values, residual, most, not is_active.any())


class StoredSystem(System):
    """A system whose matrix is at hand. ``signs`` is -1 for the largest effect's levels, and 1 for the others."""

    def __init__(self, weights: np.ndarray, diagonal: np.ndarray, coupling: Coupling, signs: np.ndarray) -> None:
        super().__init__(weights, diagonal, self._product)
        self._square = (coupling.half + coupling.half.T + (scipy.sparse.diags(weights) - coupling.narrow)).tocsr()
        self._wide = coupling.wide_rows
        self._signs = signs

    def _product(self, values: np.ndarray) -> np.ndarray:
        product = self._square @ values
        return product if self._wide is None else product - self._wide.T @ (self._wide @ values)

    def _stronger_preconditioner(self) -> Operator:
        return self._multilevel

    @cached_property
    def _multilevel(self) -> Multilevel:
        return Multilevel(self._square, self._inverse_diagonal, self._signs)

    def inverse(self) -> np.ndarray:
        """A generalised one, dense."""
        matrix = self._square if self._wide is None else self._square - self._wide.T @ self._wide
        return Cholesky(matrix.toarray(), floor=100 * _NESTED * self._weights).inverse()


class Multilevel:
    """A multilevel preconditioner. The matrix's strong links must be negative once it is scaled by ``signs``."""

    def __init__(self, matrix: csr_matrix, inverse_diagonal: np.ndarray, signs: np.ndarray) -> None:
        import scipy.sparse.linalg

        self._inverse_diagonals = [inverse_diagonal]
        flip = scipy.sparse.diags(signs * (inverse_diagonal > 0))
        matrix = (flip @ (matrix + _RIDGE * scipy.sparse.diags(matrix.diagonal())) @ flip).tocsr()
        self._joins: list[csr_matrix] = []
        is_hub = _hubs(matrix)
        while True:
            join = _joined_with_neighbours(matrix, is_hub)
            is_hub = join @ is_hub > 0
            matrix = (join @ matrix @ join.T).tocsr()
            self._joins.append(join if self._joins else (join @ flip).tocsr())
            if matrix.shape[0] <= _MAX_COARSEST:
                break
            self._inverse_diagonals.append(reciprocal(matrix.diagonal()))
        self._coarsest = scipy.sparse.linalg.splu(matrix.tocsc()) if matrix.shape[0] else None

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        residuals = [residual]
        for join in self._joins:
            residuals.append(join @ residuals[-1])
        correction = residuals.pop()
        if self._coarsest is not None:
            correction = self._coarsest.solve(correction)
        for join, inverse_diagonal in zip(reversed(self._joins), reversed(self._inverse_diagonals)):
            correction = join.T @ correction + inverse_diagonal[:, None] * residuals.pop()
        return correction


def _hubs(matrix: csr_matrix) -> np.ndarray:
    links = np.diff(matrix.indptr)
    most_linked = np.argsort(-links, kind="stable")[:_MAX_HUBS]
    is_hub = np.zeros(len(links), bool)
    is_hub[most_linked] = links[most_linked] > _HUB_LINKS * np.median(links[links > 0])
    return is_hub


def _joined_with_neighbours(matrix: csr_matrix, is_hub: np.ndarray) -> csr_matrix:
    """The indicators of sets of at least two levels, and of each hub alone. A level with no link is in none."""
    import scipy.sparse.csgraph

    size = matrix.shape[0]
    links = matrix.tocoo()
    is_link = (links.data < 0) & (links.row != links.col) & ~is_hub[links.row] & ~is_hub[links.col]
    rows, columns = links.row[is_link], links.col[is_link]
    scales = np.sqrt(reciprocal(matrix.diagonal()))
    strength = -links.data[is_link] * scales[columns] * np.random.default_rng(0).uniform(1, 1 + _JITTER, len(rows))
    linked, starts, counts = np.unique(rows, return_index=True, return_counts=True)
    is_strongest = strength == np.repeat(np.maximum.reduceat(strength, starts), counts)
    chosen = scipy.sparse.coo_matrix(
        (strength[is_strongest], (rows[is_strongest], columns[is_strongest])), matrix.shape
    )
    _, sets = scipy.sparse.csgraph.connected_components(chosen, directed=False)
    members = np.append(linked, np.flatnonzero(is_hub))
    distinct, numbers = np.unique(sets[members], return_inverse=True)
    return scipy.sparse.csr_matrix((np.ones(len(members)), (numbers, members)), (len(distinct), size))
