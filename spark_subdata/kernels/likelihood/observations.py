"""The rows that a likelihood is computed from, their totals, and its quadratic expansion."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..families.base import Derivatives, Family
from ..linear.predictor import LinearPredictor
from ..matrix.base import Matrix

# Information is kept above zero, so that a score can be divided by it.
MIN_INFORMATION = 1e-200
# In an expansion every row keeps this share of the mean information, so that its moments also tell which
# columns are collinear.
_INFORMATION_FLOOR = 1e-6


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
        """The rows with only these columns of ``x``, or with all if None."""
        return self if columns is None else replace(self, x=self.x.take_columns(columns))


@dataclass
class Totals:
    """Sums that do not depend on the coefficients."""

    rows: int = 0  # The observations with positive weight.
    weight: float = 0.0
    response: float = 0.0
    offset: float = 0.0  # As the link sums it.
    likelihood_constant: float = 0.0

    @classmethod
    def of(cls, family: Family, rows: Observations) -> Totals:
        if rows.weight is None and rows.offset is None and family.is_linear:  # Where these sums would show.
            return cls(len(rows), float(len(rows)), float(rows.y.sum()))
        weight = rows.prior_weights
        if rows.frequency is None:
            count = np.count_nonzero(weight)
            constant = family.likelihood_constants(rows.y, weight).sum()
        else:
            count = rows.frequency[weight > 0].sum()
            constant = rows.frequency @ family.likelihood_constants(rows.y, weight / np.maximum(rows.frequency, 1))
        return cls(
            rows=int(count),
            weight=float(weight.sum()),
            response=float(weight @ rows.y),
            offset=family.link.offset_total(rows.offsets, weight),
            likelihood_constant=float(constant),
        )

    def __add__(self, other: Totals) -> Totals:
        return Totals(*map(operator.add, vars(self).values(), vars(other).values()))

    @property
    def mean(self) -> float:
        return self.response / self.weight

    def interior_mean(self, family: Family) -> float:
        """The mean response, moved half a row inside the family's range where it lies on the edge."""
        return family.interior_mean(self.mean, nudge=0.5 / (self.rows + 1))

    @np.errstate(all="ignore")
    def null_intercept(self, family: Family) -> float:
        """The intercept of the model without slopes: exact without an offset, else close."""
        return family.link.null_intercept(self.interior_mean(family), self.offset, self.weight)


@np.errstate(all="ignore")
def total_deviance(rows: Observations, found: Derivatives) -> float:
    """The rows' summed deviance. It is not finite if any row with weight has an impossible mean."""
    return float(rows.weighted(found.deviance).sum())


class Expansion(NamedTuple):
    """The working response, less the offset, and the weights whose least squares is a scoring step."""

    response: np.ndarray
    weight: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def at(cls, rows: Observations, eta: np.ndarray, found: Derivatives) -> Expansion:
        usable = found.expected
        if not np.isfinite(usable.sum()):
            usable = np.where(np.isfinite(usable), usable, 0.0)
        information = np.maximum(usable, _INFORMATION_FLOOR * usable.mean() + MIN_INFORMATION)
        response = rows.less_offset(eta) + found.score / information
        if not np.isfinite(response.sum()):
            response = np.nan_to_num(response)
        return cls(response, rows.weighted(information))
