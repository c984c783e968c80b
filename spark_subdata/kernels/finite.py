"""One read of a column that both finds unusable values and fingerprints it."""

import numpy as np

from .jit import kernel

_EXPONENT = 0x7FF0000000000000


@kernel
def _inspect(bits: np.ndarray) -> tuple[int, int]:
    unusable, checksum = 0, 0
    for i in range(len(bits)):
        unusable += (bits[i] & _EXPONENT) == _EXPONENT
        checksum += bits[i] ^ (bits[i] >> 29)
    return unusable, checksum


def inspect(values: np.ndarray) -> tuple[int, int]:
    """The number of NaNs and infinities, and a checksum that adds over rows, modulo 2**64."""
    bits = values.ravel(order="K").view(np.int64)
    bits.flags.writeable = False  # One compiled signature, whoever owns the memory.
    return _inspect(bits)
