"""Kernels that take numbers from where they were read, skip incomplete rows, and sum them with the level codes.

Columns are given by their addresses, since a tuple of arrays would compile anew for each length. Importing this
module loads numba.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray, extending, types

from ..jit import kernel, vector_kernel
from .sparse_parts import add_indicator_products

# Small enough for the fastest caches, and an odd number of their lines, so that columns do not evict each other.
_TILE_ROWS = 520

_Four = tuple[float, float, float, float]


class Columns(NamedTuple):
    """Arrays of ``length`` doubles, which the caller keeps alive. No ``selected`` rows means all."""

    addresses: np.ndarray
    length: int
    selected: np.ndarray


@extending.intrinsic
def _pointer_to_doubles(typing_context: Any, address: Any) -> Any:
    pointer = types.CPointer(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(types.int64), generate


@kernel
def _load_line(columns: Columns, j: int, first: int, centre: float, line: np.ndarray) -> None:
    column = carray(_pointer_to_doubles(columns.addresses[j]), columns.length)  # type: ignore[call-arg]
    if len(columns.selected):
        rows = columns.selected[first:]
        for i in range(len(line)):
            line[i] = column[rows[i]] - centre
    else:
        values = column[first:]
        for i in range(len(line)):
            line[i] = values[i] - centre


@kernel
def load_tile(columns: Columns, first: int, origin: np.ndarray, tile: np.ndarray) -> None:
    """Write each column, from row ``first`` on and less its origin, into a line of the tile."""
    for j in range(len(tile)):
        _load_line(columns, j, first, origin[j], tile[j])


@kernel
def add_centred_product(columns: Columns, origin: np.ndarray, slopes: np.ndarray, result: np.ndarray) -> None:
    """Add ``(x - origin) @ slopes``."""
    buffer = np.empty(4 * _TILE_ROWS)
    for first in range(0, len(result), len(buffer)):
        sums = result[first : first + len(buffer)]
        line = buffer[: len(sums)]
        for j in range(len(slopes)):
            slope = slopes[j]
            _load_line(columns, j, first, origin[j], line)
            for i in range(len(sums)):
                sums[i] += slope * line[i]


@kernel
def fused_products(
    columns: Columns,
    y: np.ndarray,
    weight: np.ndarray,
    origin: np.ndarray,
    codes: np.ndarray,
    across: np.ndarray,
    products: np.ndarray,
) -> np.ndarray:
    """The lower triangle of the Gram matrix of ``(1, (row, y) - origin)``, padded to a multiple of four.

    An empty ``y`` or ``weight`` is none. The last three are as for ``add_indicator_products``.
    """
    width = len(columns.addresses)
    lines = (len(origin) + 4) // 4 * 4
    sums = np.zeros((lines, lines))
    tile = np.zeros((lines, _TILE_ROWS))
    for first in range(0, codes.shape[1], _TILE_ROWS):
        count = min(_TILE_ROWS, codes.shape[1] - first)
        if count < _TILE_ROWS:
            tile = np.zeros((lines, count))
        root = tile[0]
        weights = weight[first : first + count]
        for i in range(count):
            root[i] = np.sqrt(weights[i]) if len(weights) else 1.0
        for j in range(len(origin)):
            line = tile[j + 1]
            if j < width:
                _load_line(columns, j, first, origin[j], line)
            else:
                responses = y[first:]
                centre = origin[j]
                for i in range(count):
                    line[i] = responses[i] - centre
            for i in range(len(weights)):
                line[i] *= root[i]
        _add_lower_triangle(tile, sums)
        add_indicator_products(codes, first, tile, across, products)
    return sums


@vector_kernel
def _plus_products(sums: _Four, value: float, others: _Four) -> _Four:
    return (
        sums[0] + value * others[0],
        sums[1] + value * others[1],
        sums[2] + value * others[2],
        sums[3] + value * others[3],
    )


@vector_kernel
def _add_lower_triangle(tile: np.ndarray, sums: np.ndarray) -> None:
    """Sixteen sums at a time stay in registers, so that each value that is loaded serves four products."""
    for j in range(0, len(tile), 4):
        left = (tile[j], tile[j + 1], tile[j + 2], tile[j + 3])
        for k in range(0, j + 1, 4):
            right = (tile[k], tile[k + 1], tile[k + 2], tile[k + 3])
            a = b = c = d = (0.0, 0.0, 0.0, 0.0)
            for i in range(tile.shape[1]):
                others = (right[0][i], right[1][i], right[2][i], right[3][i])
                a = _plus_products(a, left[0][i], others)
                b = _plus_products(b, left[1][i], others)
                c = _plus_products(c, left[2][i], others)
                d = _plus_products(d, left[3][i], others)
            block = (a, b, c, d)
            for line in range(4):
                for other in range(4):
                    sums[j + line, k + other] += block[line][other]
