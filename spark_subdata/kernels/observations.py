"""What a likelihood is computed from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .linear.predictor import LinearPredictor
from .matrix.base import Matrix


@dataclass
class Observations:
    """A model matrix without its intercept column, and each row's response, prior weight and offset.

    A row may stand for ``frequency`` identical observations. ``weight`` is then that of them all together.
    """

    x: Matrix
    y: np.ndarray
    weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    frequency: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def prior_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def frequencies(self) -> np.ndarray:
        return np.ones(len(self)) if self.frequency is None else self.frequency

    @property
    def offsets(self) -> np.ndarray:
        return np.zeros(len(self)) if self.offset is None else self.offset

    @property
    def has_weight(self) -> bool:
        """Whether any row counts."""
        return len(self) > 0 if self.weight is None else bool(self.weight.any())

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Each row's value times its weight. A row of weight zero counts for nothing, even if undefined."""
        if self.weight is None:
            return values
        with np.errstate(all="ignore"):
            products = values * self.weight
            return products if np.isfinite(products.sum()) else np.where(self.weight > 0, products, 0.0)

    def less_offset(self, values: np.ndarray) -> np.ndarray:
        return values if self.offset is None else values - self.offset

    def eta(self, predictor: LinearPredictor) -> np.ndarray:
        """Each row's linear predictor, with its offset."""
        eta = predictor.at(self.x)
        return eta if self.offset is None else eta + self.offset

    def narrowed(self, columns: np.ndarray | None) -> Self:
        """With only these columns of ``x``, or with all if None."""
        return self if columns is None else replace(self, x=self.x.take_columns(columns))
