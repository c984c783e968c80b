"""Everything that one read of a column can tell: its sum, its range, and a checksum."""

from __future__ import annotations

import numpy as np

from ..jit import kernel, vector_kernel
from .coded import Coded, Matrix

_MAGNITUDE = 2**63 - 1
_INFINITY = 0x7FF0000000000000
_ONE = 0x3FF0000000000000
_NOWHERE = np.empty(0)


@kernel
def ordered(bits: int) -> int:
    """A float's bits as an integer of the same order. LLVM vectorises integer minima, not float ones."""
    return -(bits & _MAGNITUDE) if bits < 0 else bits


@vector_kernel
def _inspect(values: np.ndarray, copy: np.ndarray) -> tuple[int, float, int, int]:
    # NaNs pass through here, which is safe: they are judged by their bits, and their sum is not used.
    bits = values.view(np.int64)
    checksum, total, low, high = 0, 0.0, _MAGNITUDE, -_MAGNITUDE
    for i in range(len(values)):
        key = ordered(bits[i])
        checksum, total, low, high = checksum + (key ^ (key >> 29)), total + values[i], min(low, key), max(high, key)
        if len(copy):
            copy[i] = values[i]
    return checksum, total, low, high


# A checksum that adds over rows modulo 2**64, the sum, and the extremes as ordered bits.
Reading = tuple[int, float, int, int]


def inspect_column(values: np.ndarray, copy: np.ndarray = _NOWHERE) -> Reading:
    """Read an array once, copying it on the way if given somewhere to put it."""
    if values.flags.writeable or values.ndim > 1 or not values.flags.c_contiguous:
        values = values.ravel(order="K").view()
        values.flags.writeable = False  # One compiled signature, whoever owns the memory.
    return _inspect(values, copy)


def is_finite(reading: Reading) -> bool:
    return reading[2] > -_INFINITY and reading[3] < _INFINITY


def _from_ordered(keys: np.ndarray) -> np.ndarray:
    return np.sign(keys) * np.abs(keys).view(np.float64)


class ColumnStats:
    """Running means and ranges."""

    def __init__(self, p: int) -> None:
        self._count, self._sums = 0, np.zeros(p)
        self._low, self._high = np.full(p, _MAGNITUDE), np.full(p, -_MAGNITUDE)

    def add(self, x: Matrix, known: dict[int, Reading] | None = None) -> None:
        """``known`` has the readings of any columns that were inspected already."""
        if isinstance(x, Coded):
            (dense := ColumnStats(len(x.dense_at))).add(x.dense)
            counts = x.counts()
            sums, low, high = counts.astype(float), _ONE * (counts == len(x)), _ONE * (counts > 0)
            sums[x.dense_at], low[x.dense_at], high[x.dense_at] = dense._sums, dense._low, dense._high
            self._include(len(x), sums, low, high)
        elif readings := [known[j] if known and j in known else inspect_column(x[:, j]) for j in range(x.shape[1])]:
            _, sums, low, high = map(np.array, zip(*readings))
            self._include(len(x), sums, low, high)

    def merge(self, other: ColumnStats) -> None:
        self._include(other._count, other._sums, other._low, other._high)

    def _include(self, count: int, sums: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._count, self._sums = self._count + count, self._sums + sums
        self._low, self._high = np.minimum(self._low, low), np.maximum(self._high, high)

    @property
    def mean(self) -> np.ndarray:
        return self._sums / self._count

    @property
    def range(self) -> np.ndarray:
        return _from_ordered(self._high) - _from_ordered(self._low)
