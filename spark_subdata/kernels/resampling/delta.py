"""The jackknife's limit as the rows grow, the delta method, from the sums of one pass over them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .jackknife import Statistic
from .monomials import Basis, Monomial, MonomialSums

# The skewness and kurtosis of a statistic's influence need the products of its moments, so it must have few.
_MAX_SHAPED_MOMENTS = 9
# Derivatives are central differences, over a step of this many standard deviations of a row or of the mean.
_STEP_IN_ROWS = 1e-3
_STEP_IN_MEANS = 0.1
# A mix of moments with a smaller share of their variance is constant.
_NEGLIGIBLE_VARIANCE = 1e-12


class Influence(NamedTuple):
    """Each value's, as ``loadings`` on the basis's monomials of (row - centre)."""

    centre: np.ndarray
    loadings: np.ndarray

    @np.errstate(all="ignore")
    def of(self, basis: Basis, variables: np.ndarray) -> np.ndarray:
        """Each row's influence on each value, from a line of rows for each variable."""
        used = np.flatnonzero(self.loadings.any(axis=0))
        return self.loadings[:, used] @ basis.evaluate(variables - self.centre[:, None])[used]


class Linearized(NamedTuple):
    """The delta method's results, with an entry for each value."""

    plain: np.ndarray
    bias: np.ndarray
    cov: np.ndarray
    # The mean second, third and fourth powers of a row's influence. The last two are NaN where unknown.
    powers: np.ndarray
    influence: Influence


class DeltaMethod:
    def __init__(self, inputs: Sequence[str], statistics: Sequence[Statistic]) -> None:
        self._statistics = statistics
        self._variables = [Monomial.variable(i, len(inputs)) for i in range(len(inputs))]
        self._places = [[inputs.index(name) for name in statistic.inputs] for statistic in statistics]
        self._moments: list[list[Monomial]] = [
            statistic.moments([self._variables[i] for i in places])
            for statistic, places in zip(statistics, self._places)
        ]
        products = [
            a * b for moments in self._moments if len(moments) <= _MAX_SHAPED_MOMENTS for a in moments for b in moments
        ]
        self.basis = Basis([*itertools.chain(*self._moments), *products])

    @np.errstate(all="ignore")
    def linearize(self, sums: MonomialSums) -> Linearized:
        n = sums.rows
        mean = sums.centre + sums.products[0, [self.basis.place(each) for each in self._variables]] / n
        means = sums.about(self.basis, mean).products / n
        plain, bias, influences, powers = [], [], [], []
        for statistic, places, moments in zip(self._statistics, self._places, self._moments):
            at = [self.basis.place(moment) for moment in moments]
            centre = means[0, at]
            cov = means[np.ix_(at, at)] - np.outer(centre, centre)
            for value, gradient, curvature in expand(statistic, centre, cov, mean[places], n):
                plain.append(value)
                bias.append(curvature / (2 * (n - 1)) if n > 1 else np.nan)
                influence = np.zeros(len(self.basis))
                np.add.at(influence, at, gradient)
                influence[0] = -gradient @ centre
                influences.append(influence)
                powers.append(self._powers(means, influence, moments, gradient))
        # Only the moments' own block is read: the highest powers may have overflowed.
        used = np.flatnonzero(np.any(influences, axis=0))
        loadings = np.array(influences)[:, used]
        cov = loadings @ means[np.ix_(used, used)] @ loadings.T / np.float64(n - 1)
        return Linearized(
            np.array(plain), np.array(bias), cov, np.array(powers).T, Influence(mean, np.array(influences))
        )

    def _powers(
        self, means: np.ndarray, influence: np.ndarray, moments: list[Monomial], gradient: np.ndarray
    ) -> list[float]:
        if len(moments) > _MAX_SHAPED_MOMENTS:
            return [np.nan] * 3
        square = 2 * influence[0] * influence
        square[0] = influence[0] ** 2
        places = [self.basis.place(a * b) for a in moments for b in moments]
        np.add.at(square, places, np.outer(gradient, gradient).ravel())
        return [influence @ means @ influence, influence @ means @ square, square @ means @ square]


def expand(
    statistic: Statistic, centre: np.ndarray, cov: np.ndarray, shifts: np.ndarray, n: int
) -> Iterator[tuple[float, np.ndarray, float]]:
    """Each value, its gradient in the moments' means, and the trace of its Hessian times their covariance."""
    spread = np.sqrt(np.maximum(np.diag(cov), 0.0))
    inverse_spread = np.divide(1.0, spread, out=np.zeros(len(spread)), where=spread > 0)
    variances, axes = np.linalg.eigh(np.nan_to_num(cov * np.outer(inverse_spread, inverse_spread)))
    varies = variances > _NEGLIGIBLE_VARIANCE
    lengths = np.sqrt(variances[varies])
    axes = axes[:, varies]
    step = min(_STEP_IN_ROWS, _STEP_IN_MEANS / math.sqrt(n))
    moves = step * spread[:, None] * axes * lengths
    points = centre[:, None] + np.hstack([np.zeros((len(centre), 1)), moves, -moves])
    for values in statistic.value(np, list(points), list(shifts)):
        value = values[0]
        up, down = np.split(values[1:], 2)
        gradient = inverse_spread * (axes @ ((up - down) / (2 * step * lengths)))
        curvature = float((up + down - 2 * value).sum()) / step**2
        is_defined = np.isfinite(value) and np.isfinite(curvature)
        located = value + shifts[0] if statistic.located else value
        yield (located, gradient, curvature) if is_defined else (np.nan, np.zeros(len(centre)), np.nan)
