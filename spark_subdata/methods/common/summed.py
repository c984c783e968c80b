"""A linear model's first pass, from each cell's means and covariances where the source can sum those by itself."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from ...design.categories import LabelledLevel
from ...design.columns import Kind
from ...design.formula import Formula
from ...design.inputs import Inputs
from ...design.rows import Rows
from ...design.tally import Tally
from ...engine.cells import expected_cells
from ...engine.levels import LevelCounts
from ...engine.open_scan import OpenDesign
from ...engine.progress import one_pass
from ...engine.source import CellMoments, MomentRequest
from ...kernels.likelihood import Totals
from ...kernels.linear.moments import Moments
from ...kernels.solvers.warm_start import WarmStart
from .first_pass import WarmDataset
from .grouped import tally_of_cells
from .sample import SamplePlan

# Their products grow as the square of this.
_MAX_NUMBERS = 8
_MAX_CELLS = 30_000
_MAX_SAMPLE_ROWS = 20_000


def is_linear_within_cells(formula: Formula, inputs: Inputs) -> bool:
    """Whether each term is a few plain numbers' column, or a constant, once the categoricals are given."""
    numeric = [[each for each in term if each.kind is not Kind.CATEGORY] for term in formula.terms]
    variables = [each for term in numeric for each in term] + [each for each in [formula.response] if each]
    are_plain = all(each.kind is Kind.NUMBER and each.expression.kind == "column" for each in variables)
    are_apart = len(inputs.names) == len(inputs.numeric) + len(inputs.categorical)
    return are_plain and are_apart and len(inputs.numeric) <= _MAX_NUMBERS and all(len(term) <= 1 for term in numeric)


class SummedDataset(WarmDataset[WarmStart]):
    """For a model without weights or an offset. Where the source cannot sum, it makes its first pass as usual."""

    _cells: CellMoments | None = None

    def _find_levels(self, open_design: OpenDesign) -> Mapping[str, list[LabelledLevel]]:
        cells = self._summed_cells() if is_linear_within_cells(open_design.formula, self.inputs) else None
        if cells is None:
            return super()._find_levels(open_design)
        tally, is_complete = tally_of_cells(cells.means, self.inputs)
        self.record(tally)
        self._cells = cells.take(np.flatnonzero(is_complete))
        seen = LevelCounts(open_design.factors)
        seen.add(self._cells.means.rows.combine_chunks().to_batches()[0], None)
        return {name: seen.levels(name) for name in open_design.factors}

    def _summed_cells(self) -> CellMoments | None:
        inputs = self.inputs
        if not self.source.sums_by_itself(inputs.categorical):
            return None
        expected = expected_cells(self.source, Inputs({}, inputs.categorical))
        if expected is None or expected > _MAX_CELLS:
            return None
        share = _MAX_SAMPLE_ROWS / max(self.source.count(), 1)
        seed = self._first_pass.sample_seed or 0
        request = MomentRequest(inputs.categorical, tuple(inputs.numeric), share, seed, 2 * _MAX_CELLS)
        with one_pass(self.source.runner.spark):
            cells = self.source.cell_moments(request)
        self.passes += cells is None
        return cells

    def _gather(self) -> None:
        if self._cells is None:
            super()._gather()
            return
        cells, self._cells = self._cells, None
        points, weight = _equivalent_points(cells, list(self.inputs.numeric))
        rows = self._encoded(points)
        self.sums = self._first_pass.start(self.design.width)
        self.sums.moments = Moments.of(rows.x, rows.y, weight)
        self.sums.totals = Totals(self.tally.rows, float(self.tally.rows), float(weight @ rows.y))
        drawn = np.argsort(cells.draws)[: np.count_nonzero(cells.draws < 1)]
        drawn = drawn[: SamplePlan.of(self, self.design.width, seed=0).size]
        self.sample = self._encoded(cells.means.rows.take(drawn)) if len(drawn) else None

    def _encoded(self, table: pa.Table) -> Rows:
        [batch] = table.combine_chunks().to_batches()
        return self.encoder.encode(batch, np.arange(len(batch)), 0, Tally()).rows


def _equivalent_points(cells: CellMoments, numbers: list[str]) -> tuple[pa.Table, np.ndarray]:
    """Weighted rows with each cell's moments: a single row as it is, and else two on each principal axis."""
    table, counts = cells.means
    several = np.flatnonzero(counts > 1)
    covariances = cells.covariances[several]
    spreads = np.sqrt(np.maximum(np.einsum("cii->ci", covariances), 0.0))
    inverse = np.divide(1.0, spreads, out=np.zeros(spreads.shape), where=spreads > 0)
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
