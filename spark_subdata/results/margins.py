"""Average marginal effects and level contrasts on the response's scale, with delta-method errors."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ..design.columns.categories import UnknownLevelError, known_level_codes
from ..design.columns.tally import Tally
from ..design.columns.units import InputUnit, converted
from ..design.columns.vectors import as_array
from ..design.encoding.encoder import Encoder, finite_values
from ..design.encoding.terms import Design, InputValues, Term, fill_term
from ..design.syntax.derivatives import derivative
from ..engine.scan import batch_rows, fold_partitions
from ..engine.source import Batch, Read, Source
from ..errors import SubdataError
from ..kernels.families.links import Link
from ..sources.derived import zone_of
from .estimates import Estimates
from .inference import inference_table


class TableRows(NamedTuple):
    """The rows of a source that this encoder finds complete."""

    source: Source
    encoder: Encoder
    # What the fit saw of them, if they must still be those rows.
    tally: Tally | None = None
    # The columns that hold another kind of time than the fit saw.
    conversions: Mapping[str, InputUnit] = {}


class _Slope(NamedTuple):
    """The slope in a numeric column, or in one entry of a vector."""

    name: str
    column: str
    entry: int | None = None


class _Contrast(NamedTuple):
    """The change between two values of a column, each given with its index among any levels."""

    name: str
    column: str
    reference: tuple[object, int | None]
    other: tuple[object, int | None]


def _effects(design: Design) -> list[_Slope | _Contrast]:
    """The effects to report, by column. A column that is both a number and a categorical gets only its contrasts."""
    effects: list[_Slope | _Contrast] = []
    for column in dict.fromkeys(name for part in design.parts for name in part.expression.columns):
        parts = [part for part in design.parts if column in part.expression.columns]
        texts = dict.fromkeys(text for part in parts for name, text in part.expression.matches if name == column)
        if factor := next((part for part in parts if part.levels), None):
            base = next((part.omitted for part in parts if part.omitted is not None), 0)
            values = [(level, i) for i, level in enumerate(factor.levels or ())]
            names = [f"{column}[T.{label}]" for label in factor.level_labels]
            effects += [
                _Contrast(name, column, values[base], each) for name, each in zip(names, values) if each[1] != base
            ]
        elif texts:
            effects += [_Contrast(f"{column} == {text!r}", column, (None, None), (text, None)) for text in texts]
        elif column in design.booleans:
            effects.append(_Contrast(column, column, (0.0, None), (1.0, None)))
        elif parts[0].width is not None:
            effects += [_Slope(f"{column}[{j}]", column, j) for j in range(parts[0].width)]
        elif any(derivative(part.expression, column) for part in parts):
            effects.append(_Slope(column, column))
    return effects


@dataclass
class _Sums:
    """Each effect's sum over rows, the gradient of that sum, and how far it moves each coefficient's column."""

    tally: Tally
    rows: float
    effects: np.ndarray
    gradients: np.ndarray
    moves: np.ndarray

    def merge(self, other: _Sums) -> None:
        self.tally.merge(other.tally)
        for name in ("rows", "effects", "gradients", "moves"):
            setattr(self, name, getattr(self, name) + getattr(other, name))


class _Batch:
    """The terms of some rows, about the origin and with the intercept first."""

    def __init__(
        self, design: Design, estimates: Estimates, link: Link, values: InputValues, offset: np.ndarray | float
    ) -> None:
        self._design = design
        self._link = link
        self._values = values
        self._coef = np.nan_to_num(estimates.coef)
        self._origin = np.append(0.0, estimates.origin)
        self._x = np.column_stack([np.ones(values.rows), design.matrix(values)]) - self._origin
        self._eta = self._x @ self._coef + offset

    def _terms_with(self, column: str) -> tuple[list[Term], np.ndarray]:
        """And their coefficients' places."""
        spans = [each for each in self._design.spans if any(column in part.expression.columns for part in each[0])]
        return [term for term, _ in spans], np.concatenate([np.arange(span.start, span.stop) + 1 for _, span in spans])

    @staticmethod
    def _columns(term: Term, values: InputValues) -> np.ndarray:
        columns = np.empty((values.rows, Design((term,), False).width), order="F")
        fill_term(columns, term, values)
        return columns

    def _slopes(self, term: Term, effect: _Slope) -> np.ndarray:
        values = self._values
        if effect.entry is not None:  # A term is linear in its vector.
            unit = np.zeros(values.numbers[effect.column].shape)
            unit[:, effect.entry] = 1.0
            return self._columns(term, values._replace(numbers={**values.numbers, effect.column: unit}))
        total = np.zeros((values.rows, Design((term,), False).width))
        for i, part in enumerate(term):
            if slope := derivative(part.expression, effect.column):
                total += self._columns((*term[:i], replace(part, expression=slope), *term[i + 1 :]), values)
        return total

    def _at(self, column: str, value: object, code: int | None) -> InputValues:
        numbers, codes, rows = self._values
        changed: dict[object, np.ndarray] = {
            key: np.full(rows, float(key[1] == value)) for key in numbers if isinstance(key, tuple) and key[0] == column
        }
        if column in numbers:
            changed[column] = np.full(rows, value, float)
        return InputValues(
            {**numbers, **changed}, codes if code is None else {**codes, column: np.full(rows, code)}, rows
        )

    @np.errstate(all="ignore")
    def sums(self, effect: _Slope | _Contrast, counts: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        terms, places = self._terms_with(effect.column)
        moves = np.zeros(len(self._coef))
        if isinstance(effect, _Slope):
            slopes = np.hstack([self._slopes(term, effect) for term in terms])
            of_eta = slopes @ self._coef[places]
            of_mean = counts * self._link.mean_and_slope(self._eta)[1]
            gradient = (of_mean * of_eta * self._link.relative_curvature(self._eta)) @ self._x
            gradient[places] += of_mean @ slopes
            moves[places] = np.abs(slopes).sum(axis=0)
            return float(of_mean @ of_eta), gradient, moves
        total, gradient, changes = 0.0, np.zeros(len(self._coef)), []
        for sign, value in ((1, effect.other), (-1, effect.reference)):
            values = self._at(effect.column, *value)
            change = (
                np.hstack([self._columns(term, values) for term in terms]) - self._origin[places] - self._x[:, places]
            )
            mean, slope = self._link.mean_and_slope(self._eta + change @ self._coef[places])
            total += sign * counts @ mean
            gradient += sign * (counts * slope) @ self._x
            gradient[places] += sign * (counts * slope) @ change
            changes.append(change)
        moves[places] = np.abs(changes[0] - changes[1]).sum(axis=0)
        return total, gradient, moves


def _sum_partition(
    encoder: Encoder,
    estimates: Estimates,
    link: Link,
    convert: Callable[[pa.RecordBatch], pa.RecordBatch],
    batches: Iterator[Batch],
) -> _Sums:
    design = encoder.design
    effects = _effects(design)
    shape = (len(effects), 1 + design.width)
    total = _Sums(Tally(), 0.0, np.zeros(len(effects)), np.zeros(shape), np.zeros(shape))
    for batch in batches:
        data = convert(batch.data)
        complete = encoder.inputs.read(data, total.tally)
        if not complete.count:
            continue
        numbers = {name: as_array(complete.numbers[name]) for name in complete.whole}
        try:
            codes = {
                name: known_level_codes(data.column(name), name, levels, complete.mask)
                for name, levels in design.levels.items()
            }
        except UnknownLevelError:
            raise SubdataError("These rows have a level that the fit never saw. Filter them out.") from None
        offset = finite_values(encoder.offset, numbers) if encoder.offset else 0.0
        counts = finite_values(encoder.frequency, numbers) if encoder.frequency else np.ones(complete.count)
        rows = _Batch(design, estimates, link, InputValues(numbers, codes, complete.count), offset)
        found = zip(*(rows.sums(effect, counts) for effect in effects))
        total.merge(_Sums(Tally(), float(counts.sum()), *map(np.array, found)))
    return total


def average_effects(rows: TableRows, estimates: Estimates, link: Link, level: float) -> pd.DataFrame:
    """Average the effects by one pass. One that moves a coefficient with no error has no error itself."""
    encoder = rows.encoder
    names = [effect.name for effect in _effects(encoder.design)]
    if not names:
        raise SubdataError("The model has no variable whose effect could be averaged. Add one.")
    read = Read(encoder.inputs.names, batch_rows(encoder.design.width), as_codes=encoder.inputs.coded)
    convert = functools.partial(converted, wanted=rows.conversions, session_zone=zone_of(rows.source))
    summarize = functools.partial(_sum_partition, encoder, estimates, link, convert)
    sums = fold_partitions(rows.source, read, summarize, 16 * len(names) * len(estimates.coef))
    if rows.tally:
        sums.tally.require_same(rows.tally)
    sums.tally.require_rows()
    gradients = sums.gradients[:, estimates.covered] / sums.rows
    std_error = np.sqrt(np.maximum(np.einsum("ej,ej->e", gradients @ estimates.cov, gradients), 0.0))
    is_moved = sums.moves > 0
    lacks_error = np.nan_to_num(estimates.coef) != 0
    lacks_error[estimates.covered] = False
    std_error[(is_moved & lacks_error).any(axis=1) | ~is_moved[:, estimates.covered].any(axis=1)] = np.nan
    estimate = np.where((is_moved & ~np.isnan(estimates.coef)).any(axis=1), sums.effects / sums.rows, np.nan)
    return inference_table(pd.Index(names, name="term"), estimate, std_error, estimates.df, level)
