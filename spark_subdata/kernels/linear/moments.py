"""Weighted cross-products about a nearby origin, so that large means cost no precision."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..jit import kernel, plain
from ..matrix.coded import Coded, Matrix

_BUFFER_BYTES = 1 << 20
_MIN_BUFFER_ROWS = 1024


@dataclass
class Moments:
    """``products`` is the sum of ``w v v'`` over rows, with ``v = (1, row - origin)``.

    It may have leading axes, one matrix per group of rows, all about the same origin.
    """

    origin: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, x: Matrix, y: np.ndarray | None = None, weight: np.ndarray | None = None) -> Moments:
        """The moments of the columns of ``x``, followed by ``y``."""
        origin = nearby_origin(x, y, weight)
        return cls(origin, cross_products(x, y, weight, origin))

    @property
    def weight(self) -> float:
        return float(self.products[0, 0])

    @property
    def mean(self) -> np.ndarray:
        return self.origin + self.products[0, 1:] / self.weight

    def about(self, origin: np.ndarray) -> Moments:
        shift = np.concatenate([[0.0], self.origin - origin])
        if not shift.any():
            return self
        sums = self.products[..., 0, :] + 0.5 * self.products[..., :1, 0] * shift
        half = sums[..., :, None] * shift
        return Moments(origin, self.products + half + np.swapaxes(half, -1, -2))

    def __add__(self, other: Moments) -> Moments:
        # The heavier side's origin is the nearer to the joint mean.
        if other.products[..., 0, 0].sum() > self.products[..., 0, 0].sum():
            self, other = other, self
        return Moments(self.origin, self.products + other.about(self.origin).products)

    def subset(self, columns: np.ndarray) -> Moments:
        keep = np.concatenate([[0], np.asarray(columns) + 1]).astype(np.int64)
        return Moments(self.origin[keep[1:] - 1], self.products[..., keep[:, None], keep])


def add_moments(total: Moments | None, more: Moments | None) -> Moments | None:
    if total is None or more is None:
        return total or more
    return total + more


def nearby_origin(x: Matrix, y: np.ndarray | None, weight: np.ndarray | None) -> np.ndarray:
    """The weighted column means. They need only be near the data, so zero will do for a coded column."""
    if isinstance(x, Coded):
        origin = np.zeros(x.width + (y is not None))
        origin[_dense_places(x, y)] = nearby_origin(x.dense, y, weight)
        return origin
    total = 0.0 if weight is None else weight.sum()
    share = weight / total if weight is not None and total > 0 else np.full(len(x), 1 / max(len(x), 1))
    return share @ x if y is None else np.append(share @ x, share @ y)


@kernel
def _scale_deviations(columns: np.ndarray, origin: np.ndarray, first: int, out: np.ndarray, at: int) -> None:
    """Write ``(columns - origin) * out[0]`` for rows ``first`` onwards into ``out[at:]``."""
    scale = out[0]
    for j in range(len(columns)):
        source, target, centre = columns[j, first:], out[at + j], origin[j]
        for i in range(len(scale)):
            target[i] = (source[i] - centre) * scale[i]


def cross_products(x: Matrix, y: np.ndarray | None, weight: np.ndarray | None, origin: np.ndarray) -> np.ndarray:
    """The ``products`` of ``Moments``. Weights may be negative."""
    if isinstance(x, Coded):
        return _coded_moments(x, y, weight, origin).about(origin).products
    if weight is not None and len(weight) and weight.min() < 0:
        positive, negative = np.maximum(weight, 0), np.maximum(-weight, 0)
        return cross_products(x, y, positive, origin) - cross_products(x, y, negative, origin)
    (n, p), width = x.shape, len(origin) + 1
    columns = plain(x.T)
    step = max(_MIN_BUFFER_ROWS, _BUFFER_BYTES // (8 * width))
    buffer, products = np.empty(width * min(step, n)), np.zeros((width, width))
    for first in range(0, n, step):
        rows = slice(first, min(first + step, n))
        scaled = buffer[: width * (rows.stop - first)].reshape(width, -1)
        scaled[0] = 1.0 if weight is None else np.sqrt(weight[rows])
        _scale_deviations(columns, origin, first, scaled, 1)
        if y is not None:
            scaled[-1] = (y[rows] - origin[p]) * scaled[0]
        products += scaled @ scaled.T
    return products


def _dense_places(x: Coded, y: np.ndarray | None) -> np.ndarray:
    return x.dense_at if y is None else np.append(x.dense_at, x.width)


def _coded_moments(x: Coded, y: np.ndarray | None, weight: np.ndarray | None, origin: np.ndarray) -> Moments:
    """About ``origin``, but for the coded columns, which are about zero."""
    places, own_origin = _dense_places(x, y), np.zeros(len(origin))
    own_origin[places] = origin[places]
    others = np.vstack([np.ones(len(x)), x.dense.T] + ([] if y is None else [y]))
    others[1:] -= origin[places, None]
    across, among = x.coded_products(others, np.ones(len(x)) if weight is None else weight)
    products, at, terms = np.zeros((len(origin) + 1,) * 2), np.append(0, places + 1), slice(1, x.width + 1)
    products[terms, terms], products[at, terms], products[terms, at] = among, across, across.T
    products[np.ix_(at, at)] = cross_products(x.dense, y, weight, origin[places])
    return Moments(own_origin, products)
