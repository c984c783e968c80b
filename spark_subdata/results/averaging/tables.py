"""The tables of ``margins()`` and ``means()``, with delta-method errors."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...design.columns.keys import Key, key_columns
from ...design.columns.tally import Tally
from ...design.columns.units import InputUnit
from ...design.encoding.encoder import Encoder, finite_values
from ...design.syntax.variables import quote
from ...doubts import Doubt, DroppedRowsWarning, MissingResultWarning, UsageWarning, announce
from ...engine.grouping import shown_values
from ...engine.scan import fold_partitions
from ...engine.source import Batch
from ...errors import NoRowsError, SubdataError, as_list, listing
from ...kernels.families.links import Identity, Link
from ...kernels.histogram import HISTOGRAM_BINS, Histogram
from ..estimates import Estimates
from ..inference import delta_errors, inference_table
from ..stack import Stack
from .forms import Forms, Setting, Slope
from .stacked import StackedAverager
from .sums import Averager, Averages, Block, TableRows, average
from .variables import Changes, Variables

# A slope differs materially from the change from 0 to 1 by this share of it, and so many standard errors.
_MATERIAL_SHARE = 0.05
_MATERIAL_ERRORS = 0.25
# A mean does not lean on a coefficient in which its slope is less than this share of that in the intercept.
_NEGLIGIBLE_SLOPE = 1e-7
# A plot has so many points, between these quantiles.
_PLOTTED_POINTS = 41
_PLOTTED_RANGE = np.array([0.005, 0.995])


class _Lines(NamedTuple):
    """Rows of a result, for each setting of ``at=`` in turn: a block's outputs, or their changes from a reference."""

    block: Block
    names: Sequence[str]

    def of(self, outputs: np.ndarray) -> np.ndarray:
        """(settings, names, values), from a row of values for each of the block's outputs."""
        by_setting = outputs.reshape(-1, len(self.names) + self.block.are_compared, outputs.shape[1])
        return by_setting[:, 1:] - by_setting[:, :1] if self.block.are_compared else by_setting

    @property
    def moves(self) -> np.ndarray:
        """Flag the coefficients that each line is about."""
        return self.of((self.block.slopes or self.block.settings).footprints) != 0


@dataclass
class Averaging:
    """A fit with the rows to average over."""

    rows: TableRows
    estimates: Estimates
    link: Link
    units: Mapping[str, InputUnit]
    level: float
    stack: Stack | None = None

    @functools.cached_property
    def variables(self) -> Variables:
        return Variables(self.rows.encoder, self.units)

    def _forms(self, settings: Sequence[Setting]) -> Forms:
        return Forms.of_settings(self.variables.terms, self.variables.size, settings)

    def _changes(self, changes: Changes, grid: Collection[Setting], if_binary: str | None = None) -> _Lines:
        settings = self._forms([at | own for at in grid for own in changes.settings])
        return _Lines(Block(settings, are_compared=True, if_binary=if_binary), changes.names)

    def _averaged(self, blocks: list[Block], by: str | Sequence[str] | None) -> tuple[Key, Averages]:
        rows = self.rows
        if by is not None and rows.whole and not set(as_list(by)) <= set(rows.encoder.inputs.names):
            rows = rows.whole
        key = () if by is None else key_columns(rows.source.schema, by, "by")
        found = average(rows, self._averager(rows, blocks, key))
        if not any(found.rows.values()):
            raise NoRowsError("There are no rows to average over: each lacks a value of by=, or has no frequency.")
        if found.ungrouped:
            announce(
                [
                    Doubt(
                        DroppedRowsWarning, f"Left out {found.ungrouped:,} rows with a missing value in {listing(key)}."
                    )
                ]
            )
        return (self.stack.name, *key) if self.stack else key, found

    def _averager(self, rows: TableRows, blocks: list[Block], by: Key) -> Averager:
        stack, estimates = self.stack, self.estimates
        if stack is None:
            coef = np.append(np.nan_to_num(estimates.coef), 1.0)
            return Averager(rows.encoder, rows.convert, estimates.origin, coef, self.link, blocks, by)
        lines = np.pad(stack.coefficients(estimates), ((0, 0), (0, 1)), constant_values=1.0)
        return StackedAverager(rows.encoder, rows.convert, stack.origin, lines, self.link, blocks, by, stack.reference)

    def _by_group(self, found: Averages) -> list[tuple[tuple, list[np.ndarray]]]:
        """The values of each response and group that has rows, in order, with its blocks' averages."""
        groups = [
            (shown_values(group), [each / rows for each in found.sums[group]])
            for group, rows in sorted(found.rows.items())
            if rows
        ]
        if self.stack is None:
            return groups
        return [
            ((response, *values), [each[place] for each in averages])
            for place, response in enumerate(self.stack.responses)
            for values, averages in groups
        ]

    def _of_every_predictor(self, moves: np.ndarray, group: tuple) -> np.ndarray:
        """Widen flags for one predictor's coefficients to all that the group's response rests on."""
        stack = self.stack
        if stack is None:
            return moves
        by_predictor = [
            moves[..., :-1] & (stack.reference is not None or each == group[0]) for each in stack.predictors
        ]
        return np.concatenate([*by_predictor, moves[..., -1:]], axis=-1)

    def margins(
        self,
        wanted: str | Sequence[str] | None,
        by: str | Sequence[str] | None,
        at: Mapping[str, Any] | None,
        absorbed: Collection[str],
    ) -> pd.DataFrame:
        variables = self.variables
        at_columns, grid = variables.grid(at)
        columns = _chosen_columns(variables, wanted, absorbed)
        slopes: dict[str, Slope] = {}
        all_changes: dict[tuple, Changes] = {}
        names, left_out = [], []
        for column in columns:
            own_slopes, own_changes = variables.effects(column)
            slopes |= own_slopes
            all_changes |= {tuple(each.names): each for each in own_changes if each.names}
            names += [*own_slopes, *(name for each in own_changes for name in each.names)]
            left_out += [column] * (not (own_slopes or own_changes))
        names = list(dict.fromkeys(names))
        if not names:
            raise SubdataError("The model has no variable whose effect could be averaged. Add one.")

        lines = [self._changes(changes, grid.values()) for changes in all_changes.values()]
        if slopes:
            pairs = [(slope, setting) for setting in grid.values() for slope in slopes.values()]
            of_slopes = Forms.of_slopes(variables.terms, variables.size, pairs)
            lines.append(_Lines(Block(self._forms([setting for _, setting in pairs]), of_slopes), list(slopes)))
        # Where the mean is straight in a column of 0 and 1, its slope is the change.
        bent = [
            name
            for name, slope in slopes.items()
            if slope.entry is None and self._may_bend(name) and name not in at_columns
        ]
        probes = [
            self._changes(variables.from_zero_to_one(name), grid.values(), name)
            for name in bent
            if self._is_defined_at_ends(name)
        ]
        key, found = self._averaged([each.block for each in lines + probes], by)

        order = pd.Index([name for each in lines for name in each.names]).get_indexer(names)
        moves = np.concatenate([each.moves for each in lines], axis=1)[:, order]
        labels, sums, all_moves, changes = [], [], [], []
        for group, averages in self._by_group(found):
            labels += [(*values, *group, name) for values in grid for name in names]
            all_moves.append(self._of_every_predictor(moves, group))
            sums.append(np.concatenate(list(map(_Lines.of, lines, averages)), axis=1)[:, order])
            changes.append(np.full((len(grid), len(names)), np.nan))
            for probe, own in zip(probes, averages[len(lines) :]):
                changes[-1][:, names.index(probe.names[0])] = probe.of(own)[:, 0, 0]
        index = _index(labels, [*at_columns, *key, "term"])
        table = self._table(index, *(np.concatenate(each).reshape(len(index), -1) for each in (sums, all_moves)))
        for column in sorted(
            self.rows.encoder.inputs.matched_several_times.intersection(columns) - found.with_other_texts
        ):
            table.loc[table.index.get_level_values(-1).str.startswith(f"{column} == ")] = np.nan
            announce(
                [
                    Doubt(
                        MissingResultWarning,
                        f"The formula names every value of {column!r}, so none is left to compare with. Write it as a "
                        "categorical.",
                    )
                ]
            )
        if left_out:
            announce(
                [
                    Doubt(
                        MissingResultWarning,
                        f"There is no margin for {listing(left_out)}, which has no slope. Write its steps as "
                        "comparisons.",
                    )
                ]
            )
        announce(_zero_one_doubts(table, list(index.get_level_values(-1)), np.ravel(changes)))
        return table

    def _may_bend(self, column: str) -> bool:
        is_plain = all(part.expression.kind == "column" for part in self.variables.parts[column])
        return not (is_plain and isinstance(self.link, Identity))

    def _is_defined_at_ends(self, column: str) -> bool:
        try:
            self._forms(self.variables.from_zero_to_one(column).settings)
        except SubdataError:  # As a log is not.
            return False
        return True

    def means(self, by: str | Sequence[str] | None, at: Mapping[str, Any] | None) -> pd.DataFrame:
        at_columns, grid = self.variables.grid(at)
        key, found = self._averaged([Block(self._forms(list(grid.values())))], by)
        groups = self._by_group(found)
        labels = [(*values, *group) for group, _ in groups for values in grid]
        sums = np.vstack([averages for _, [averages] in groups])
        index = _index(labels, [*at_columns, *key]) if at_columns or key else pd.Index(["mean"], name="term")
        # A separated level's rows have means of 0 or 1 whatever its coefficient, which therefore needs no error.
        of_intercepts = np.abs(sums[:, 1 : -1 : self.variables.size - 1]).max(axis=1, keepdims=True)
        moves = np.abs(sums[:, 1:]) > _NEGLIGIBLE_SLOPE * of_intercepts
        moves[:, -1] = False
        return self._table(index, sums, moves)

    def _table(self, index: pd.Index, sums: np.ndarray, moves: np.ndarray) -> pd.DataFrame:
        """``sums`` has each line's value and gradient. One that ``moves`` a coefficient with no error has none."""
        estimates = self.estimates
        all_gradients, is_moved, moves_offset = sums[:, 1:-1], moves[:, :-1], moves[:, -1]
        gradients = all_gradients[:, estimates.covered]
        std_error = delta_errors(gradients, estimates.cov)
        lacks_error = (np.nan_to_num(estimates.coef) != 0) & ~estimates.has_error
        lacks_error[estimates.withheld] = True
        std_error[
            (is_moved & lacks_error).any(axis=1) | ~(is_moved[:, estimates.covered].any(axis=1) | moves_offset)
        ] = np.nan
        is_known = (is_moved & ~np.isnan(estimates.coef)).any(axis=1) | moves_offset
        if estimates.aliasing and (is_aliased := is_known & estimates.aliasing.affects(all_gradients)).any():
            is_known &= ~is_aliased
            doubt = (
                f"The averages for {listing(list(index[is_aliased]))} are NaN, because they need a combination of "
                "values that no fitted row has. Average over rows for which every level occurs, or merge the collinear "
                "variables."
            )
            announce([Doubt(MissingResultWarning, doubt)])
        if len(estimates.covered) and (is_bare := is_known & (is_moved & lacks_error).any(axis=1)).any():
            doubt = (
                f"The averages for {listing(list(index[is_bare]))} have no standard error, because they depend on a "
                "coefficient that has none. Merge or drop the terms that the fit warned of."
            )
            announce([Doubt(MissingResultWarning, doubt)])
        estimate, std_error = np.where(is_known, [sums[:, 0], std_error], np.nan)
        return inference_table(index, estimate, std_error, estimates.df_of(gradients), self.level)

    def plotted_values(self, column: str) -> list[Any]:
        """A column's levels, or else points over most of its range, which costs a pass."""
        if values := self.variables.discrete_values(column):
            return values
        self.variables.setting(column, 0)  # Which refuses a vector.
        rows = self.rows
        summarize = functools.partial(_histogram, rows.encoder, rows.convert, column)
        found = fold_partitions(rows.source, rows.batches_read(), summarize, HISTOGRAM_BINS)
        if not len(found.counts):
            raise NoRowsError("There are no rows to average over. Pass some that have every input.")
        is_few = len(found.counts) <= _PLOTTED_POINTS
        low, high = found.quantiles(_PLOTTED_RANGE)
        points = found.low if is_few else np.linspace(low, high, _PLOTTED_POINTS)
        return list(dict.fromkeys(self.variables.as_given(column, points)))


def _histogram(encoder: Encoder, convert: Callable, column: str, batches: Iterator[Batch]) -> Histogram:
    histogram = Histogram()
    for batch in batches:
        numbers = encoder.inputs.read(convert(batch.data), Tally()).numbers
        counts = finite_values(encoder.frequency, numbers) if encoder.frequency else None
        histogram.add(*((numbers[column],) if counts is None else (numbers[column][counts > 0], counts[counts > 0])))
    return histogram


def _chosen_columns(variables: Variables, wanted: str | Sequence[str] | None, absorbed: Collection[str]) -> list[str]:
    if wanted is None:
        return [name for name in variables.parts if name not in absorbed]
    columns = list(dict.fromkeys(name for text in as_list(wanted) for name in variables.columns_of(text)))
    if refused := [name for name in columns if name in absorbed]:
        raise SubdataError(f"{listing(refused)} is in an absorbed effect, so it has no margin. Pass it in by= instead.")
    return columns


def _index(labels: list[tuple], names: list[str]) -> pd.Index:
    if len(names) == 1:
        return pd.Index([label for [label] in labels], name=names[0])
    # With the levels in the order in which they appear, pandas finds the index sorted and does not warn at a look-up.
    codes, levels = zip(*(pd.factorize(pd.Index(list(each), tupleize_cols=False)) for each in zip(*labels)))
    return pd.MultiIndex(levels, codes, names=names)


def _zero_one_doubts(table: pd.DataFrame, names: list[str], changes: np.ndarray) -> list[Doubt]:
    gaps = np.abs(changes - table["estimate"].to_numpy())
    differs = (gaps > _MATERIAL_SHARE * np.abs(changes)) & ~(gaps <= _MATERIAL_ERRORS * table["std_error"].to_numpy())
    first_changes = {names[row]: changes[row] for row in np.flatnonzero(differs)[::-1]}
    return [
        Doubt(
            UsageWarning,
            f"{name!r} is only 0 or 1, and its margin is a slope. The change from 0 to 1 is {change:.3g}. For that, "
            f"write C({quote(name)}) in the formula.",
        )
        for name, change in first_changes.items()
    ]
