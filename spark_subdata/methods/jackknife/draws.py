"""Estimates from random draws: the paper's, or pooled."""

import functools
import itertools

import numpy as np

from ...engine.progress import purpose
from ...engine.subsamples import BatchShape, Subsampler
from ...estimation.plan import record_plan
from . import batches
from .checks import subsample_doubts
from .request import Found, Request
from .sizes import PILOT_SUBSAMPLES, check_draws, every_row_if_cheaper, in_batches, plan_draws, subsamples_for

# A pilot and the estimate draw from different streams of one seed.
_ESTIMATE_STREAM = 0
_PILOT_STREAM = 1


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
    """With a ``size`` or a number of ``subsamples`` it is the paper's estimator."""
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
