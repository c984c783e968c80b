"""Between row order and column order."""

import numpy as np

from ..jit import compiling_pays, kernel, read_only

_BAND = 16
_NUMPY_BAND = 512


@kernel
def _transpose(source: np.ndarray, out: np.ndarray) -> None:
    # A band of rows stays in the fastest cache while each of its columns is written out.
    for first in range(0, len(source), _BAND):
        band = source[first : first + _BAND]
        for j in range(source.shape[1]):
            target = out[j, first:]
            for i in range(len(band)):
                target[i] = band[i, j]


def copy_columns(out: np.ndarray, source: np.ndarray) -> None:
    """Copy into ``out``, which is in column order."""
    if source.flags.f_contiguous or not source.flags.c_contiguous:
        out[:] = source
    elif source.dtype == np.float64 and compiling_pays(source.size):
        _transpose(read_only(source), out.T)
    else:
        for first in range(0, len(source), _NUMPY_BAND):
            out[first : first + _NUMPY_BAND] = source[first : first + _NUMPY_BAND]


@kernel
def transpose_tile(tile: np.ndarray, out: np.ndarray) -> None:
    """Copy a tile, which has a line for each column, into row order."""
    for i in range(len(out)):
        for j in range(len(tile)):
            out[i, j] = tile[j, i]
