"""The pass that averages a fit's mean, or its slopes, under some settings and within any groups."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...design.columns.categories import LevelCodes, UnknownLevelError, is_present
from ...design.columns.keys import Key
from ...design.columns.tally import Tally
from ...design.columns.units import InputUnit, converted
from ...design.encoding.coding import Coding
from ...design.encoding.encoder import Encoder, finite_values
from ...design.encoding.inputs import CompleteRows
from ...design.syntax.variables import Variable
from ...engine.grouping import GroupLevels, groups_in
from ...engine.levels import MAX_LEVELS
from ...engine.progress import purpose
from ...engine.scan import fold_partitions, long_batch_rows
from ...engine.source import Batch, Read, Source
from ...errors import SubdataError
from ...kernels.families.links import Identity, Link
from ...kernels.grid import node_count, spread
from ...kernels.keys.by_code import groups
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.dense import DenseMatrix
from ...kernels.matrix.split import SplitMatrix
from ...sources.derived import zone_of
from .forms import Forms

# Rows times outputs that are worked on at once.
TILE_VALUES = 1 << 18
_ASSUMED_GROUPS = 50
_PROBED_ROWS = 64
# A grid pays from so many settings, and so many rows for each of its nodes.
MANY_SETTINGS = 6
_ROWS_PER_NODE = 4


class TableRows(NamedTuple):
    """The rows of a source that this encoder finds complete."""

    source: Source
    encoder: Encoder
    # What the fit saw of them, if they must still be those rows.
    tally: Tally | None = None
    # The columns that hold another kind of time than the fit saw.
    conversions: Mapping[str, InputUnit] = {}
    whole: TableRows | None = None  # The table itself, if these are its cells.

    def batches_read(self, more: Key = ()) -> Read:
        inputs = self.encoder.inputs
        columns = list(dict.fromkeys([*inputs.names, *more]))
        return Read(columns, long_batch_rows(self.encoder.row_values), as_codes=inputs.coded)

    @property
    def convert(self) -> Callable[[pa.RecordBatch], pa.RecordBatch]:
        return functools.partial(converted, wanted=self.conversions, session_zone=zone_of(self.source))


@dataclass
class Block:
    """Outputs that are averaged together: the mean under each of some settings, or its slopes there."""

    settings: Forms
    slopes: Forms | None = None
    # Only differences between the outputs are wanted, so a linear model can leave out the other terms.
    are_compared: bool = False
    # The outputs are wanted only if this column is 0 or 1 in every row. They are NaN otherwise.
    if_binary: str | None = None

    @functools.cached_property
    def codings(self) -> list[Coding]:
        return [Coding(forms.cofactors) for forms in (self.settings, self.slopes) if forms]


@dataclass
class Averages:
    """For each group its rows, and for each block an array: the outputs' sums, then their gradients, as columns."""

    tally: Tally = field(default_factory=Tally)
    rows: dict[GroupLevels, float] = field(default_factory=dict)
    sums: dict[GroupLevels, list[np.ndarray]] = field(default_factory=dict)
    ungrouped: int = 0  # Rows with a null in a column of the groups.
    with_other_texts: set[str] = field(default_factory=set)

    def include(self, group: GroupLevels, rows: float, sums: list[np.ndarray]) -> None:
        if group in self.sums:
            rows, sums = rows + self.rows[group], list(map(np.add, sums, self.sums[group]))
        self.rows[group], self.sums[group] = rows, sums
        if len(self.rows) > MAX_LEVELS:
            raise SubdataError(f"by= has more than {MAX_LEVELS:,} groups, which is the limit. Bin or merge them.")

    def merge(self, other: Averages) -> None:
        self.tally.merge(other.tally)
        self.ungrouped += other.ungrouped
        self.with_other_texts |= other.with_other_texts
        for group, sums in other.sums.items():
            self.include(group, other.rows[group], sums)


class Columns:
    """Some rows' ``(1, terms - origin)``, ready for products with a matrix."""

    def __init__(self, x: Matrix, origin: np.ndarray) -> None:
        split = SplitMatrix.of(x)
        self._dense_at = np.append(0, split.dense_at + 1)
        self._dense = np.column_stack([np.ones(len(x)), split.dense.to_array() - origin[split.dense_at]])
        self._sparse = split.sparse.csr if len(split.dense_at) < x.width else None
        self._sparse_origin = origin.copy()
        self._sparse_origin[split.dense_at] = 0.0

    def times(self, rows: slice, weights: np.ndarray) -> np.ndarray:
        """The product with these weights, at an origin of zero. With no terms it is one line for all rows."""
        if len(weights) == 1:
            return weights
        product = self._dense[rows] @ weights[self._dense_at]
        return product if self._sparse is None else product + self._sparse[rows] @ weights[1:]

    def sums(self, rows: slice, factors: np.ndarray) -> np.ndarray:
        """Each column's sum over these rows, times each column of the factors."""
        sums = np.zeros((1 + len(self._sparse_origin), factors.shape[1]))
        sums[self._dense_at] = self._dense[rows].T @ factors
        if self._sparse is not None:
            sums[1:] += self._sparse[rows].T @ factors - np.outer(self._sparse_origin, sums[0])
        return sums


class GroupRows:
    """One group's rows of a batch. A matrix is built when a block first needs it."""

    def __init__(
        self, complete: CompleteRows, matrix: Callable[[Coding], Matrix], encoder: Encoder, members: np.ndarray | None
    ) -> None:
        self._complete, self._matrix, self._encoder, self._members = complete, matrix, encoder, members
        self.count = complete.count if members is None else len(members)
        self.frequency = self._values(encoder.frequency) if encoder.frequency else None
        self.total = float(self.count if self.frequency is None else self.frequency.sum())

    def _values(self, variable: Variable) -> np.ndarray:
        values = finite_values(variable, self._complete.numbers)
        return values if self._members is None else values[self._members]

    def matrix(self, coding: Coding) -> Matrix:
        if not coding.width:
            return DenseMatrix(np.empty((self.count, 0)))
        return self._matrix(coding) if self._members is None else self._matrix(coding).take(self._members)

    @functools.cached_property
    def x(self) -> Matrix:
        return self.matrix(self._encoder.coding)

    @functools.cached_property
    def offset(self) -> np.ndarray | float:
        return self._values(self._encoder.offset) if self._encoder.offset else 0.0

    def column_sums(self, x: Matrix, origin: np.ndarray) -> np.ndarray:
        if not x.width:
            return np.array([self.total])
        return np.append(
            self.total, x.column_moments(np.ones(self.count) if self.frequency is None else self.frequency, origin)[0]
        )

    def is_binary(self, column: str) -> bool:
        values = self._complete.whole[column]
        return all(((each == 0) | (each == 1) | np.isnan(each)).all() for each in (values[:_PROBED_ROWS], values))


@dataclass(frozen=True)
class Averager:
    encoder: Encoder
    convert: Callable[[pa.RecordBatch], pa.RecordBatch]
    origin: np.ndarray
    coef: np.ndarray  # With a last 1 for the offset.
    link: Link
    blocks: list[Block]
    by: Key

    @np.errstate(all="ignore")
    def __call__(self, batches: Iterator[Batch]) -> Averages:
        found = Averages()
        for batch in batches:
            data = self.convert(batch.data)
            complete = self.encoder.inputs.read(data, found.tally)
            if not complete.count:
                continue
            found.with_other_texts |= self.encoder.inputs.with_other_texts(complete)
            try:
                matrix = functools.cache(functools.partial(_matrix, complete, self.encoder.level_codes(data, complete)))
                for group, members in self._groups(batch.data, complete, found):
                    rows = GroupRows(complete, matrix, self.encoder, members)
                    x = functools.cache(lambda rows=rows: Columns(rows.x, self.origin))
                    found.include(group, rows.total, [self._sums(block, rows, x) for block in self.blocks])
            except UnknownLevelError:
                raise SubdataError("These rows have a level that the fit never saw. Filter them out.") from None
        return found

    def _groups(
        self, data: pa.RecordBatch, complete: CompleteRows, found: Averages
    ) -> Iterator[tuple[GroupLevels, np.ndarray | None]]:
        """Each group, with its places among the complete rows."""
        if not self.by:
            yield (), None
            return
        has_group = np.all([is_present(data.column(name)) for name in self.by], axis=0)
        grouped = np.flatnonzero(complete.of(has_group))
        found.ungrouped += complete.count - len(grouped)
        if len(grouped):
            levels, codes = groups_in(data, self.by, has_group if complete.mask is None else has_group & complete.mask)
            for code, members in groups(codes):
                yield levels[code], grouped if members is None else grouped[members]

    def _sums(self, block: Block, rows: GroupRows, x: Callable[[], Columns]) -> np.ndarray:
        if block.if_binary and not rows.is_binary(block.if_binary):
            return np.full(self.shape(block), np.nan)
        return self.block_sums(block, rows, x)

    def shape(self, block: Block) -> tuple[int, ...]:
        """That of a block's sums."""
        return block.settings.outputs, 1 + len(self.coef)

    def block_sums(self, block: Block, rows: GroupRows, x: Callable[[], Columns]) -> np.ndarray:
        if isinstance(self.link, Identity):
            gradients = self._linear_gradients(block, rows)
            return np.column_stack([gradients @ self.coef, gradients])
        return self._curved_sums(block, rows, x)

    def _with_other_terms(self, settings: Forms, own: np.ndarray, of_all_terms: np.ndarray) -> np.ndarray:
        """The gradients about the origin, from the set terms' own about zero and the rows' sums of all terms."""
        origin = np.concatenate([[0.0], self.origin, [0.0]])
        return np.where(settings.is_own, own - of_all_terms[:, :1] * origin, of_all_terms)

    def _linear_gradients(self, block: Block, rows: GroupRows) -> np.ndarray:
        """Under the identity link an average is linear in the coefficients, so it needs only the columns' sums."""
        forms, cofactors = block.slopes or block.settings, rows.matrix(block.codings[-1])
        own = forms.gradients(np.outer(rows.column_sums(cofactors, np.zeros(cofactors.width)), np.ones(forms.outputs)))
        if block.slopes or block.are_compared:
            return own
        offset = np.sum(rows.offset * (1.0 if rows.frequency is None else rows.frequency))
        return self._with_other_terms(forms, own, np.append(rows.column_sums(rows.x, self.origin), offset)[None])

    def _base(self, coef: np.ndarray, settings: Forms, rows: GroupRows) -> np.ndarray:
        """Each row's linear predictor without the terms that are set."""
        others = coef * ~settings.is_own
        constant = others[0] - self.origin @ (coef * settings.is_own)[1:-1]
        return rows.x.product(others[1:-1], self.origin, constant) + others[-1] * rows.offset

    def _curved_sums(self, block: Block, rows: GroupRows, columns: Callable[[], Columns]) -> np.ndarray:
        settings, slopes = block.settings, block.slopes
        base = self._base(self.coef, settings, rows)
        weights = [forms.weights(self.coef) for forms in (settings, slopes) if forms]
        only_shifts = not slopes and len(weights[0]) == 1
        is_smooth = not self.link.has_units  # The other links have a pole, or no scale for a grid.
        if only_shifts and is_smooth and settings.outputs >= MANY_SETTINGS and _suits_grid(base):
            return self._shifted_sums(settings, weights[0][0], base, rows)

        x = columns()
        cofactors = [Columns(rows.matrix(coding), np.zeros(coding.width)) for coding in block.codings]

        totals = np.zeros(settings.outputs)
        of_all_terms = np.zeros((len(self.coef), settings.outputs))
        of_cofactors = [np.zeros(each.shape) for each in weights]
        step = max(1, TILE_VALUES // settings.outputs)
        for tile in map(slice, range(0, rows.count, step), range(step, rows.count + step, step)):
            eta = base[tile, None] + cofactors[0].times(tile, weights[0])
            # Each output's value, and its slope in the linear predictor.
            values, factors = self.link.mean_and_slope(eta)
            if rows.frequency is not None:
                values, factors = values * rows.frequency[tile, None], factors * rows.frequency[tile, None]
            if slopes:
                of_cofactors[1] += cofactors[1].sums(tile, factors)
                values = factors * cofactors[1].times(tile, weights[1])
                factors = values * self.link.relative_curvature(eta)
            totals += np.ones(len(values)) @ values
            sums = x.sums(tile, factors)
            of_all_terms[:-1] += sums
            of_cofactors[0] += cofactors[0].sums(tile, factors) if len(weights[0]) > 1 else sums[:1]
        gradients = self._with_other_terms(settings, settings.gradients(of_cofactors[0]), of_all_terms.T)
        return np.column_stack([totals, gradients + slopes.gradients(of_cofactors[1]) if slopes else gradients])

    def _shifted_sums(self, settings: Forms, shifts: np.ndarray, base: np.ndarray, rows: GroupRows) -> np.ndarray:
        """Where each setting only shifts the linear predictor, the cost of a row does not grow with the settings."""
        nodes, sums = spread(base, rows.x, self.origin, rows.frequency)
        values, factors = self.link.mean_and_slope(nodes + shifts[:, None])
        of_all_terms = np.pad(factors @ sums, ((0, 0), (0, 1)))
        gradients = self._with_other_terms(settings, settings.gradients(of_all_terms[:, :1].T), of_all_terms)
        return np.column_stack([values @ sums[:, 0], gradients])


def _suits_grid(values: np.ndarray) -> bool:
    return _ROWS_PER_NODE * node_count(values) <= len(values)


def _matrix(complete: CompleteRows, codes: Mapping[str, LevelCodes], coding: Coding) -> Matrix:
    return coding.matrix(complete, codes)


@purpose("average over the rows")
def average(rows: TableRows, averager: Averager) -> Averages:
    """Make the pass."""
    values = sum(math.prod(averager.shape(block)) for block in averager.blocks)
    nbytes = 8 * values * (_ASSUMED_GROUPS if averager.by else 1)
    found = fold_partitions(rows.source, rows.batches_read(averager.by), averager, nbytes)
    if rows.tally:
        found.tally.require_same(rows.tally)
    found.tally.require_rows()
    return found
