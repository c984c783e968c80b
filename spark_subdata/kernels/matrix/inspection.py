"""Everything that one read of a column can tell: its sum, its range, and a checksum."""

from typing import NamedTuple

import numpy as np

from ..jit import kernel, read_only, vector_kernel

MAX_ORDERED = 2**63 - 1
_ORDERED_INFINITY = 0x7FF0000000000000
_NO_COPY = np.empty(0)


@kernel
def ordered(bits: int) -> int:
    """A float's bits as an integer of the same order. LLVM vectorises integer minima, not float ones."""
    return -(bits & MAX_ORDERED) if bits < 0 else bits


def from_ordered(keys: np.ndarray) -> np.ndarray:
    """The floats whose ``ordered`` bits these are."""
    return np.sign(keys) * np.abs(keys).view(np.float64)


class Reading(NamedTuple):
    """The checksum adds over rows modulo 2**64. The extremes are ``ordered`` bits."""

    checksum: int
    total: float
    low: int
    high: int

    @property
    def is_finite(self) -> bool:
        return self.low > -_ORDERED_INFINITY and self.high < _ORDERED_INFINITY


def inspect_column(values: np.ndarray, copy: np.ndarray = _NO_COPY) -> Reading:
    """Read an array once, copying it on the way if given somewhere to put it."""
    if values.flags.writeable or values.ndim > 1 or not values.flags.c_contiguous:
        values = read_only(values.ravel(order="K"))
    return Reading._make(_inspect(values, copy))


@vector_kernel
def _inspect(values: np.ndarray, copy: np.ndarray) -> tuple[int, float, int, int]:
    # NaNs pass through here, which is safe: they are judged by their bits, and their sum is not used.
    bits = values.view(np.int64)
    checksum = 0
    total = 0.0
    low = MAX_ORDERED
    high = -MAX_ORDERED
    for i in range(len(values)):
        key = ordered(bits[i])
        checksum += key ^ (key >> 29)
        total += values[i]
        low = min(low, key)
        high = max(high, key)
        if len(copy):
            copy[i] = values[i]
    return checksum, total, low, high
