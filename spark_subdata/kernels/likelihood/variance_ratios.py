"""Whether each estimate's sandwich variance differs from its variance under the model, judged from some rows.

An estimate's error is a sum of loading * residual over rows, so the ratio of the two variances is a weighted mean
of the squared Pearson residuals, with the squared loadings as weights. Under the model that mean is 1.
The tests need only sums over rows. Leading axes of those are for a batch of fits.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# One outlier must not pass for a pattern, so one test cuts the squares here: three standard deviations.
SQUARE_CAP = 9.0
# A row of more leverage fits itself, and is no evidence either way.
MAX_LEVERAGE = 0.99
# A smaller skewness is taken for this, where the gamma distribution is as good as normal.
_MIN_SKEWNESS = 1e-3
# A few squares may lie close together by chance, so they are taken to vary at least as a normal's square does.
_NORMAL_SQUARE_VARIANCE = 2.0
_TILE_VALUES = 1 << 15
# Each line of ``evidence`` is multiplied by a row's weight to this power. Zero is for those that no term has a say in.
WEIGHT_POWERS = np.array([0, 0, 0, 0, 1, 1, 1, 2, 2, 2, 2, 2, 3])


class VarianceRatios(NamedTuple):
    """Each estimate's sandwich variance over the model's, and the one-sided p-values of its being above and below 1."""

    ratio: np.ndarray
    p_above: np.ndarray
    p_below: np.ndarray


def evidence(squares: np.ndarray, leverage: np.ndarray, copies: np.ndarray | float) -> np.ndarray:
    """A line for each of the ``WEIGHT_POWERS``. A residual that is the mean of independent ``copies`` varies less.

    The rows of a small level share their residuals, so each counts for 1 - leverage.
    """
    free = np.where(leverage <= MAX_LEVERAGE, 1 - leverage, 1.0)
    squares, copies = np.where(leverage <= MAX_LEVERAGE, squares / free, 1.0), copies * free
    lines = np.empty((len(WEIGHT_POWERS), len(squares)))
    capped = np.minimum(squares, SQUARE_CAP, out=lines[1])
    lines[0] = lines[4] = 1.0
    np.multiply(capped, capped, out=lines[2])
    np.multiply(lines[2], capped, out=lines[3])
    lines[5], lines[6] = squares, capped
    each = np.divide(1.0, copies, out=lines[7])
    np.multiply(each, squares, out=lines[8])
    np.multiply(lines[8], squares, out=lines[9])
    np.multiply(each, capped, out=lines[10])
    np.multiply(lines[10], capped, out=lines[11])
    np.multiply(each, each, out=lines[12])
    return lines


def ratio_sums(weights: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Sum the ``evidence`` for each estimate. ``weights`` is (rows, estimates), and holds the squared loadings."""
    sums = np.zeros((len(lines), weights.shape[1]))
    step = max(1, _TILE_VALUES // max(weights.shape[1], 1))
    for first in range(0, len(weights), step):
        tile = weights[first : first + step]
        squared = tile * tile
        for power, factors in enumerate([np.ones((len(tile), 1)), tile, squared, squared * tile]):
            sums[power == WEIGHT_POWERS] += lines[power == WEIGHT_POWERS, first : first + step] @ factors
    return sums


@np.errstate(all="ignore")
def variance_ratios(sums: np.ndarray, identically_distributed: bool) -> VarianceRatios:
    """Where the model has all residuals ``identically_distributed``, a test has more power, and sees both ways."""
    by_line = np.moveaxis(sums, -2, 0)
    mean, second, third = by_line[1:4] / by_line[0]
    ratio, capped_mean = by_line[5:7] / by_line[4]
    count, of_squares, of_fourths, of_capped, of_capped_squares = by_line[7:12] / by_line[4] ** 2

    def spread(of_values: np.ndarray, of_their_squares: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """The variance of a weighted mean, from the values' own scatter about it."""
        return np.maximum(of_their_squares - 2 * centre * of_values + centre**2 * count, 0.0)

    # The plain mean over its own standard error. Only many rows together can make this large.
    least_variance = _NORMAL_SQUARE_VARIANCE * ratio**2 * count
    p_plain = special.ndtr((1 - ratio) / np.sqrt(np.maximum(spread(of_squares, of_fourths, ratio), least_variance)))

    pooled_variance = (second - mean**2) * count
    if identically_distributed:
        z = (capped_mean - mean) / np.sqrt(pooled_variance)
        p_below = special.ndtr(z)
    else:  # Capping can only lower each row's mean of 1.
        z = (capped_mean - 1) / np.sqrt(np.maximum(pooled_variance, spread(of_capped, of_capped_squares, capped_mean)))
        p_below = np.ones(z.shape)
    third_moment = (third - 3 * mean * second + 2 * mean**3) * by_line[12] / by_line[4] ** 3
    p_above = 2 * np.fmin(p_plain, skewed_tail(z, third_moment / pooled_variance**1.5))
    return VarianceRatios(ratio, np.nan_to_num(p_above, nan=1.0), np.nan_to_num(p_below, nan=1.0))


def skewed_tail(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """The chance of exceeding z, under the standardised gamma distribution of this skewness."""
    shape = 4 / np.fmax(skewness, _MIN_SKEWNESS) ** 2
    return special.gammaincc(shape, np.maximum(shape + z * np.sqrt(shape), 0.0))
