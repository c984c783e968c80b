"""Weighted cross-products about a nearby origin, so that large means cost no precision."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..matrix.base import Matrix, shift_origin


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
        return cls(origin, x.gram(weight, origin, y))

    @staticmethod
    def nbytes(terms: int) -> int:
        """The size of one matrix for the intercept, this many terms and the response."""
        return 8 * (terms + 2) ** 2

    @property
    def weight(self) -> float:
        return float(self.products[0, 0])

    @property
    def mean(self) -> np.ndarray:
        return self.origin + self.products[0, 1:] / self.weight

    def about(self, origin: np.ndarray) -> Moments:
        """Move the moments to another origin."""
        return Moments(origin, shift_origin(self.products, self.origin, origin))

    def __add__(self, other: Moments) -> Moments:
        # The heavier side's origin is the nearer to the joint mean.
        if other.products[..., 0, 0].sum() > self.products[..., 0, 0].sum():
            return other + self
        return Moments(self.origin, self.products + other.about(self.origin).products)

    def subset(self, columns: np.ndarray) -> Moments:
        """The moments of these columns alone."""
        keep = np.concatenate([[0], np.asarray(columns) + 1]).astype(np.int64)
        return Moments(self.origin[keep[1:] - 1], self.products[..., keep[:, None], keep])

    def rearranged(self, sources: np.ndarray) -> Moments:
        """Column j is what column ``sources[j]`` was, and all zeros where that is -1."""
        padding = [(0, 0)] * (self.products.ndim - 2) + [(0, 1), (0, 1)]
        with_zeros = Moments(np.append(self.origin, 0.0), np.pad(self.products, padding))
        return with_zeros.subset(sources % len(with_zeros.origin))

    def pooled(self) -> Moments:
        """The moments of all groups together, where the first axis holds one matrix per group."""
        return Moments(self.origin, self.products.sum(axis=0))


def with_rows(total: Moments | None, x: Matrix, y: np.ndarray, weight: np.ndarray | None) -> Moments:
    """The moments of these rows as well. Those that are lighter than the total need no origin of their own."""
    if total is None:
        return Moments.of(x, y, weight)
    if (len(x) if weight is None else weight.sum()) > total.weight:
        return total + Moments.of(x, y, weight)
    products = x.gram(weight, total.origin, y)
    products += total.products
    return Moments(total.origin, products)


def add_moments(total: Moments | None, more: Moments | None) -> Moments | None:
    """The sum of two sets of moments, where None stands for no rows."""
    if total is None or more is None:
        return total or more
    return total + more


def sum_moments(parts: Iterable[Moments]) -> Moments:
    """The moments of all the parts' rows. There must be at least one."""
    return functools.reduce(operator.add, parts)


def nearby_origin(x: Matrix, y: np.ndarray | None, weight: np.ndarray | None) -> np.ndarray:
    """A point near the weighted mean of the columns of ``x``, followed by ``y``."""
    total = 0.0 if weight is None else weight.sum()
    shares = weight / total if weight is not None and total > 0 else np.full(len(x), 1 / max(len(x), 1))
    origin = x.nearby_origin(shares)
    return origin if y is None else np.append(origin, shares @ y)
