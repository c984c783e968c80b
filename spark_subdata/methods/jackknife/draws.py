"""How many subsamples to draw and of what size, and drawing them."""

import functools
import itertools
import math

import numpy as np

from ...engine.progress import purpose
from ...engine.subsamples import JACKKNIFE_BATCH_BYTES, BatchShape, Subsampler
from ...errors import SubdataError
from ...estimation.plan import record_plan
from ...results.fits.jackknife import GroupEstimates
from . import batches
from .checks import subsample_doubts
from .request import Found, Request

_DEFAULT_SIZE = 2_000
_DEFAULT_SUBSAMPLES = 100
PILOT_SUBSAMPLES = 25
# With this many draws per row of the table, the standard error is within 2.5% of that of all rows.
_AMPLE_DRAWS = 20
# Allows for the pilot's own error.
_PILOT_MARGIN = 1.15
_MAX_SUBSAMPLE_BYTES = 1 << 30
_MAX_DRAWS = 2_000_000_000
_MAX_VALUES = 20_000_000

# A pilot and the estimate draw from different streams of one seed.
_ESTIMATE_STREAM = 0
_PILOT_STREAM = 1


def plan_draws(rows: int, size: int | None, subsamples: int | None) -> BatchShape:
    """A group's n and K: as given, or else by default for this many rows."""
    size = size or max(2, min(_DEFAULT_SIZE, rows))
    ample = math.ceil(_AMPLE_DRAWS * rows / size)
    return BatchShape(subsamples or min(_DEFAULT_SUBSAMPLES, ample), size)


def every_row_if_cheaper(plan: BatchShape, rows: int, draw_bytes: int) -> BatchShape:
    """A group with no more rows than would be drawn takes each of them once, if they fit in a batch."""
    if rows <= plan.draws and rows * draw_bytes <= JACKKNIFE_BATCH_BYTES:
        return BatchShape(1, rows, is_every_row=True)
    return plan


def subsamples_for(precision: float, pilot: GroupEstimates) -> int:
    """The K that gives this standard error or, if the table is too small for it, that comes close to its best."""
    # A variance is that of one subsample times (1/K + n/N).
    sampled_share = pilot.size / pilot.rows
    defined = np.maximum(np.isfinite(pilot.values).sum(axis=1), 1) if pilot.shape is None else PILOT_SUBSAMPLES
    one_variance = _PILOT_MARGIN * np.nan_to_num(np.diag(pilot.cov) / (1 / defined + sampled_share)).max()
    room = precision**2 / one_variance - sampled_share if one_variance > 0 else 1.0
    return max(PILOT_SUBSAMPLES, math.ceil(1 / max(room, sampled_share / _AMPLE_DRAWS)))


def check_draws(plans: list[BatchShape], draw_bytes: int, values: int) -> None:
    """Refuse more than memory and the driver can take. Each subsample gives this many ``values``."""
    if max(plan.size for plan in plans) * draw_bytes > _MAX_SUBSAMPLE_BYTES:
        limit = _MAX_SUBSAMPLE_BYTES // draw_bytes
        raise SubdataError(f"size is above the limit of {limit:,} for these statistics. Raise subsamples instead.")
    draws = sum(plan.draws for plan in plans)
    subsamples = sum(plan.subsamples for plan in plans)
    if draws > _MAX_DRAWS or subsamples * values > _MAX_VALUES:
        raise SubdataError(
            f"{subsamples:,} subsamples with {draws:,} rows in all are above the limits of {_MAX_DRAWS:,} rows and "
            f"{_MAX_VALUES // values:,} subsamples. Ask for fewer, or for less precision."
        )


def in_batches(plan: BatchShape, draw_bytes: int) -> list[BatchShape]:
    """A group's subsamples in even batches that each fit in memory, the larger first."""
    per_batch = max(1, JACKKNIFE_BATCH_BYTES // (plan.size * draw_bytes))
    batches = math.ceil(plan.subsamples / per_batch)
    smaller, larger_batches = divmod(plan.subsamples, batches)
    return [plan._replace(subsamples=smaller + (i < larger_batches)) for i in range(batches)]


class _Drawer:
    """Draws and jackknifes as often as asked."""

    def __init__(self, request: Request, device: str, pools: bool) -> None:
        self._request = request
        self._pools = pools
        self.sampler = Subsampler(request.table, request.variables, request.by, device)
        # The working memory for one drawn row: three copies of the inputs, and two of each value's differences.
        scratch = max(statistic.arrays_needed for statistic in request.statistics)
        self.draw_bytes = 8 * (3 * len(request.inputs) + 2 * len(request.names) + scratch)

    @purpose("draw the subsamples, and jackknife them")
    def estimate(self, plans: list[BatchShape], seed: tuple[int, ...]) -> Found:
        request = self._request
        check_draws(plans, self.draw_bytes, len(request.names))
        shapes = [in_batches(plan, self.draw_bytes) for plan in plans]
        job = functools.partial(
            batches.run_batch, inputs=request.inputs, statistics=request.statistics, pools=self._pools
        )
        by_group = self.sampler.run(shapes, job, self.draw_bytes, seed)
        groups = self.sampler.usable_groups()
        doubts = []
        if self._pools:
            estimates = list(map(batches.pool_draws, groups, by_group, [plan.is_every_row for plan in plans]))
        else:
            estimates = list(map(batches.average_subsamples, groups, by_group))
            pooled = [np.mean([batch.pooled_plain for batch in results], axis=0) for results in by_group]
            doubts = subsample_doubts(request.names, estimates, pooled)
        results = list(itertools.chain(*by_group))
        return Found(
            estimates,
            is_binary=np.all([batch.is_binary for batch in results], axis=0),
            doubts=doubts,
            devices={batch.device for batch in results},
            gpu_addresses={batch.address for batch in results if batch.address is not None},
        )


def estimate_from_draws(
    request: Request, size: int | None, subsamples: int | None, precision: float | None, device: str, seed: int
) -> Found:
    """Estimate from random draws. With a ``size`` or a number of ``subsamples``, it is the paper's estimator."""
    pools = size is None and subsamples is None
    record_plan("The drawn rows are jackknifed together." if pools else "Each subsample is jackknifed alone.")
    drawer = _Drawer(request, device, pools)
    groups = drawer.sampler.groups
    plans = [plan_draws(group.rows, size, subsamples) for group in groups]
    if precision is not None:
        pilots = drawer.estimate([BatchShape(PILOT_SUBSAMPLES, plan.size) for plan in plans], (seed, _PILOT_STREAM))
        plans = [BatchShape(subsamples_for(precision, pilot), pilot.size) for pilot in pilots.groups]
    if pools:
        plans = [every_row_if_cheaper(plan, group.rows, drawer.draw_bytes) for plan, group in zip(plans, groups)]
    return drawer.estimate(plans, (seed, _ESTIMATE_STREAM))
