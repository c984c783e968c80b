"""Fits on cells instead of rows. Each cell counts as often as it occurs, so every sum is the table's own."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..design.columns.categories import is_present
from ..design.columns.keys import as_batch, unused_name
from ..design.columns.tally import Tally
from ..design.encoding.inputs import cell_checksums
from ..design.encoding.rows import Rows
from ..design.syntax.variables import column_variable
from ..engine.dataset import Dataset
from ..engine.levels import LevelCounts
from ..engine.reservoir import SamplePlan
from ..engine.source import CellMoments, GroupedRows
from ..kernels.hashing import Stream
from ..kernels.keys.by_code import reciprocal
from ..kernels.likelihood.observations import Totals
from ..kernels.linear.moments import Moments
from ..sources.memory import MemorySource
from .model import Model
from .passes import InMemory, OverDataset
from .warm_start import WarmStart

_MAX_ENCODED_BYTES = 64 << 20


def over_equal_rows(model: Model, table: Dataset, cells: GroupedRows, sample_seed: int | None) -> OverDataset:
    """Freeze the table by its grouped rows. Returns passes over those, which run on the driver."""
    is_complete = _freeze_by_cells(table, cells, are_rows=True)
    rows, counts = cells.rows.filter(pa.array(is_complete)), cells.counts[is_complete]
    count_column = unused_name("rows", rows.column_names)
    counted = rows.append_column(count_column, pa.array(counts))
    source = MemorySource(counted)
    source.holds_cells = True
    source.may_change_unseen = False
    frequency = column_variable(source.schema, count_column)
    of_cells = replace(model, source=source, formula=replace(model.formula, surveyed=None), frequency=frequency)
    dataset = of_cells.dataset().use_design(table.design)
    tally = Tally()
    dataset.inputs.read(as_batch(counted), tally)
    dataset.record(tally)
    passes = OverDataset(dataset)
    if len(counted) * Rows.dense_row_bytes(dataset.encoder.row_values) <= _MAX_ENCODED_BYTES:
        passes.encoded = InMemory(_encoded(dataset, counted))
    if sample_seed is not None:  # The audit needs a sample of the table's own rows, and not of its cells.
        size = min(SamplePlan.of(table, table.design.width, sample_seed).size, table.tally.rows)
        positions = np.random.default_rng([sample_seed, Stream.SAMPLE]).choice(table.tally.rows, size, replace=False)
        passes.sample = _encoded(table, rows.take(np.searchsorted(np.cumsum(counts), positions, side="right")))
    return passes


def after_summed_cells(model: Model, table: Dataset, cells: CellMoments) -> OverDataset:
    """Freeze the table by the moments within its categoricals' cells. They make a linear model's whole first pass."""
    cells = cells.take(np.flatnonzero(_freeze_by_cells(table, cells.means, are_rows=False)))
    points, weight = _equivalent_points(cells, list(table.inputs.numeric))
    rows = _encoded(table, points)
    first = WarmStart(model.family, table.design.width, table.design.intercept)
    first.moments = Moments.of(rows.x, rows.y, weight)
    first.totals = Totals(table.tally.rows, float(table.tally.rows), float(weight @ rows.y))
    drawn = np.argsort(cells.draws)[: np.count_nonzero(cells.draws < 1)]
    drawn = drawn[: SamplePlan.of(table, table.design.width, seed=0).size]
    return OverDataset(table, first=first, sample=_encoded(table, cells.means.rows.take(drawn)) if len(drawn) else None)


def _freeze_by_cells(table: Dataset, cells: GroupedRows, are_rows: bool) -> np.ndarray:
    """Tally the table and find its levels, refusing what a scan would. Returns which cells are complete."""
    inputs = table.inputs
    batch = as_batch(cells.rows)
    mask = inputs.read(batch, Tally()).mask
    is_complete = np.ones(batch.num_rows, bool) if mask is None else mask
    missing = Counter({name: int(cells.counts[~is_present(batch.column(name))].sum()) for name in inputs.names})
    rows = int(cells.counts[is_complete].sum())
    tally = Tally(rows, dropped=int(cells.counts.sum()) - rows, missing=+missing)
    if table.surveyed and are_rows:
        tally.checksums = cell_checksums(inputs, batch, cells.counts)
    table.record(tally)
    seen = LevelCounts(table.open_design.factors)
    seen.add(batch, mask)
    table.freeze(seen)
    return is_complete


def _encoded(table: Dataset, rows: pa.Table) -> Rows:
    return table.encoder.encode(as_batch(rows), np.arange(len(rows)), 0, Tally()).rows


def _equivalent_points(cells: CellMoments, numbers: list[str]) -> tuple[pa.Table, np.ndarray]:
    """Weighted rows with each cell's moments: a single row as it is, and else two on each principal axis."""
    table, counts = cells.means
    several = np.flatnonzero(counts > 1)
    covariances = cells.covariances[several]
    spreads = np.sqrt(np.maximum(np.einsum("cii->ci", covariances), 0.0))
    inverse = reciprocal(spreads)
    correlations = np.clip(covariances * inverse[:, :, None] * inverse[:, None, :], -1.0, 1.0)
    variances, axes = np.linalg.eigh(correlations)
    steps = spreads[:, :, None] * axes * np.sqrt(len(numbers) * np.maximum(variances, 0.0))[:, None, :]
    steps = np.concatenate([steps, -steps], axis=2)

    singles = np.flatnonzero(counts == 1)
    per_cell = steps.shape[2]
    points = table.take(np.append(np.repeat(several, per_cell), singles))
    for j, name in enumerate(numbers):
        values = points[name].to_numpy() + np.append(steps[:, j].ravel(), np.zeros(len(singles)))
        points = points.set_column(points.column_names.index(name), name, pa.array(values))
    return points, np.append(np.repeat(counts[several] / per_cell, per_cell), np.ones(len(singles)))
