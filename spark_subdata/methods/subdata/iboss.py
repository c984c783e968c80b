"""``sd.iboss``: least squares on subdata."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...design.encoding.rows import Chunk, Rows
from ...design.syntax.formula import parse_columns, parse_formula
from ...engine.constants import with_constants
from ...engine.dataset import Dataset
from ...engine.progress import purpose, reported
from ...engine.reservoir import SamplePlan
from ...engine.source import Source
from ...errors import SubdataError
from ...estimation.audit import Audit
from ...estimation.checks import Evidence, recorded, run_checks
from ...estimation.clusters import refuses_clusters
from ...estimation.covariance import CovarianceType, leverage_notes
from ...estimation.facts import fit_facts
from ...estimation.model import check_dense_width
from ...estimation.plan import record_plan
from ...kernels.matrix.base import ColumnStats
from ...kernels.matrix.dense import DenseMatrix
from ...results.fits.subdata import SubdataFit, WholeRows
from ...sources.routes import Data, as_source
from .factors import require_reference_rows, with_factors
from .lack_of_fit import lack_of_fit_doubts, lack_of_fit_p_value
from .least_squares import SelectedFit, d_efficiency, require_residual_df, through_the_means
from .plan import SelectionPlan, plan_selection
from .request import SelectionRequest
from .selected_rows import RowSeeds, SelectedRows, Selector, weight_doubts, when_needed, whole_rows

# However wide the table, the uniform sample that checks the fit has this many rows per term.
_MIN_CHECK_ROWS_PER_TERM = 2
_PLOTTED_TERMS = 5
_PLOTTED_ROWS = 2_000


class _SubdataScan:
    """The subdata, a uniform sample to check it against, and the means and ranges of all rows."""

    def __init__(self, start: Callable[[], Selector], seeds: RowSeeds, sample: SamplePlan, width: int) -> None:
        self._seeds = seeds
        self.selector = start()
        self.sample = sample.start()
        self.x = ColumnStats(width)
        self.y = ColumnStats(1)

    def add(self, chunk: Chunk) -> None:
        identity = self._seeds.identity(chunk)
        self.selector.add(chunk, identity)
        self.sample.add(chunk.rows, identity)
        self.x.add(chunk.rows.x)
        self.y.add(DenseMatrix(chunk.rows.y[:, None]))

    def merge(self, other: _SubdataScan) -> None:
        self.selector.merge(other.selector)
        self.sample.merge(other.sample)
        self.x.merge(other.x)
        self.y.merge(other.y)


@reported
@refuses_clusters
def iboss(
    data: Data,
    formula: str,
    *,
    k: int = 1000,
    method: str = "iboss",
    select_on: str | Sequence[str] | None = None,
    key: str | Sequence[str] | None = None,
    seed: int = 0,
    blocks: int | str | None = None,
    by: str | None = None,
    alpha: float = 0.9,
    weighted: bool = True,
    adjust_intercept: bool = True,
    cov: str = "model",
    missing: str = "drop",
) -> SubdataFit:
    """Fit a linear model on k selected rows (Wang, Yang and Stufken).

    The selection never looks at the response, so the usual t tests hold on the subdata if the model does. The fit is
    tested against a uniform sample from the same pass, and warns if they differ.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        formula: The model in R's syntax, such as ``"y ~ x + log(z) + group"``.
        k: The number of rows. If the table has no more, all are taken.
        method: ``"iboss"`` takes each column's extremes in one pass, whatever the partitioning. ``"iboss-dc"`` does so
            within each block. ``"uniform"`` samples without replacement, and ``"leverage"`` and
            ``"shrinkage-leverage"`` sample with it.
        select_on: Columns to select on in place of the terms, such as the main effects of interactions. The model's
            categoricals are added to them, so that every level gets rows.
        key: Columns that identify a row. Ties are broken by their hash, or without them by that of the row's position.
        seed: The seed of all random choices.
        blocks: For ``"iboss-dc"``: a number of random blocks, or ``"stored"`` for the files or partitions, which is the
            default.
        by: A column whose values make the blocks, in place of ``blocks``.
        alpha: The share of leverage in the probabilities of ``"shrinkage-leverage"``.
        weighted: Whether the leverage methods weigh rows by their inverse probability.
        adjust_intercept: Whether to take the intercept from the means of all rows.
        cov: ``"model"``, or one of the robust errors of ``sd.glm``.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        The fit, with the rows in ``subdata``.

    Examples:
        >>> table = sd.simulate("t2", 100_000, p=2)
        >>> sd.iboss(table, "y ~ x1 + x2", k=1000).table[["estimate", "std_error"]]
                   estimate  std_error
        term
        Intercept  1.024362   0.009598
        x1         0.998306   0.003831
        x2         1.006097   0.004856
    """
    cov_type = CovarianceType.named(cov)
    source = as_source(data)
    schema = source.schema
    request = SelectionRequest.of(schema, k=k, key=key, seed=seed, method=method, blocks=blocks, by=by, alpha=alpha)
    dataset = _bind(source, formula, select_on, request, missing)
    design = dataset.design
    plan = plan_selection(dataset, request)
    record_plan(f"The method {method!r} selects {plan.k:,} rows, and the driver fits them by least squares.")
    scan = _scan(plan)
    selected, doubts = plan.finish(scan.selector)
    subdata = selected.rows
    sample = scan.sample.selected() or subdata
    require_reference_rows(design, subdata.x.to_array())

    fit = SelectedFit(subdata, plan.weights(selected) if weighted else None, design.intercept, cov_type)
    estimates = fit.estimates
    adjusted = adjust_intercept and design.intercept
    if adjusted:
        mean_variance = fit.residual_variance / dataset.tally.rows
        estimates = through_the_means(estimates, scan.x.mean, scan.y.mean[0], mean_variance)
    # A random sample under its own weights aims at the fit on all rows, whether or not the model holds.
    lack_of_fit_p = math.nan
    if not (method == "uniform" or (request.is_random and weighted)):
        lack_of_fit_p = lack_of_fit_p_value(fit, subdata, sample, design.intercept, is_joint=not cov_type.is_sandwich)
    of_fit = [] if math.isnan(lack_of_fit_p) else recorded("Lack of fit", lack_of_fit_doubts(lack_of_fit_p))
    audit = None
    if not cov_type.is_sandwich:
        audit = Audit(abstention="no covariance helps under lack of fit") if of_fit else fit.audit(design.names)
        audit = replace(audit, remedy="Pass cov='hc1'.")
    doubts += run_checks(Evidence(design, estimates, audit, where=" in the subdata")) + of_fit
    doubts += weight_doubts(dataset.source) if request.is_random else []
    plotted = _plotted_columns(subdata.x.to_array())
    return SubdataFit(
        title="Least squares on subdata",
        formula=formula,
        estimates=estimates,
        method=method,
        k=len(selected),
        sigma=math.sqrt(fit.residual_variance),
        cov_type=cov,
        notes=leverage_notes(fit.high_leverage_rows),
        adjusted_intercept=adjusted,
        d_efficiency=d_efficiency(subdata.x, scan.x.range, ~np.isnan(estimates.coef[1:])),
        lack_of_fit_p=lack_of_fit_p,
        blocks=plan.blocks,
        plotted_terms=[design.names[j] for j in plotted],
        subdata_points=_plotted_points(subdata, plotted),
        sample_points=_plotted_points(sample, plotted),
        _fetch_rows=when_needed(source, functools.partial(_whole_rows, plan, selected)),
        **fit_facts(dataset, doubts),
    )


def _bind(
    source: Source, formula: str, select_on: str | Sequence[str] | None, request: SelectionRequest, missing: str
) -> Dataset:
    model = with_constants(source, parse_formula(formula, source.schema, request.reserved))
    selection = None if select_on is None else parse_columns(select_on, source.schema, request.reserved)
    if model.response and selection and selection.columns & set(model.response.expression.columns):
        raise SubdataError("select_on includes the response, which would bias the fit. Name only covariates.")
    selection = selection and with_factors(selection, model)
    dataset = Dataset(source, model, missing=missing, select_on=selection, by=request.by, carry=request.seeds.key)
    dataset.expecting(request.scans).freeze()
    check_dense_width(dataset.design.width)
    require_residual_df(request.k, dataset.design.width + dataset.design.intercept)
    return dataset


@purpose("select the subdata, and a uniform sample to check it by")
def _scan(plan: SelectionPlan) -> _SubdataScan:
    seeds = plan.request.seeds
    width = plan.dataset.design.width
    sample = SamplePlan.of(plan.dataset, width, seeds.seed, min_rows=_MIN_CHECK_ROWS_PER_TERM * width)
    start = functools.partial(_SubdataScan, plan.start, seeds, sample, width)
    return plan.dataset.scan(start, plan.selector_bytes(seeds.key) + sample.nbytes, carry=seeds.key)


def _plotted_columns(x: np.ndarray) -> list[int]:
    """The first few, passing over indicators while there are others."""
    is_indicator = ((x == 0) | (x == 1)).all(axis=0)
    return np.flatnonzero(is_indicator if is_indicator.all() else ~is_indicator)[:_PLOTTED_TERMS].tolist()


def _plotted_points(rows: Rows, columns: list[int]) -> np.ndarray:
    stride = math.ceil(len(rows) / _PLOTTED_ROWS)
    return np.column_stack([rows.x.to_array()[:, columns], rows.y])[::stride]


def _whole_rows(plan: SelectionPlan, fitted: SelectedRows) -> WholeRows:
    return whole_rows(plan.dataset.source, fitted, lambda: plan.select_whole_rows().selected, plan.weights)
