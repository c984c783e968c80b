"""The sandwich of clustered rows: the products of each cluster's summed scores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .linear.cholesky import Cholesky

# A direction with less than this share of the largest variance is zero, give or take rounding.
_ROUNDING = 1e-9


@dataclass
class ClusterMeat:
    """Of some clusters, each of which has all its rows here."""

    products: np.ndarray
    count: int
    # Of the clusters' sizes: the sum, the sum of squares, and the largest.
    size: float
    squared_sizes: float
    largest: float

    @classmethod
    def of(cls, sizes: np.ndarray, scores: np.ndarray) -> ClusterMeat:
        count = int(np.count_nonzero(sizes))
        return cls(scores.T @ scores, count, float(sizes.sum()), float(sizes @ sizes), float(sizes.max(initial=0.0)))

    @classmethod
    def of_sums(cls, sums: np.ndarray) -> ClusterMeat:
        """From a row for each cluster, with its scores and then its size."""
        return cls.of(sums[:, -1], sums[:, :-1])

    def merge(self, other: ClusterMeat) -> None:
        self.products = self.products + other.products
        self.count += other.count
        self.size += other.size
        self.squared_sizes += other.squared_sizes
        self.largest = max(self.largest, other.largest)

    @property
    def effective_count(self) -> float:
        """How many clusters of one size would be as informative (Kish)."""
        return self.size**2 / self.squared_sizes


def combined_meat(meats: list[np.ndarray], metric: Cholesky) -> tuple[np.ndarray, bool]:
    """One column's, or two columns' less that of their pairs. It also says whether that had to be repaired.

    The difference may have negative variances. They are set to zero along its principal axes, which are taken in
    the ``metric`` so that the repair depends on no unit.
    """
    if len(meats) == 1:
        return meats[0], False
    first, second, of_pairs = meats
    meat = first + second - of_pairs
    whitener = metric.whitener()
    variances, axes = np.linalg.eigh(whitener.T @ meat @ whitener)
    if variances.min(initial=0.0) >= -_ROUNDING * np.abs(variances).max(initial=0.0):
        return meat, False
    back = np.zeros(whitener.shape)
    back[metric.kept] = metric.lower @ axes
    return back * np.maximum(variances, 0.0) @ back.T, True
