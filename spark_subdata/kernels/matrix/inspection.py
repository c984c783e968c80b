"""Everything that one read of a column can tell: its sum, its range, and a checksum."""

import math
from typing import NamedTuple

import numpy as np

from ..jit import compiling_pays, kernel, read_only, vector_kernel

MAX_ORDERED = 2**63 - 1
# A round number's low bits are all zero, so its high ones are added again this much lower.
_CHECKSUM_SHIFT = 29


@kernel
def ordered(bits: int) -> int:
    """A float's bits as an integer of the same order. LLVM vectorises integer minima, not float ones."""
    return -(bits & MAX_ORDERED) if bits < 0 else bits


class Reading(NamedTuple):
    """The checksum adds over rows modulo 2**64, and a zero adds nothing. With a NaN, an extreme is NaN."""

    checksum: int
    total: float
    low: float
    high: float

    @property
    def is_finite(self) -> bool:
        return self.low > -math.inf and self.high < math.inf


_NO_VALUES = Reading(0, 0.0, math.inf, -math.inf)


def inspect_column(values: np.ndarray) -> Reading:
    """Read an array of doubles once, for all that a model needs to know of it."""
    if values.flags.writeable or values.ndim > 1 or not values.flags.c_contiguous:
        values = read_only(values.ravel(order="K"))
    if not len(values):
        return _NO_VALUES
    return Reading._make(_inspect(values)) if compiling_pays(len(values)) else _inspect_by_numpy(values)


@np.errstate(all="ignore")
def _inspect_by_numpy(values: np.ndarray) -> Reading:
    bits = values.view(np.int64)
    checksum = int(bits.sum()) + int((bits >> _CHECKSUM_SHIFT).sum())
    return Reading(checksum, float(values.sum()), float(values.min()), float(values.max()))


@vector_kernel
def _inspect(values: np.ndarray) -> tuple[int, float, float, float]:
    # NaNs pass through here, which is safe: they are judged by their bits, and their sum is not used.
    bits = values.view(np.int64)
    checksum = 0
    total = 0.0
    low = MAX_ORDERED
    high = -MAX_ORDERED
    for i in range(len(values)):
        key = ordered(bits[i])
        checksum += bits[i] + (bits[i] >> _CHECKSUM_SHIFT)
        total += values[i]
        low = min(low, key)
        high = max(high, key)
    return checksum, total, _from_ordered(low), _from_ordered(high)


@kernel
def _from_ordered(key: int) -> float:
    size = np.int64(abs(key)).view(np.float64)
    return -size if key < 0 else size
