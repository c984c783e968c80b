"""Whether each estimate's variance, clustered by some units, exceeds that of independent rows.

A row's *influence* on an estimate is its loading times its residual. Clustering adds the products of the influences
of each unit's pairs of rows. Leading axes of the sums are for a batch of fits.
"""

import numpy as np

from ..jit import contiguous
from ..keys.by_code import add_by_code
from .variance_ratios import VarianceRatios, skewed_tail


def add_unit_sums(
    sums: np.ndarray, units: np.ndarray, influences: np.ndarray, leverage: np.ndarray, copies: np.ndarray
) -> None:
    """``sums`` is (units, 4, estimates). ``influences`` is (rows, estimates), for one of a row's copies."""
    squares = influences * influences
    lines = np.hstack([influences, squares, squares / (1 - leverage)[:, None], squares * squares])
    add_by_code(sums.reshape(len(sums), -1), units, contiguous(lines), contiguous(copies))


@np.errstate(all="ignore")
def unit_ratios(sums: np.ndarray, share: float = 1.0) -> VarianceRatios:
    """Each clustered variance over that of independent rows, from sums over this ``share`` of each unit's rows."""
    totals, squares, unbiased_squares, fourth_powers = np.moveaxis(sums, -2, 0)
    # The fit moves some of the rows' own variance into their pairs.
    excess = (totals**2 - squares - share * (unbiased_squares - squares)).sum(axis=-2)
    # With independent rows, a unit's pairs add up to about this multiple of a centred chi-squared.
    sizes = np.sqrt(np.maximum(squares**2 - fourth_powers, 0.0))
    variance, third_moment = 2 * (sizes**2).sum(axis=-2), 8 * (sizes**3).sum(axis=-2)
    p_above = skewed_tail(excess / np.sqrt(variance), third_moment / variance**1.5)
    ratio = 1 + excess / share / unbiased_squares.sum(axis=-2)
    return VarianceRatios(ratio, np.nan_to_num(p_above, nan=1.0), np.ones(ratio.shape))
