"""Whether each estimate's sandwich variance differs from its variance under the model, judged from some rows.

An estimate's error is a sum of loading * residual over rows, so the ratio of the two variances is a weighted mean
of the squared Pearson residuals, with the squared loadings as weights. Under the model that mean is 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# One outlier must not pass for a pattern, so one test cuts the squares here: three standard deviations.
_CAP = 9.0
# A smaller skewness is taken for this, where the gamma distribution is as good as normal.
_MIN_SKEWNESS = 1e-3
# A few squares may lie close together by chance, so they are taken to vary at least as a normal's square does.
_NORMAL_SQUARE_VARIANCE = 2.0
_TINY = 1e-300


class VarianceRatios(NamedTuple):
    """Each estimate's sandwich variance over the model's, and the one-sided p-values of its being above and below 1."""

    ratio: np.ndarray
    p_above: np.ndarray
    p_below: np.ndarray


@np.errstate(all="ignore")
def variance_ratios(
    squared_loadings: np.ndarray, squares: np.ndarray, copies: np.ndarray, identically_distributed: bool
) -> VarianceRatios:
    """``squared_loadings`` is (rows, estimates). A residual that is the mean of independent ``copies`` varies less.

    Where the model says that all residuals are ``identically_distributed``, a test has more power, and sees both ways.
    """
    weights = squared_loadings / np.maximum(squared_loadings.sum(axis=0), _TINY)
    squared_weights = weights * weights
    ratio = squares @ weights
    # The plain mean over its own standard error. Only many rows together can make this large.
    own_variance = _spread(squares, ratio, squared_weights, copies)
    least_variance = _NORMAL_SQUARE_VARIANCE * ratio**2 * ((1 / copies) @ squared_weights)
    p_plain = special.ndtr((1 - ratio) / np.sqrt(np.maximum(own_variance, least_variance)))

    capped = np.minimum(squares, _CAP)
    capped_mean = capped @ weights
    deviations = capped - capped.mean()
    pooled_variance = np.mean(deviations**2) * ((1 / copies) @ squared_weights)
    if identically_distributed:
        z = (capped_mean - capped.mean()) / np.sqrt(pooled_variance)
        p_below = special.ndtr(z)
    else:  # Capping can only lower each row's mean of 1.
        z = (capped_mean - 1) / np.sqrt(
            np.maximum(pooled_variance, _spread(capped, capped_mean, squared_weights, copies))
        )
        p_below = np.ones(len(z))
    third_moment = np.mean(deviations**3) * np.einsum("i,ij,ij->j", 1 / copies**2, squared_weights, weights)
    p_capped = _skewed_tail(z, third_moment / pooled_variance**1.5)
    p_above = 2 * np.fmin(p_plain, p_capped)
    return VarianceRatios(ratio, np.nan_to_num(p_above, nan=1.0), np.nan_to_num(p_below, nan=1.0))


def _spread(values: np.ndarray, means: np.ndarray, squared_weights: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """The variance of each weighted mean, from the values' own scatter about it."""
    second, first, count = np.array([values**2, values, np.ones(len(values))]) / copies @ squared_weights
    return np.maximum(second - 2 * means * first + means**2 * count, 0.0)


def _skewed_tail(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """The chance of exceeding z, under the standardised gamma distribution of this skewness."""
    shape = 4 / np.fmax(skewness, _MIN_SKEWNESS) ** 2
    return special.gammaincc(shape, np.maximum(shape + z * np.sqrt(shape), 0.0))
