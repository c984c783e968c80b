"""Clusters of rows that are held in memory: a block's, or a subsample's.

A fit draws itself towards each cluster, which leaves that cluster's residuals too small. With A the cluster's block of
the hat matrix, CR2 multiplies them by (I - A)^(-1/2), and CR3 by (I - A)^(-1). ``cr2.py`` does the first from sums.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .cr2 import EXACTLY_FITTED

CR2, CR3 = 0.5, 1.0  # The powers.
# In a cluster with less leverage than this in all, each row is corrected by itself.
_SLIGHT_LEVERAGE = 0.02
# An axis of which less is fitted costs no degrees of freedom to speak of.
_SLIGHT_SHARE = 0.05
_LINES_AT_ONCE = 256


class Corrected(NamedTuple):
    """Corrected residuals, and the axes within clusters along which the fit took a notable share of them."""

    residual: np.ndarray
    axes: sparse.csr_array  # A line of unit length for each.
    shares: np.ndarray

    @property
    def is_exact(self) -> np.ndarray:
        """Flag the axes along which no residual is left."""
        return self.shares > 1 - EXACTLY_FITTED


class HeldClusters:
    def __init__(self, identities: np.ndarray) -> None:
        distinct, self._codes = np.unique(identities, return_inverse=True)
        self.count = len(distinct)
        self._order = np.argsort(self._codes, kind="stable")
        self._bounds = np.append(0, np.cumsum(np.bincount(self._codes)))

    def sums(self, lines: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """Each line's weighted sum over each cluster's rows, with a column for each cluster."""
        rows = len(self._codes)
        weight = np.ones(rows) if weight is None else weight
        members = sparse.csr_array((weight[self._order], self._order, self._bounds), shape=(self.count, rows))
        sums = np.empty((len(lines), self.count))
        for at in range(0, len(lines), _LINES_AT_ONCE):
            sums[at : at + _LINES_AT_ONCE] = (members @ lines[at : at + _LINES_AT_ONCE].T).T
        return sums

    def corrected(self, residual: np.ndarray, basis: np.ndarray, power: float) -> Corrected:
        """``basis`` has orthonormal lines that span what was fitted. It and the residual are weighted alike."""
        leverage = np.einsum("ki,ki->i", basis, basis)
        corrected = residual * _inflation(leverage, power)
        places, entries, all_shares = [np.arange(0)], [np.empty(0)], [np.empty(0)]
        lengths = [0]
        for cluster in np.flatnonzero(np.bincount(self._codes, leverage) > _SLIGHT_LEVERAGE):
            rows = self._order[self._bounds[cluster] : self._bounds[cluster + 1]]
            _, roots, axes = np.linalg.svd(basis[:, rows], full_matrices=False)
            shares = roots**2
            corrected[rows] = residual[rows] + ((_inflation(shares, power) - 1) * (axes @ residual[rows])) @ axes
            notable = np.count_nonzero(shares > _SLIGHT_SHARE)
            places.append(np.tile(rows, notable))
            entries.append(axes[:notable].ravel())
            all_shares.append(shares[:notable])
            lengths += [len(rows)] * notable
        compressed = (np.concatenate(entries), np.concatenate(places), np.cumsum(lengths))
        all_axes = sparse.csr_array(compressed, shape=(len(lengths) - 1, len(residual)))
        return Corrected(corrected, all_axes, np.concatenate(all_shares))


def _inflation(shares: np.ndarray, power: float) -> np.ndarray:
    is_seen = shares < 1 - EXACTLY_FITTED
    return is_seen / np.where(is_seen, 1 - shares, 1.0) ** power
