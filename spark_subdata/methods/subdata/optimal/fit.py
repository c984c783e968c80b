"""``sd.subsample``."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....design.encoding.rows import Chunk
from ....doubts import Doubt, SmallSampleWarning
from ....engine.dataset import Dataset
from ....engine.progress import reported
from ....errors import SubdataError, check_integer
from ....estimation.checks import USE_GLM, Evidence, run_checks
from ....estimation.facts import fit_facts
from ....estimation.model import check_dense_width, parse_model
from ....estimation.plan import record_plan
from ....kernels.families.catalogue import make_family
from ....results.fits.subdata import SubsampleFit, WholeRows
from ....sources.routes import Data, as_source
from ..least_squares import require_residual_df
from ..plan import affordable_k
from ..request import SelectionRequest
from ..selected_rows import RowSeeds, SelectedRows, weight_doubts, when_needed, whole_rows
from .draw import Subsample, draw_subsample, fit_subsample
from .pilot import PilotPlan, draw_pilot

_PILOT_SHARE = 0.2
_MIN_PILOT = 2
_MIN_ROWS_PER_TERM = 10


@reported
def subsample(
    data: Data,
    formula: str,
    *,
    family: str = "gaussian",
    k: int = 5000,
    link: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    cluster: str | Sequence[str] | None = None,
    key: str | Sequence[str] | None = None,
    pilot_size: int | None = None,
    power: float | None = None,
    dispersion: float | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> SubsampleFit:
    """Fit a generalised linear model on k rows that are drawn by how much each would add to the fit.

    It takes two passes. It aims at the fit on all rows, and its errors hold whether or not the model does.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        formula: The model in R's syntax, such as ``"y ~ x + log(z) + group"``.
        family: One of the families of ``sd.glm``.
        k: The rows in all, those of the pilot included.
        link: By default it is R's: identity for the Gaussian, logit for the binomial, inverse for the gamma, and else
            log.
        weights: A column of precision weights. For a binomial share, it is the number of trials.
        offset: A column or expression, such as ``"log(exposure)"``, that is added to the linear predictor.
        cluster: A column whose rows may be related in any way. Rows are still drawn one by one.
        key: Columns that identify a row. With them the draw is the same on any partitioning.
        pilot_size: The rows of the first draw, which are a fifth of k by default. Rare levels add rows to it.
        power: The Tweedie family's variance is the mean to this power, which is 1.5 by default.
        dispersion: The negative binomial's variance is ``mean + dispersion * mean^2``. That family needs it here.
        seed: The seed of all random choices.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        The fit, with the rows and their weights in ``subdata``.

    Examples:
        >>> flights = sd.datasets.flights()
        >>> fit = sd.subsample(flights, "I(arr_delay > 180) ~ hour", family="binomial", k=2000, key="id")
        >>> fit.table[["estimate", "std_error"]]
                   estimate  std_error
        term
        Intercept -6.071679   0.138772
        hour       0.108160   0.009001
    """
    distribution = make_family(family, link, power, dispersion)
    source = as_source(data)
    request = SelectionRequest.of(source.schema, k=k, key=key, seed=seed)
    seeds = request.seeds
    by_default = max(round(_PILOT_SHARE * request.k), _MIN_PILOT)
    size = by_default if pilot_size is None else check_integer("pilot_size", pilot_size, _MIN_PILOT)
    if size >= request.k:
        raise SubdataError(f"A pilot of {size:,} rows leaves nothing of k={k:,}. Raise k, or lower pilot_size.")
    model = parse_model(
        source,
        formula,
        distribution,
        weights=weights,
        offset=offset,
        by=None,
        missing=missing,
        cluster=cluster,
        groups=seeds.key,
        splits=True,
    )
    dataset = replace(model, groups=()).dataset(carry=seeds.key).expecting(scans=2)
    pilot = draw_pilot(dataset, PilotPlan(distribution, size, seeds))
    design = dataset.design
    check_dense_width(design.width)
    require_residual_df(request.k, design.width + design.intercept)
    drawn = draw_subsample(dataset, pilot, distribution, affordable_k(dataset, request.k, design.width), seeds)
    fit = fit_subsample(drawn, distribution, design.intercept, model.cluster)

    record_plan(f"The driver fits {len(drawn.selected):,} drawn rows, each weighted by its inverse probability.")
    found = (design, fit.of_population, None, fit.optimum.ending, fit.clusters)
    doubts = run_checks(Evidence(*found, where=" in the subdata", few_clusters_remedy=USE_GLM))
    doubts += weight_doubts(source)
    if request.k < min(_MIN_ROWS_PER_TERM * design.width, dataset.tally.rows):
        doubts.append(
            Doubt(
                SmallSampleWarning,
                f"k={k:,} is under {_MIN_ROWS_PER_TERM} rows for each of {design.width:,} terms, so the estimates may "
                "be biased and the intervals too short. Raise k.",
            )
        )
    return SubsampleFit(
        title="Generalised linear model on an optimal subsample",
        formula=formula,
        family=distribution,
        estimates=fit.of_population,
        draw_estimates=fit.of_all_rows,
        cluster_columns=list(model.cluster),
        cluster_counts=fit.clusters.counts if fit.clusters else [],
        k=len(drawn.selected),
        pilot_size=drawn.pilot_size,
        uniform_rows=fit.uniform_rows,
        converged=fit.optimum.ending.converged,
        _fetch_rows=when_needed(source, functools.partial(_whole_rows, dataset, drawn, seeds)),
        **fit_facts(dataset, doubts),
    )


class _Finder:
    """The rows with these identities."""

    def __init__(self, seeds: RowSeeds, wanted: np.ndarray) -> None:
        self._seeds = seeds
        self._wanted = wanted
        self.pieces: list[SelectedRows] = []

    def add(self, chunk: Chunk) -> None:
        identity = self._seeds.identity(chunk)
        is_wanted = self._wanted.take(np.searchsorted(self._wanted, identity), mode="clip") == identity
        if is_wanted.any():
            self.pieces.append(SelectedRows.of(chunk, identity, np.flatnonzero(is_wanted)))

    def merge(self, other: _Finder) -> None:
        self.pieces += other.pieces


def _whole_rows(dataset: Dataset, drawn: Subsample, seeds: RowSeeds) -> WholeRows:
    def read_again() -> SelectedRows | None:
        carry = [*dataset.source.carried_columns, *seeds.key]
        pieces = dataset.scan(functools.partial(_Finder, seeds, drawn.selected.identity), 0, carry).pieces
        found = SelectedRows.stack(pieces) if pieces else None
        return found.take(np.argsort(found.identity)) if found else None

    weights = drawn.selected.rows.prior_weights / drawn.probabilities
    return whole_rows(dataset.source, drawn.selected, read_again, lambda _: weights)
