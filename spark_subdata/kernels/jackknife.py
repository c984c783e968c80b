"""The jackknife of functions of means, for many subsamples at once, on NumPy or CuPy.

A leave-one-out mean is (sum - x_j) / (n - 1), so a subsample costs O(n). Only array API functions are
used, and nothing here leaves the device.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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
    value: Callable[[Any, list[Array], list[Array]], list[Array]]
    # The value is about the first input's mean, which is added last so that its size costs no digits.
    located: bool = False

    @property
    def arrays_needed(self) -> int:
        """Roughly how many arrays of a batch's size it holds at once."""
        return 3 * len(self.moments([0.0] * len(self.inputs))) + 4


def jackknife_batch(
    xp: Any, samples: Array, inputs: Sequence[str], statistics: Sequence[Statistic]
) -> tuple[Array, Array, Array]:
    """``samples`` is (inputs, subsamples, n). Returns the plain and the debiased values, each (values,
    subsamples) and NaN where undefined, and the summed products of the leave-one-out differences."""
    n = samples.shape[2]
    centres = xp.mean(samples, axis=2, keepdims=True)
    deviations = samples - centres
    plain, debiased, differences = [], [], []
    with np.errstate(all="ignore"):
        for statistic in statistics:
            at = [inputs.index(name) for name in statistic.inputs]
            shifts, moments = [centres[i, ...] for i in at], statistic.moments([deviations[i, ...] for i in at])
            sums = [xp.sum(moment, axis=1, keepdims=True) for moment in moments]
            whole = statistic.value(xp, [total / n for total in sums], shifts)
            without = statistic.value(xp, [(total - moment) / (n - 1) for total, moment in zip(sums, moments)], shifts)
            for value, others in zip(whole, without):
                difference = others - value
                bias = (n - 1) * xp.mean(difference, axis=1, keepdims=True)
                defined = xp.isfinite(bias)
                value = xp.where(defined, value + shifts[0] if statistic.located else value, np.nan)
                plain.append(value[:, 0])
                debiased.append((value - bias)[:, 0])
                differences.append(xp.reshape(xp.where(defined, difference, 0.0), (-1,)))
    stacked = xp.stack(differences)
    return xp.stack(plain), xp.stack(debiased), stacked @ stacked.T
