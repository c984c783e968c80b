"""The negative binomial's log-likelihood as a function of its dispersion a, where the variance is mean + a mean^2.

Up to a constant it is S(y) + y log(mean) - (y + 1/a) log(1 + a mean), with S(y) the sum of log(1 + j a) over j < y.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# Up to this count S is summed. Its closed form in gamma functions loses its digits where a y is small.
_MAX_SUMMED_COUNT = 1 << 16


class InDispersion(NamedTuple):
    """Each row's log-likelihood, and its derivatives in log(a)."""

    log_likelihood: np.ndarray
    score: np.ndarray
    observed: np.ndarray  # The information.
    with_mean: np.ndarray  # The information across log(a) and the mean.


def _rising_sums(y: np.ndarray, a: float) -> np.ndarray:
    """A line of S(y) - log(y!), and one for each of its first two derivatives in log(a)."""
    counts = np.minimum(y, _MAX_SUMMED_COUNT).astype(np.int64)
    j = np.arange(counts.max(initial=0))
    shares = j * a / (1 + j * a)
    steps = [np.log1p(j * a) - np.log1p(j), shares, shares * (1 - shares)]
    sums = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0))).take(counts, axis=1)
    is_large = y > _MAX_SUMMED_COUNT
    large, size = y[is_large], 1 / a
    first = size * (special.digamma(large + size) - special.digamma(size))
    second = size**2 * (special.polygamma(1, size) - special.polygamma(1, large + size))
    value = large * np.log(a) - special.betaln(large, size) - np.log(large)
    sums[:, is_large] = value, large - first, first - second
    return sums


@np.errstate(all="ignore")
def in_dispersion(y: np.ndarray, mean: np.ndarray, a: float) -> InDispersion:
    """``y`` holds whole numbers."""
    value, slope, curvature = _rising_sums(y, a)
    log_growth = np.log1p(a * mean)
    share = a * mean / (1 + a * mean)
    remainder = (log_growth - share) / a
    return InDispersion(
        log_likelihood=value + special.xlogy(y, mean) - (y + 1 / a) * log_growth,
        score=slope + remainder - y * share,
        observed=remainder - share**2 / a + y * share * (1 - share) - curvature,
        with_mean=a * (y - mean) * (1 - share) ** 2,
    )
