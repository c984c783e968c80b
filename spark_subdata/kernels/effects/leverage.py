"""What the shared effects add to each row's leverage, at unit weight."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from ..jit import kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


def shared_leverage(
    shared: np.ndarray, inverse: np.ndarray, local: np.ndarray, shares: csr_matrix | None
) -> np.ndarray:
    """``d' inverse d``, where d is a row's indicators less its local level's mean, which is a row of ``shares``."""
    leverage = np.zeros(shared.shape[1])
    for first, second in itertools.product(shared, repeat=2):
        leverage += np.where((first >= 0) & (second >= 0), inverse[first, second], 0.0)
    if shares is None or not shares.nnz:
        return leverage
    solved = shares.copy()
    _solve_on_own_levels(
        shares.indptr.astype(np.int64), shares.indices.astype(np.int64), shares.data, inverse, solved.data
    )
    of_mean = np.asarray(solved.multiply(shares).sum(axis=1)).ravel()
    leverage += np.where(local >= 0, of_mean[local], 0.0)
    for codes in shared:
        rows = np.flatnonzero((local >= 0) & (codes >= 0))
        if len(rows):
            leverage[rows] -= 2 * np.asarray(solved[local[rows], codes[rows]]).ravel()
    return leverage


@kernel
def _solve_on_own_levels(
    starts: np.ndarray, columns: np.ndarray, shares: np.ndarray, inverse: np.ndarray, solved: np.ndarray
) -> None:
    """``inverse @ row`` for each row, but only where the row has entries."""
    for i in range(len(starts) - 1):
        for a in range(starts[i], starts[i + 1]):
            total = 0.0
            for b in range(starts[i], starts[i + 1]):
                total += inverse[columns[a], columns[b]] * shares[b]
            solved[a] = total
