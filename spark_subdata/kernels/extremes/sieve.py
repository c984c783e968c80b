"""Finding the few rows of a sparse matrix that some tail may take, so that only they need to be made dense.

A tail's cut-off only ever tightens, so a row that beats none now will never be chosen.
"""

from typing import NamedTuple

import numpy as np

from ..jit import contiguous, kernel
from ..matrix.split import SplitMatrix


class Cutoffs(NamedTuple):
    """Each column's cut-offs. A row enters with a value beyond ``low`` or ``high``, or with a tie and a lower rank."""

    low: np.ndarray
    high: np.ndarray
    low_ranks: np.ndarray
    high_ranks: np.ndarray

    def admit(self, column: int, value: float, ranks: np.ndarray) -> np.ndarray:
        """Whether rows of these ranks would enter with this value."""
        if not self.low[column] <= value <= self.high[column]:
            return np.ones(len(ranks), bool)
        return ranks < self.rank_to_tie(np.array([column]), value)

    def rank_to_tie(self, columns: np.ndarray, value: float) -> np.uint64:
        """A row with this value in all these columns wins a tie only below this rank."""
        of_low = self.low_ranks[columns][self.low[columns] == value]
        of_high = self.high_ranks[columns][self.high[columns] == value]
        return np.append(of_low, of_high).max(initial=np.uint64(0))


def may_enter(x: SplitMatrix, ranks: np.ndarray, cutoffs: Cutoffs) -> np.ndarray:
    """Flag the rows that may enter some tail. It errs only towards yes."""
    sparse_at = np.setdiff1d(np.arange(x.width), x.dense_at, assume_unique=True)
    if (cutoffs.low[sparse_at] > 0).any() or (cutoffs.high[sparse_at] < 0).any():
        return np.ones(len(x), bool)
    found = ranks < cutoffs.rank_to_tie(sparse_at, 0.0)
    of_dense = Cutoffs(*(each[x.dense_at] for each in cutoffs))
    for rows, tile in x.dense.deviations(np.zeros(x.dense.width)):
        _sieve_tile(tile, ranks[rows], of_dense, found[rows])
    csr = x.sparse.csr
    starts, columns = (each.astype(np.int64) for each in (csr.indptr, csr.indices))
    _sieve_entries(starts, columns, contiguous(csr.data), ranks, cutoffs, found)
    return found


@kernel
def _enters(value: float, rank: int, low: float, high: float, low_rank: int, high_rank: int) -> bool:
    # No short circuit, so that the loop over a tile vectorises.
    is_beyond = (value < low) | (value > high)
    return is_beyond | ((value == low) & (rank < low_rank)) | ((value == high) & (rank < high_rank))


@kernel
def _sieve_tile(tile: np.ndarray, ranks: np.ndarray, cutoffs: Cutoffs, found: np.ndarray) -> None:
    for j in range(len(tile)):
        line = tile[j]
        low, high = cutoffs.low[j], cutoffs.high[j]
        low_rank, high_rank = cutoffs.low_ranks[j], cutoffs.high_ranks[j]
        for i in range(len(line)):
            found[i] |= _enters(line[i], ranks[i], low, high, low_rank, high_rank)


@kernel
def _sieve_entries(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, ranks: np.ndarray, cutoffs: Cutoffs, found: np.ndarray
) -> None:
    low, high, low_ranks, high_ranks = cutoffs
    for i in range(len(found)):
        for a in range(starts[i], starts[i + 1]):
            j = columns[a]
            found[i] |= _enters(values[a], ranks[i], low[j], high[j], low_ranks[j], high_ranks[j])
