"""The jackknife of a batch of subsamples, and the batches' combination.

The paper jackknifes each subsample and averages. That keeps a bias where the rows that move a statistic most are
rarer than one a subsample, so by default a batch's draws are also jackknifed as one sample: *pooled*.
"""

from dataclasses import dataclass

import numpy as np

from ...engine.gpu import Device
from ...engine.subsamples import Group
from ...kernels.resampling.jackknife import Jackknifed, Statistic, jackknife_batch, pooled_values
from ...results.error_shape import ErrorShape
from ...results.fits.jackknife import GroupEstimates
from .request import are_binary

# On a CPU, slices of this many values fit the cache and are faster.
_CACHED_VALUES = 32_768


@dataclass
class BatchResult:
    size: int
    plain: np.ndarray
    debiased: np.ndarray
    products: np.ndarray
    pooled_plain: np.ndarray
    pooled: Jackknifed | None
    is_binary: np.ndarray
    device: str
    address: str | None

    @property
    def draws(self) -> int:
        return self.size * self.plain.shape[1]


def run_batch(
    device: Device, samples: np.ndarray, inputs: list[str], statistics: list[Statistic], pools: bool = False
) -> BatchResult:
    """One transfer to the device, and only sums back."""
    xp = device.xp
    variables, subsamples, size = samples.shape
    step = max(1, _CACHED_VALUES // size) if device.name == "cpu" else subsamples
    resident = device.upload(samples)
    slices = []
    for first in range(0, subsamples, step):
        part = resident[:, first : min(first + step, subsamples), :]
        found = jackknife_batch(xp, part, inputs, statistics, with_shape=pools and subsamples == 1)
        slices.append(Jackknifed(*map(device.download, found)))
    pooled = slices[0] if pools else None
    if pools and subsamples > 1:
        found = jackknife_batch(xp, xp.reshape(resident, (variables, 1, -1)), inputs, statistics, with_shape=True)
        pooled = Jackknifed(*map(device.download, found))
    return BatchResult(
        size=size,
        plain=np.hstack([each.plain for each in slices]),
        debiased=np.hstack([each.debiased for each in slices]),
        products=np.sum([each.products for each in slices], axis=0),
        pooled_plain=pooled.plain[:, 0] if pooled else device.download(pooled_values(xp, resident, inputs, statistics)),
        pooled=pooled,
        is_binary=are_binary(samples) if pools else np.zeros(variables, bool),
        device=device.name,
        address=device.address,
    )


def average_subsamples(group: Group, batches: list[BatchResult]) -> GroupEstimates:
    """The mean of the debiased values, with variance (1/K + n/N) times the mean sum of squared differences."""
    size = batches[0].size
    plain = np.hstack([batch.plain for batch in batches])
    debiased = np.hstack([batch.debiased for batch in batches])
    defined = np.isfinite(debiased).sum(axis=1).astype(float)
    defined[(defined == 0) | (group.rows <= 1)] = np.nan
    factors = np.sqrt((1 / defined + size / group.rows) / defined)
    return GroupEstimates(
        label=group.label,
        rows=group.rows,
        size=size,
        estimate=np.nansum(debiased, axis=1) / defined,
        plain=np.nansum(plain, axis=1) / defined,
        cov=np.sum([batch.products for batch in batches], axis=0) * np.outer(factors, factors),
        values=debiased,
    )


@np.errstate(all="ignore")
def pool_draws(group: Group, batches: list[BatchResult], is_every_row: bool) -> GroupEstimates:
    """The pooled jackknife. Its variance is that of a row's influence times (1/draws + 1/N), or 1/N for every row."""
    pooled = [batch.pooled for batch in batches if batch.pooled]
    draws = np.array([batch.draws for batch in batches], float)
    seen = draws.sum()
    worth = seen if is_every_row else 1 / (1 / seen + 1 / group.rows)
    estimate = np.hstack([each.debiased for each in pooled]) @ draws / seen
    unknown = np.where(np.isnan(estimate) | (group.rows <= 1), np.nan, 1.0)
    # A row's influence is -(draws - 1) times the difference that leaving it out makes.
    influence_cov = sum((m - 1) ** 2 * each.products for m, each in zip(draws, pooled)) / seen
    third = -sum((m - 1) ** 3 * each.higher_powers[0] for m, each in zip(draws, pooled)) / seen
    fourth = sum((m - 1) ** 4 * each.higher_powers[1] for m, each in zip(draws, pooled)) / seen
    return GroupEstimates(
        label=group.label,
        rows=group.rows,
        size=batches[0].size,
        estimate=estimate * unknown,
        plain=np.hstack([each.plain for each in pooled]) @ draws / seen * unknown,
        cov=influence_cov * seen / (seen - 1) / worth * np.outer(unknown, unknown),
        values=np.hstack([batch.debiased for batch in batches]),
        shape=ErrorShape.of(np.array([np.diag(influence_cov), third, fourth]), min(seen, group.rows), worth),
    )
