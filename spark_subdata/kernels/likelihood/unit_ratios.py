"""Whether each estimate's variance, clustered by some units, exceeds that of independent rows.

A row's *influence* on an estimate is its loading times its residual. Clustering adds the products of the influences
of each unit's pairs of rows. Leading axes of the sums are for a batch of fits.
"""

import numpy as np

from ..jit import contiguous
from ..keys.by_code import add_by_code, reciprocal
from .variance_ratios import VarianceRatios, skewed_tail

# What is summed for each unit and estimate.
UNIT_SUMS = 6


def add_unit_sums(
    sums: np.ndarray,
    units: np.ndarray,
    loadings: np.ndarray,
    residuals: np.ndarray,
    leverage: np.ndarray,
    copies: np.ndarray,
) -> None:
    """``sums`` is (units, ``UNIT_SUMS``, estimates), and ``loadings`` is (rows, estimates) for each copy of a row."""
    lines = np.empty((len(units), *sums.shape[1:]))
    influences = np.multiply(loadings, residuals[:, None], out=lines[:, 0])
    squares = np.square(influences, out=lines[:, 1])
    np.divide(squares, (1 - leverage)[:, None], out=lines[:, 2])
    np.square(squares, out=lines[:, 3])
    lines[:, 4], lines[:, 5] = residuals[:, None] ** 2, 1.0
    add_by_code(sums.reshape(len(sums), -1), units, lines.reshape(len(lines), -1), contiguous(copies))


@np.errstate(all="ignore")
def unit_ratios(sums: np.ndarray, share: float = 1.0) -> VarianceRatios:
    """Each clustered variance over that of independent rows, from sums over this ``share`` of each unit's rows.

    A few noisy units can hide a correlation that all have. So a second test scales each unit's residuals to one size.
    """
    totals, squares, unbiased_squares, fourth_powers, residual_squares, rows = np.moveaxis(sums, -2, 0)
    # The fit moves some of the rows' own variance into their pairs.
    excess = totals**2 - squares - share * (unbiased_squares - squares)
    # With independent rows, a unit's pairs add up to about this multiple of a centred chi-squared.
    sizes = np.sqrt(np.maximum(squares**2 - fourth_powers, 0.0))
    ratios, p_values = [], []
    for scales in (1.0, rows * reciprocal(residual_squares)):
        total = (scales * excess).sum(axis=-2)
        variance, third_moment = 2 * ((scales * sizes) ** 2).sum(axis=-2), 8 * ((scales * sizes) ** 3).sum(axis=-2)
        p_values.append(np.nan_to_num(skewed_tail(total / np.sqrt(variance), third_moment / variance**1.5), nan=1.0))
        ratios.append(1 + total / share / (scales * unbiased_squares).sum(axis=-2))
    ratio = np.where(p_values[0] <= p_values[1], *ratios)
    # Where the rows are independent the two tests all but agree, so the better of them needs no allowance.
    return VarianceRatios(ratio, np.minimum(*p_values), np.ones(ratio.shape))
