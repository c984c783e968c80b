"""``sd.jackknife``."""

from collections.abc import Sequence

from ...doubts import Doubt, DroppedRowsWarning
from ...engine.progress import reported
from ...errors import SubdataError, check_choice, check_integer, check_number
from ...estimation.facts import run_facts
from ...kernels.resampling.jackknife import Statistic
from ...results.fits.jackknife import JackknifeResult
from ...sources.routes import Data
from .checks import (
    pooled_doubts,
    precision_doubts,
    quantile_doubts,
    small_group_doubts,
    treat_shares_exactly,
    withhold_zero_errors,
)
from .draws import estimate_from_draws
from .every_row import estimate_from_every_row
from .request import Found, Request


@reported
def jackknife(
    data: Data,
    statistics: Statistic | Sequence[Statistic],
    *,
    size: int | None = None,
    subsamples: int | str | None = None,
    precision: float | None = None,
    by: str | Sequence[str] | None = None,
    cluster: str | Sequence[str] | None = None,
    device: str = "auto",
    seed: int = 0,
    missing: str = "drop",
) -> JackknifeResult:
    """Estimate statistics with their standard errors, by subsampling and the jackknife (Wu, Zhu and Wang).

    By default 200,000 rows are drawn and jackknifed together, or every row if there are fewer. With ``size`` or a
    number of ``subsamples``, each subsample is jackknifed alone, as in the paper. Quantiles are exact, and use every
    row. The standard errors are for the population behind the table, so they include both the subsampling and the
    table's own sampling error.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        statistics: One or more from ``sd.stats``. All use the same rows, those that are complete in every input.
        size: The rows of a subsample, which are drawn uniformly with replacement. By default there are 2,000, or all if
            fewer.
        subsamples: Their number, which is 100 by default, or fewer on a small table. ``"all"`` uses every row, in one
            pass.
        precision: The largest standard error that you want, in place of ``subsamples``. A pilot scan then sets their
            number.
        by: One or more columns. Each combination of their values gets its own estimates.
        cluster: One or two columns. Rows that share a value may be related in any way. Every row is then used.
        device: ``"cpu"``, ``"gpu"``, or ``"auto"`` for a GPU where the tasks have one. The rows drawn are the same.
        seed: The seed of all random choices.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        The estimates, with a row for each group and statistic.

    Examples:
        >>> result = sd.jackknife(sd.datasets.flights(), sd.stats.std("arr_delay"), by="origin")
        >>> result.table[["estimate", "std_error"]]
                               estimate  std_error
        group term
        EWR   std(arr_delay)  45.530350   0.325958
        JFK   std(arr_delay)  44.279531   0.429498
        LGA   std(arr_delay)  43.863915   0.379517
    """
    chosen = [statistics] if isinstance(statistics, Statistic) else list(statistics)
    if not chosen or not all(isinstance(each, Statistic) for each in chosen):
        raise SubdataError("Give a list of statistics from sd.stats, such as [sd.stats.mean('x')].")
    check_choice("device", device, ("auto", "cpu", "gpu"))
    if precision is not None and subsamples is not None:
        raise SubdataError("precision= chooses the number of subsamples. Pass only one of the two.")
    precision = None if precision is None else check_number("precision", precision, 0)
    size = None if size is None else check_integer("size", size, 2)
    seed = check_integer("seed", seed, 0)
    if any(each.is_per_unit for each in chosen):
        raise SubdataError("per_unit is for sd.experiment, which has unit=. Here, first sum the rows of each unit.")
    if cluster is not None or any(each.quantile is not None for each in chosen):
        if size or precision or not isinstance(subsamples, str | None):
            cause = "A quantile" if cluster is None else "cluster="
            raise SubdataError(f"{cause} uses every row. Leave out size=, precision= and any number of subsamples=.")
        subsamples = subsamples or "all"
    if isinstance(subsamples, str):
        _check_every_row(subsamples, size, device)
        request = Request(data, chosen, by, missing, cluster)
        found = estimate_from_every_row(request)
    else:
        subsamples = None if subsamples is None else check_integer("subsamples", subsamples, 1)
        request = Request(data, chosen, by, missing)
        found = estimate_from_draws(request, size, subsamples, precision, device, seed)
    return jackknife_result(request, found, precision)


def jackknife_result(request: Request, found: Found, precision: float | None = None) -> JackknifeResult:
    treat_shares_exactly(request, found)
    table = request.table
    doubts = precision_doubts(found.groups, precision)
    if table.tally.dropped and not table.is_tally_exact:
        doubts.append(
            Doubt(
                DroppedRowsWarning,
                "The number of dropped rows is an estimate: row groups without a draw were not read.",
            )
        )
    doubts += [*found.doubts, *small_group_doubts(found.groups), *pooled_doubts(request.names, found.groups)]
    doubts += withhold_zero_errors(request.names, found.groups) + quantile_doubts(request.names, found.groups)
    return JackknifeResult(
        title="Subsampling with the jackknife",
        names=request.names,
        by=list(request.by) if len(request.by) > 1 else next(iter(request.by), None),
        between_groups=found.between_groups,
        groups=found.groups,
        cluster_columns=list(table.inputs.keys),
        device="+".join(sorted(found.devices)),
        gpu_addresses=sorted(found.gpu_addresses),
        _history=found.history,
        **run_facts(table, doubts),
    )


def _check_every_row(subsamples: str, size: int | None, device: str) -> None:
    if subsamples != "all":
        raise SubdataError(f"subsamples must be a whole number or 'all', not {subsamples!r}.")
    if size is not None:
        raise SubdataError("subsamples='all' uses every row, so it takes no size=. Pass only one of the two.")
    if device == "gpu":
        raise SubdataError("subsamples='all' sums the rows where they are read, on the CPU. Pass device='auto'.")
