"""Running means and ranges of columns."""

from __future__ import annotations

import numpy as np

from .jit import kernel, plain, vector_kernel

_MAGNITUDE = 2**63 - 1


@kernel
def ordered(bits: int) -> int:
    """A float's bits as an integer of the same order. LLVM vectorises integer minima, not float ones."""
    return -(bits & _MAGNITUDE) if bits < 0 else bits


def _from_ordered(keys: np.ndarray) -> np.ndarray:
    return np.sign(keys) * np.abs(keys).view(np.float64)


class ColumnStats:
    def __init__(self, p: int) -> None:
        self._count, self._sums = 0, np.zeros(p)
        self._low, self._high = np.full(p, _MAGNITUDE), np.full(p, -_MAGNITUDE)

    def add(self, x: np.ndarray) -> None:
        columns = plain(x.T)
        _accumulate(columns, columns.view(np.int64), self._sums, self._low, self._high)
        self._count += len(x)

    def merge(self, other: ColumnStats) -> None:
        self._count, self._sums = self._count + other._count, self._sums + other._sums
        self._low, self._high = np.minimum(self._low, other._low), np.maximum(self._high, other._high)

    @property
    def mean(self) -> np.ndarray:
        return self._sums / self._count

    @property
    def range(self) -> np.ndarray:
        return _from_ordered(self._high) - _from_ordered(self._low)


@vector_kernel
def _accumulate(columns: np.ndarray, bits: np.ndarray, sums: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> None:
    for j in range(len(columns)):
        values, keys = columns[j], bits[j]
        total, low, high = 0.0, lows[j], highs[j]
        for i in range(len(values)):
            total += values[i]
            low, high = min(low, ordered(keys[i])), max(high, ordered(keys[i]))
        sums[j], lows[j], highs[j] = sums[j] + total, low, high
