"""The shared levels' normal equations, solved by preconditioned conjugate gradients for all columns at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ..keys.by_code import reciprocal
from ..linear.cholesky import Cholesky
from .coupling import Coupling
from .multilevel import Multilevel

# A fit that needs more is reported as not converged.
CONJUGATE_GRADIENT_STEPS = 5_000
# A level with less of its weight left by the local ones is nested in them.
_NESTED = 1e-11
# Well-connected levels need fewer steps than this, and then nothing but the diagonal.
_PLAIN_STEPS = 40

Operator = Callable[[np.ndarray], np.ndarray]


class Solution(NamedTuple):
    values: np.ndarray
    residual: np.ndarray
    steps: int
    converged: bool


class System:
    """It is singular, as effects are known only up to constants. Any solution gives the same fit."""

    def __init__(self, weights: np.ndarray, diagonal: np.ndarray, multiply: Operator) -> None:
        self._weights = weights
        self._inverse_diagonal = reciprocal(diagonal * (diagonal > _NESTED * weights))
        self._multiply = multiply

    def _by_diagonal(self, residual: np.ndarray) -> np.ndarray:
        return self._inverse_diagonal[:, None] * residual

    def _stronger_preconditioner(self) -> Operator:
        return self._by_diagonal

    def solve(self, right: np.ndarray, tolerances: np.ndarray, start: np.ndarray | None = None) -> Solution:
        """Until each column's error, as a sum of squares of the fit, is about its tolerance."""
        values = np.zeros(right.shape) if start is None else start * (self._inverse_diagonal > 0)[:, None]
        residual = right.copy() if start is None else right - self._multiply(values)
        most = CONJUGATE_GRADIENT_STEPS
        plain = self._descend(self._by_diagonal, values, residual, tolerances, min(_PLAIN_STEPS, most))
        if plain.converged:
            return plain
        rest = self._descend(self._stronger_preconditioner(), values, residual, tolerances, most - plain.steps)
        return rest._replace(steps=plain.steps + rest.steps)

    def _descend(
        self, precondition: Operator, values: np.ndarray, residual: np.ndarray, tolerances: np.ndarray, most: int
    ) -> Solution:
        """It changes the values and the residual in place."""
        direction = precondition(residual)
        errors = np.einsum("ij,ij->j", residual, direction)
        is_active = errors > tolerances
        for step in range(most):
            if not is_active.any():
                return Solution(values, residual, step, True)
            image = self._multiply(direction)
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
    """One whose matrix is at hand. ``signs`` is -1 for the levels of the largest effect, and 1 for the others."""

    def __init__(self, weights: np.ndarray, diagonal: np.ndarray, coupling: Coupling, signs: np.ndarray) -> None:
        super().__init__(weights, diagonal, self._product)
        self._square = (coupling.half + coupling.half.T + scipy.sparse.diags(weights)).tocsr()
        self._wide = scipy.sparse.vstack(coupling.wide, format="csr") if coupling.wide else None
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
