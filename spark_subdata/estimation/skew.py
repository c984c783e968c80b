"""How skewed the error of an *arm* is: of a term that is 0 or 1, such as a treatment or a level.

A small arm of a skewed response mostly lacks the large values. Its mean and its sandwich variance are then both too
small, and its interval misses on one side. So the residuals' skewness is taken from all rows, and not from the arm's.
Leading axes are for a batch of fits.
"""

from typing import NamedTuple

import numpy as np

from ..design.encoding.terms import Design
from ..kernels.families.base import Family
from ..kernels.families.binomial import Binomial
from .audit import beside_units, unit_factors
from .clusters import Clusters
from .newton import Numbers

# Counts that vary no more than this multiple of their mean are skewed too, but the log link allows for that.
_PLAIN_DISPERSION = 1.5
_ROUNDING = 1e-9


class ColumnTotals(NamedTuple):
    """The rows' information, and with that as their weight, each column's sum and sum of squares about zero."""

    weight: Numbers
    sums: np.ndarray
    squares: np.ndarray

    @classmethod
    def about_zero(cls, weight: Numbers, sums: np.ndarray, squares: np.ndarray, origin: np.ndarray) -> "ColumnTotals":
        weight = np.asarray(weight)[..., None]
        return cls(weight, sums + weight * origin, squares + origin * (2 * sums + weight * origin))

    @classmethod
    def of(cls, information: np.ndarray, origin: np.ndarray) -> "ColumnTotals":
        squares = np.einsum("...jj->...j", information)
        return cls.about_zero(squares[..., 0], information[..., 0, 1:], squares[..., 1:], origin)

    @property
    def is_indicator(self) -> np.ndarray:
        return (self.sums > 0) & (np.abs(self.squares - self.sums) <= _ROUNDING * self.sums)


def can_be_skewed(family: Family, dispersion: Numbers) -> Numbers:
    """Whether a sandwich's interval may suffer from the response's skewness."""
    return family.has_free_scale | ((dispersion > _PLAIN_DISPERSION) & (not isinstance(family, Binomial)))


@np.errstate(all="ignore")
def arm_skewness(
    design: Design, totals: ColumnTotals, observations: Numbers, powers: np.ndarray, clusters: Clusters | None = None
) -> np.ndarray:
    """The size of each slope's skewness, and zero for one that is no arm. ``powers`` are the rows' ``score_powers``."""
    rows = np.asarray(observations, float)[..., None]
    own = rows * totals.sums / totals.weight
    # An arm is compared with the other rows, or with its categorical's reference.
    others = rows - own
    for term, span in design.spans:
        if all(part.levels for part in term):
            others[..., span] = rows - own[..., span].sum(axis=-1, keepdims=True)
    per_own, per_other = 1 / own, np.where(others > 0.5, 1 / others, 0.0)
    of_rows = asymmetry(per_own, per_other)
    skewness = of_rows * _skewness(powers[..., :1], powers[..., 1:], rows)
    if clusters and design.intercept:
        for name, meat in clusters.by_column.items():
            of_clusters = np.minimum(of_rows * np.sqrt(rows / meat.count), clusters.effective[name][1:] ** -0.5)
            skewness = np.fmax(skewness, of_clusters * _skewness(meat.products[0, 0], meat.cubes, meat.count))
    # A panel's dummies are no arms, unless they are all that the model has.
    is_judged = beside_units(design, unit_factors(design, rows.max()))[1:]
    return np.nan_to_num(skewness) * totals.is_indicator * (is_judged | ~is_judged.any())


def asymmetry(per_own: Numbers, per_other: Numbers) -> Numbers:
    """The skewness of a difference of two means, over that of one unit. The arguments are 1 over the arms' sizes."""
    return np.abs(per_own**2 - per_other**2) / (per_own + per_other) ** 1.5


def _skewness(squares: Numbers, cubes: Numbers, count: Numbers) -> Numbers:
    return np.abs(cubes) * np.sqrt(count) / squares**1.5
