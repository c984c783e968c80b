"""The variance of a term's correction, from a block's residuals: of independent rows, or of clusters.

``variances`` gives a line for each of these, and a column for each term. Independent rows have only the first two.
"""

from __future__ import annotations

import enum
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...estimation.checks import SEEN_SHARE
from ...estimation.held_clusters import CR2, HeldClusters


class Line(enum.IntEnum):
    MODEL = 0  # At unit scale.
    SANDWICH = 1
    UNSEEN = 2  # The part of the model's variance that lies where clusters are fitted exactly.
    SPREAD = 3  # The square of the model's variance over the sandwich's degrees of freedom (Satterthwaite).


# How each line grows with a block's weight.
_POWERS = np.array([2, 2, 2, 4])


class RowNoise:
    lines = 2

    def __init__(self, residual: np.ndarray, df: int) -> None:
        self.units = len(residual)
        self._residual = residual * np.sqrt(len(residual) / df)

    def influences(self, directions: np.ndarray) -> np.ndarray:
        """What each independent unit adds to each correction. It overwrites the directions."""
        directions *= self._residual
        return directions

    def variances(self, directions: np.ndarray) -> np.ndarray:
        return np.stack([np.ones(self.units), self._residual**2]) @ (directions * directions).T


class ClusterNoise:
    """CR2. A term's degrees of freedom are its effective number of clusters, less the share that the pilot fits."""

    lines = len(Line)

    def __init__(self, clusters: HeldClusters, residual: np.ndarray, fitted_basis: np.ndarray) -> None:
        self.units = clusters.count
        self._clusters = clusters
        self._corrected = clusters.corrected(residual, fitted_basis, CR2)

    def influences(self, directions: np.ndarray) -> np.ndarray:
        return self._clusters.sums(directions, self._corrected.residual)

    def variances(self, directions: np.ndarray) -> np.ndarray:
        corrected = self._corrected
        by_cluster = self._clusters.sums(directions * directions)
        model = by_cluster.sum(axis=1)
        on_axes = (corrected.axes @ directions.T) ** 2
        with np.errstate(all="ignore"):
            effective_clusters = model**2 / (by_cluster**2).sum(axis=1)
            df = effective_clusters * (1 - corrected.shares @ on_axes / model)
        sandwich = (self.influences(directions) ** 2).sum(axis=1)
        return np.stack([model, sandwich, corrected.is_exact @ on_axes, model**2 / np.fmax(df, 1.0)])


Noise = RowNoise | ClusterNoise


class Errors(NamedTuple):
    """Standard errors and, under clusters, their degrees of freedom. Both are NaN where the clusters give no error."""

    std_error: np.ndarray
    df: np.ndarray | None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, variances: np.ndarray, model_scale: float) -> Errors:
        """The larger of the sandwich's and the model's at this scale."""
        model = variances[Line.MODEL]
        std_error = np.sqrt(np.maximum(model * model_scale, variances[Line.SANDWICH]))
        if len(variances) == RowNoise.lines:
            return cls(std_error, None)
        is_seen = variances[Line.UNSEEN] < (1 - SEEN_SHARE) * model
        return cls(np.where(is_seen, std_error, np.nan), np.where(is_seen, model**2 / variances[Line.SPREAD], np.nan))


def pooled_variances(weights: Iterable[np.ndarray | float], by_block: Iterable[np.ndarray]) -> np.ndarray:
    """The variances of a weighted sum of the blocks' corrections. A block's are infinite where it has no weight."""
    parts = [w ** _POWERS[: len(each), None] * np.nan_to_num(each, posinf=0.0) for w, each in zip(weights, by_block)]
    return np.sum(parts, axis=0)
