"""Rows spread over an even grid, so that a smooth function is evaluated at the grid's nodes and not at every row."""

import numpy as np

from .keys.by_code import totals_by_code
from .matrix.base import Matrix

# Each row goes to the six nearest nodes. For the links, that interpolates to about eleven digits.
_SPACING = 1 / 32
_NEIGHBOURS = np.arange(6)
# Lagrange's polynomials on those nodes, as coefficients of the powers of the distance past the third.
_LAGRANGE = np.linalg.inv(np.vander(_NEIGHBOURS - 2.0, increasing=True)).T


def node_count(values: np.ndarray) -> float:
    """How many nodes these values need. It is not finite if one of them is not."""
    return float(np.ptp(values)) / _SPACING + len(_NEIGHBOURS) + 1


def spread(
    values: np.ndarray, x: Matrix, origin: np.ndarray, weight: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and sums such that ``f(nodes) @ sums`` is the rows' sum of ``weight * f(value) * (1, x - origin)``."""
    steps = values / _SPACING
    below = np.floor(steps)
    first = below.min()
    nodes = _SPACING * (first - 2 + np.arange(below.max() - first + len(_NEIGHBOURS)))
    powers = np.empty((len(_NEIGHBOURS), len(values)))
    powers[0] = 1.0 if weight is None else weight
    past = steps - below
    for degree in _NEIGHBOURS[1:]:
        np.multiply(powers[degree - 1], past, out=powers[degree])

    places = (below - first).astype(np.int32)
    sums, totals = np.zeros((len(nodes), 1 + x.width)), np.zeros(len(nodes))
    for neighbour, shares in enumerate(_LAGRANGE @ powers):
        x.add_by_group(sums, places + neighbour, shares, origin)
        totals += totals_by_code(places + neighbour, shares, len(nodes))
    sums[:, 0] = totals
    return nodes, sums
