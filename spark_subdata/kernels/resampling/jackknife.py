"""The jackknife of functions of means, for many subsamples at once, on NumPy or CuPy.

A leave-one-out mean is (sum - x_j) / (n - 1), so a subsample costs O(n). Only array API functions are
used, and nothing here leaves the device.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

# An array of ``xp``, the array library in use. NumPy's and CuPy's share no class.
Array = Any


@dataclass(frozen=True)
class Statistic:
    """A smooth function of means, with one or more named values.

    ``moments`` maps the inputs, less their subsample means, to the row-wise quantities to average.
    ``value(xp, means, shifts)`` gets those averages and the means that were taken off.
    """

    names: tuple[str, ...]
    inputs: tuple[str, ...]
    moments: Callable[[list[Array]], list[Array]]
    value: Callable[[ModuleType, list[Array], list[Array]], list[Array]]
    # The value is about the first input's mean, which is added last so that its size costs no digits.
    located: bool = False
    # The statistic is this quantile of its input. ``value`` is then the share of the rows up to some threshold.
    quantile: float | None = None
    # The means are over units, of each one's total, and not over rows.
    is_per_unit: bool = False
    # The name and the inputs of the function that made it, by which a saved result makes it again.
    call: tuple[str, ...] = ("custom",)

    @property
    def arrays_needed(self) -> int:
        """The rough number of batch-sized arrays that it holds at once: three per moment, and its results."""
        return 3 * len(self.moments([0.0] * len(self.inputs))) + 4


class Jackknifed(NamedTuple):
    """``plain`` and ``debiased`` are (values, subsamples), and NaN where undefined."""

    plain: Array
    debiased: Array
    # The products of the leave-one-out differences, summed over all rows of all subsamples.
    products: Array
    # For each value, the sums of those differences' third and fourth powers, if asked for.
    higher_powers: Array


@np.errstate(all="ignore")
def jackknife_batch(
    xp: ModuleType, samples: Array, inputs: Sequence[str], statistics: Sequence[Statistic], with_shape: bool = False
) -> Jackknifed:
    """``samples`` is (inputs, subsamples, n)."""
    n = samples.shape[2]
    centres = xp.mean(samples, axis=2, keepdims=True)
    deviations = samples - centres
    plain, debiased, differences = [], [], []
    for statistic in statistics:
        places = [inputs.index(name) for name in statistic.inputs]
        shifts = [centres[i, ...] for i in places]
        moments = statistic.moments([deviations[i, ...] for i in places])
        sums = [xp.sum(moment, axis=1, keepdims=True) for moment in moments]
        whole = statistic.value(xp, [total / n for total in sums], shifts)
        left_out = statistic.value(xp, [(total - moment) / (n - 1) for total, moment in zip(sums, moments)], shifts)
        for value, without_each in zip(whole, left_out):
            difference = without_each - value
            bias = (n - 1) * xp.mean(difference, axis=1, keepdims=True)
            defined = xp.isfinite(bias)
            value = xp.where(defined, value + shifts[0] if statistic.located else value, np.nan)
            plain.append(value[:, 0])
            debiased.append((value - bias)[:, 0])
            differences.append(xp.reshape(xp.where(defined, difference, 0.0), (-1,)))
    stacked = xp.stack(differences)
    higher_powers = xp.zeros_like(stacked[:, :2].T)
    if with_shape:
        squares = stacked * stacked
        higher_powers = xp.stack([xp.sum(squares * stacked, axis=1), xp.sum(squares * squares, axis=1)])
    return Jackknifed(xp.stack(plain), xp.stack(debiased), stacked @ stacked.T, higher_powers)


@np.errstate(all="ignore")
def pooled_values(xp: ModuleType, samples: Array, inputs: Sequence[str], statistics: Sequence[Statistic]) -> Array:
    """Each value on the rows of all subsamples together."""
    rows = xp.reshape(samples, (samples.shape[0], 1, -1))
    centres = xp.mean(rows, axis=2, keepdims=True)
    deviations = rows - centres
    values = []
    for statistic in statistics:
        places = [inputs.index(name) for name in statistic.inputs]
        shifts = [centres[i, ...] for i in places]
        moments = statistic.moments([deviations[i, ...] for i in places])
        for value in statistic.value(xp, [xp.mean(moment, axis=1, keepdims=True) for moment in moments], shifts):
            values.append((value + shifts[0] if statistic.located else value)[0, 0])
    return xp.stack(values)
