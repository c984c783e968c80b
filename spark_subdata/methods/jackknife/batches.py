"""The jackknife of a batch of subsamples, and the batches' combination."""

from dataclasses import dataclass

import numpy as np

from ...engine.gpu import Device
from ...engine.subsamples import Group
from ...kernels.jackknife import Jackknifed, Statistic, jackknife_batch
from ...results.fits.jackknife import GroupEstimates

# On a CPU, slices of this many values fit the cache and are faster.
_CACHED_VALUES = 32_768


@dataclass
class BatchResult:
    plain: np.ndarray
    debiased: np.ndarray
    products: np.ndarray
    device: str
    address: str | None


def run_batch(device: Device, samples: np.ndarray, inputs: list[str], statistics: list[Statistic]) -> BatchResult:
    """One transfer to the device and one back."""
    _, subsamples, size = samples.shape
    step = max(1, _CACHED_VALUES // size) if device.name == "cpu" else subsamples
    resident = device.upload(samples)
    slices = []
    for first in range(0, subsamples, step):
        found = jackknife_batch(device.xp, resident[:, first : min(first + step, subsamples), :], inputs, statistics)
        slices.append(Jackknifed(*map(device.download, found)))
    return BatchResult(
        plain=np.hstack([each.plain for each in slices]),
        debiased=np.hstack([each.debiased for each in slices]),
        products=np.sum([each.products for each in slices], axis=0),
        device=device.name,
        address=device.address,
    )


def combine_batches(group: Group, size: int, batches: list[BatchResult]) -> GroupEstimates:
    """The mean of the debiased values, with variance (1/K + n/N) times the mean sum of squared differences."""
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
