"""Indicator columns held as codes, so that a row costs the same at any number of levels."""

from __future__ import annotations

from typing import Self

import numpy as np

from ..jit import contiguous, kernel
from .base import ColumnSummary, Matrix, shift_origin


class CodedMatrix(Matrix):
    """``codes[t, i]`` is the column where row i has the 1 of categorical term t, and -1 where it has none."""

    def __init__(self, codes: np.ndarray, width: int) -> None:
        self._codes = codes
        self._width = width

    @property
    def shape(self) -> tuple[int, int]:
        return self._codes.shape[1], self._width

    @property
    def nbytes(self) -> int:
        return self._codes.nbytes

    def product(self, slopes: np.ndarray, origin: np.ndarray, intercept: float) -> np.ndarray:
        effects = np.append(slopes, 0.0)  # A code of -1 finds the zero.
        return effects[self._codes].sum(axis=0) + (intercept - origin @ slopes)

    def absolute_product(self, slopes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        at_zero = np.abs(origin) * slopes
        return self.product(np.abs(1 - origin) * slopes - at_zero, np.zeros(self._width), at_zero.sum())

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        return _sums_by_code(contiguous(self._codes), contiguous(vector), self._width)

    def gram(self, weight: np.ndarray | None, origin: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        weight = np.ones(len(self)) if weight is None else weight
        own = slice(1, self._width + 1)
        products = np.zeros((len(origin) + 1, len(origin) + 1))
        products[own, own] = _cross_tabulate(contiguous(self._codes), contiguous(weight), self._width)
        products[0, own] = products[own, 0] = np.diag(products)[own]  # An indicator is its own square.
        products[0, 0] = weight.sum()
        taken_about = np.zeros(len(origin))
        if y is not None:
            taken_about[-1] = origin[-1]
            centred = y - origin[-1]
            products[-1, 0] = products[0, -1] = weight @ centred
            products[-1, own] = products[own, -1] = self.transposed_product(weight * centred)
            products[-1, -1] = weight @ centred**2
        return shift_origin(products, taken_about, origin)

    def take(self, rows: np.ndarray) -> CodedMatrix:
        return CodedMatrix(self._codes.take(rows, axis=1), self._width)

    def take_columns(self, columns: np.ndarray) -> CodedMatrix:
        new_code = np.full(self._width + 1, -1)
        new_code[columns] = np.arange(len(columns))
        return CodedMatrix(new_code[self._codes], len(columns))

    @classmethod
    def stack(cls, pieces: list[Self]) -> Self:
        return cls(np.hstack([piece._codes for piece in pieces]), pieces[0].width)

    def nearby_origin(self, shares: np.ndarray) -> np.ndarray:
        return np.zeros(self._width)

    def summarize_columns(self) -> ColumnSummary:
        ones = np.bincount(self._codes.ravel() + 1, minlength=self._width + 1)[1:]
        return ColumnSummary(sums=ones.astype(float), low=1.0 * (ones == len(self)), high=1.0 * (ones > 0))

    def checksum(self) -> int:
        return int(self._codes[:1].sum())

    def to_array(self) -> np.ndarray:
        values = np.zeros((len(self), self._width + 1), order="F")
        values[np.arange(len(self)), self._codes] = 1.0
        return values[:, :-1]


# In both kernels a code of -1 lands in a spare last place, which saves a branch.
@kernel
def _sums_by_code(codes: np.ndarray, values: np.ndarray, width: int) -> np.ndarray:
    sums = np.zeros(width + 1)
    for term in codes:
        for i in range(len(values)):
            sums[term[i]] += values[i]
    return sums[:width]


@kernel
def _cross_tabulate(codes: np.ndarray, weight: np.ndarray, width: int) -> np.ndarray:
    table = np.zeros((width + 1, width + 1))
    for t in range(len(codes)):
        term = codes[t]
        for other in codes[: t + 1]:
            for i in range(len(weight)):
                table[term[i], other[i]] += weight[i]
    # Two terms share no column, so only the diagonal is not to be mirrored.
    for j in range(width):
        for k in range(j):
            table[j, k] = table[k, j] = table[j, k] + table[k, j]
    return table[:width, :width]
