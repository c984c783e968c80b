"""A model matrix that holds its wide categoricals as codes, so that a row costs the same at any number of levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..jit import kernel, plain


@dataclass
class Coded:
    """Columns ``dense_at`` are ``dense``. The rest are zero, but for a 1 in each column that ``hot`` names."""

    dense: np.ndarray
    dense_at: np.ndarray
    hot: np.ndarray  # (terms, rows), and -1 where a row has no 1 in that term.
    width: int

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + self.hot.nbytes

    def rows(self, indices: np.ndarray) -> Coded:
        return Coded(self.dense.T.take(indices, axis=1).T, self.dense_at, self.hot.take(indices, axis=1), self.width)

    def columns(self, indices: np.ndarray) -> Coded:
        place = np.full(self.width + 1, -1)
        place[indices] = np.arange(len(indices))
        kept = place[self.dense_at] >= 0
        return Coded(self.dense.T[kept].T, place[self.dense_at[kept]], place[self.hot], len(indices))

    @staticmethod
    def join(pieces: list[Coded]) -> Coded:
        dense, hot = np.hstack([piece.dense.T for piece in pieces]).T, np.hstack([piece.hot for piece in pieces])
        return Coded(dense, pieces[0].dense_at, hot, pieces[0].width)

    def counts(self) -> np.ndarray:
        """The ones in each coded column."""
        return np.bincount(self.hot.ravel() + 1, minlength=self.width + 1)[1:]

    def coded_sum(self, coef: np.ndarray) -> np.ndarray:
        """The coded columns' part of ``x @ coef``."""
        return np.append(coef, 0.0)[self.hot].sum(axis=0)

    def coded_products(self, others: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weighted products of the coded columns with each row of ``others``, and with one another."""
        return _coded_products(plain(self.hot), plain(others), plain(weight), self.width)


@kernel
def _coded_products(
    hot: np.ndarray, others: np.ndarray, weight: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    across, among = np.zeros((len(others), width + 1)), np.zeros((width + 1, width + 1))
    for codes in hot:  # A code of -1 lands in the spare last place.
        for j in range(len(others)):
            for i in range(len(weight)):
                across[j, codes[i]] += weight[i] * others[j, i]
        for partners in hot:
            for i in range(len(weight)):
                among[codes[i], partners[i]] += weight[i]
    return across[:, :width], among[:width, :width]


Matrix = np.ndarray | Coded
