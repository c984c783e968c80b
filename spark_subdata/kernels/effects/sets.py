"""The sets into which rows connect the levels of two effects, and what that leaves undecided.

Within a set, one effect can gain what the other loses. So each set costs a parameter, and the sum of two effects
from different sets is not known. With three or more effects there may be other redundancies too.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from ..keys.by_code import reciprocal
from .coupling import Coupling

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# Beside the largest effect, so many levels are few enough for their exact rank.
MAX_RANKED_LEVELS = 2_000
# With more rows to a level, a miscount of all those levels could not move a standard error by 0.005%.
_MAX_RANKED_ROWS_PER_LEVEL = 10_000
_REDUNDANT = 1e-9
# Whole numbers below this add up exactly.
_SHIFT_RANGE = 2**40


class Pair(NamedTuple):
    """Two effects, the larger first, and each of their shared levels' set. Other levels have -1."""

    first: int
    second: int
    sets: np.ndarray
    size: int


class Sets:
    """``spans`` are the effects' shared levels, of which those with ``weights`` have rows. The largest is first."""

    def __init__(self, coupling: Coupling | None, weights: np.ndarray, spans: list[slice]) -> None:
        self._coupling = coupling
        self._weights = weights
        self._spans = spans
        pairs = itertools.combinations(range(len(spans)), 2)
        # Without the links, the levels are taken to be connected.
        self.split = [pair for each in pairs if coupling and (pair := self._pair(coupling, *each)).size > 1]

    def _pair(self, coupling: Coupling, first: int, second: int) -> Pair:
        import scipy.sparse.csgraph

        one, other = self._spans[first], self._spans[second]
        # Rows of nodes that link the second effect's levels: the first's, and then whatever stands for local ones.
        tables = [coupling.half[one, other] + coupling.half[other, one].T]
        if first == 0:
            tables += [each[:, other] for each in (coupling.narrow[other], *coupling.wide) if each.nnz]
        links = scipy.sparse.vstack(tables, format="csr") if len(tables) > 1 else tables[0].tocsr()
        links.eliminate_zeros()
        rows, columns = links.shape
        starts = np.append(links.indptr, np.full(columns, links.nnz))
        graph = scipy.sparse.csr_matrix((links.data, links.indices + rows, starts), (rows + columns,) * 2)
        _, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
        sets = np.full(len(self._weights), -1)
        sets[one], sets[other] = labels[: one.stop - one.start], labels[rows:]
        sets[self._weights <= 0] = -1
        distinct, sets[sets >= 0] = np.unique(sets[sets >= 0], return_inverse=True)
        return Pair(first, second, sets, len(distinct))

    def rank(self, effects: Sequence[int], level_counts: list[int], rows: int) -> int:
        """How many parameters some of the effects have together, with the constant. ``effects`` must be in order."""
        if not effects:
            return 1
        others = sum(level_counts[e] for e in effects[1:])
        is_worth_ranking = rows / _MAX_RANKED_ROWS_PER_LEVEL <= others <= MAX_RANKED_LEVELS
        if len(effects) > 2 and self._coupling and is_worth_ranking:
            return level_counts[effects[0]] + self._rank_beside_first(self._coupling, effects)
        redundant = [
            max((pair.size for pair in self.split if pair.second == e and pair.first in effects), default=1)
            for e in effects[1:]
        ]
        return level_counts[effects[0]] + others - sum(redundant)

    def _rank_beside_first(self, coupling: Coupling, effects: Sequence[int]) -> int:
        weights, first = self._weights, self._spans[effects[0]]
        levels = np.concatenate([np.arange(len(weights))[self._spans[e]] for e in effects[1:]])
        levels = levels[weights[levels] > 0]
        links = (coupling.half + coupling.half.T).tocsc()[:, levels].tocsr()
        roots: list[csr_matrix] = [scipy.sparse.diags(np.sqrt(reciprocal(weights[first]))) @ links[first]]
        matrix = links[levels].toarray() + np.diag(weights[levels])
        if effects[0] == 0:
            matrix -= coupling.narrow[levels][:, levels].toarray()
            roots += [rows[:, levels] for rows in coupling.wide]
        for root in roots:
            matrix -= (root.T @ root).toarray()
        matrix /= np.sqrt(np.outer(weights[levels], weights[levels]))
        return int(scipy.linalg.lapack.dpstrf(matrix, tol=_REDUNDANT)[2]) if np.diag(matrix).max() > _REDUNDANT else 0

    def shifts(self, by_set: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Shift each set of the ``split`` pairs by its own amount. Returns the change in each shared level's effect.

        The second array says, for each shared level, how much the local levels that meet it change on its account.
        """
        of_shared, of_local = np.zeros((2, len(self._weights)))
        for pair, amounts in zip(self.split, by_set):
            by_level = np.append(amounts, 0.0)[pair.sets]
            one, other = self._spans[pair.first], self._spans[pair.second]
            of_shared[one] += by_level[one]
            of_shared[other] -= by_level[other]
            of_local[other] += by_level[other] * (pair.first == 0)
        return of_shared, of_local

    def random_shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """``shifts`` that cancel for any levels whose sum is known, and almost surely for no others."""
        rng = np.random.default_rng(0)
        return self.shifts([rng.integers(_SHIFT_RANGE, size=pair.size).astype(float) for pair in self.split])
