"""A preconditioner for badly connected levels.

Along a chain of levels, each step of conjugate gradients carries news only one link further. So levels are joined
to their strongest neighbours, again and again, and each scale gets its own correction. The coarsest is solved exactly.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..keys.by_code import reciprocal

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_MAX_COARSEST = 2_500
# Effects are known only up to constants. This share of the diagonal makes the coarse systems definite.
_RIDGE = 1e-8
# Equal links would otherwise all point one way, and join a whole chain at once.
_JITTER = 0.1
# A level with so many times the usual number of links, as a year has, would join sets that are far apart.
_HUB_LINKS = 30
_MAX_HUBS = 500


class Multilevel:
    """Of a matrix whose strong links are negative, once its rows and columns are multiplied by ``signs``."""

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
