"""``sd.jackknife``."""

import functools
import itertools
from collections.abc import Sequence

from ...design.formula import parse_numeric
from ...engine.checked_table import CheckedTable
from ...engine.progress import reported
from ...engine.subsamples import BatchShape, Subsampler
from ...errors import SubdataError, check_choice, check_integer, check_number
from ...kernels.jackknife import Statistic
from ...results.fits.jackknife import GroupEstimates, JackknifeResult
from ...sources.routes import Data, as_source
from ..common.facts import run_facts
from . import batches
from .checks import estimate_doubts, precision_doubts
from .sizes import PILOT_SUBSAMPLES, check_draws, in_batches, plan_draws, subsamples_for

# A pilot and the estimate draw from different streams of one seed.
_ESTIMATE_STREAM = 0
_PILOT_STREAM = 1


class _Estimator:
    """Draws and jackknifes as often as asked, and remembers the devices that did."""

    def __init__(self, data: Data, statistics: list[Statistic], by: str | None, missing: str, device: str) -> None:
        source = as_source(data)
        self._statistics = statistics
        self._inputs = list(dict.fromkeys(text for statistic in statistics for text in statistic.inputs))
        variables = [parse_numeric(text, source.schema, "A statistic's input") for text in self._inputs]
        self.table = CheckedTable(source, variables, by, missing)
        self.sampler = Subsampler(self.table, variables, by, device)
        self.names = [name for statistic in statistics for name in statistic.names]
        self.devices: set[str] = set()
        self.addresses: set[str] = set()

    @property
    def _draw_bytes(self) -> int:
        """The working memory for one drawn row: three copies of the inputs, and two of each value's differences."""
        scratch = max(statistic.arrays_needed for statistic in self._statistics)
        return 8 * (3 * len(self._inputs) + 2 * len(self.names) + scratch)

    def estimate(self, plans: list[BatchShape], seed: tuple[int, ...]) -> list[GroupEstimates]:
        check_draws(plans, self._draw_bytes, len(self.names))
        shapes = [in_batches(plan, self._draw_bytes) for plan in plans]
        job = functools.partial(batches.run_batch, inputs=self._inputs, statistics=self._statistics)
        by_group = self.sampler.run(shapes, job, self._draw_bytes, seed)
        for batch in itertools.chain(*by_group):
            self.devices.add(batch.device)
            if batch.address is not None:
                self.addresses.add(batch.address)
        return [
            batches.combine_batches(group, plan.size, results)
            for group, plan, results in zip(self.sampler.usable_groups(), plans, by_group)
        ]


@reported
def jackknife(
    data: Data,
    statistics: Statistic | Sequence[Statistic],
    *,
    size: int | None = None,
    subsamples: int | None = None,
    precision: float | None = None,
    by: str | None = None,
    device: str = "auto",
    seed: int = 0,
    missing: str = "drop",
) -> JackknifeResult:
    """Estimate smooth functions of means, with standard errors, from subsamples.

    The standard errors are for the population that the table was drawn from: they include both the
    subsampling and the table's own sampling error.

    Args:
        statistics: From ``sd.stats``. All use the same rows, those complete in every input.
        size: Rows per subsample, drawn uniformly with replacement. By default 2,000, or all if fewer.
        subsamples: How many. By default 100, or fewer where the table is too small to gain from them.
        precision: Instead of ``subsamples``: the largest standard error wanted. A pilot scan sets K.
        by: A column; each of its values gets its own subsamples and estimates.
        device: "cpu", "gpu", or "auto" for a GPU where the tasks have one. The rows drawn are the same.
    """
    chosen = [statistics] if isinstance(statistics, Statistic) else list(statistics)
    if not chosen or not all(isinstance(each, Statistic) for each in chosen):
        raise SubdataError("Give a list of statistics from sd.stats, such as [sd.stats.mean('x')].")
    check_choice("device", device, ("auto", "cpu", "gpu"))
    if precision is not None and subsamples is not None:
        raise SubdataError("precision= chooses the number of subsamples. Pass only one of the two.")
    precision = None if precision is None else check_number("precision", precision, 0)
    size = None if size is None else check_integer("size", size, 2)
    subsamples = None if subsamples is None else check_integer("subsamples", subsamples, 1)
    seed = check_integer("seed", seed, 0)
    estimator = _Estimator(data, chosen, by, missing, device)

    plans = [plan_draws(group.rows, size, subsamples) for group in estimator.sampler.groups]
    if precision is not None:
        pilots = estimator.estimate([BatchShape(PILOT_SUBSAMPLES, plan.size) for plan in plans], (seed, _PILOT_STREAM))
        plans = [BatchShape(subsamples_for(precision, pilot), pilot.size) for pilot in pilots]
    estimates = estimator.estimate(plans, (seed, _ESTIMATE_STREAM))

    table = estimator.table
    doubts = precision_doubts(estimates, precision)
    if table.tally.dropped and not table.is_tally_exact:
        doubts.append("The number of dropped rows is an estimate: row groups without a draw were not read.")
    return JackknifeResult(
        title="Subsampling with the jackknife",
        names=estimator.names,
        by=by,
        groups=estimates,
        device="+".join(sorted(estimator.devices)),
        gpu_addresses=sorted(estimator.addresses),
        **run_facts(table, doubts + estimate_doubts(estimator.names, estimates)),
    )
