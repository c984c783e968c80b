"""Average marginal effects and level contrasts on the response's scale, with delta-method errors."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ..design.columns.categories import UnknownLevelError, known_level_codes
from ..design.columns.tally import Tally
from ..design.columns.units import InputUnit, converted
from ..design.columns.vectors import as_array
from ..design.encoding.encoder import Encoder, finite_values
from ..design.encoding.terms import Design, InputValues, Part, Term, fill_term
from ..design.syntax.derivatives import derivative
from ..design.syntax.expressions import Expression, combined
from ..design.syntax.variables import quote
from ..engine.scan import batch_rows, fold_partitions
from ..engine.source import Batch, Read, Source
from ..errors import SubdataError, announce, listing
from ..kernels.families.links import Link
from ..sources.derived import zone_of
from .estimates import Estimates
from .inference import inference_table

# A slope differs materially from the change from 0 to 1 by this share of it, and so many standard errors.
_MATERIAL_SHARE = 0.05
_MATERIAL_ERRORS = 0.25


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


class _Jump(NamedTuple):
    """The change where a comparison of numbers turns true, with all else as it is."""

    name: str
    comparison: Expression


_Effect = _Slope | _Contrast | _Jump


def _comparisons(expression: Expression) -> list[Expression]:
    if expression.is_comparison and expression.kind != "I":
        return [expression] if expression.numeric_columns else []
    return [each for argument in expression.arguments for each in _comparisons(argument)]


def _with_outcome(expression: Expression, comparison: Expression, is_true: bool) -> Expression:
    """The expression with a comparison in it decided. It still has a value for each row."""
    if expression in (comparison, comparison.opposite):
        return combined("==" if is_true == (expression == comparison) else "!=", [comparison, comparison])
    return replace(
        expression, arguments=tuple(_with_outcome(each, comparison, is_true) for each in expression.arguments)
    )


def _parts(encoder: Encoder) -> list[Part]:
    return encoder.design.parts + ([Part(encoder.offset.label, encoder.offset.expression)] if encoder.offset else [])


def _effects(encoder: Encoder) -> list[_Effect]:
    """The effects to report, by column. A column that is both a number and a categorical gets only its contrasts."""
    design = encoder.design
    effects: list[_Effect] = []
    for column in dict.fromkeys(name for part in _parts(encoder) for name in part.expression.columns):
        parts = [part for part in _parts(encoder) if column in part.expression.columns]
        texts = dict.fromkeys(text for part in parts for name, text in part.expression.matches if name == column)
        if factor := next((part for part in parts if part.levels), None):
            base = next((each for part in parts for each in (part.omitted, part.reference) if each is not None), 0)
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
        else:
            has_slope = any(derivative(part.expression, column) for part in parts)
            effects += [_Slope(column, column)] * has_slope + _jumps(column, parts, has_slope)
    return list({each.comparison if isinstance(each, _Jump) else each: each for each in effects}.values())


def _jumps(column: str, parts: list[Part], has_slope: bool) -> list[_Jump]:
    """A comparison inside arithmetic, as in a hinge, is part of the column's slope if that has one."""
    jumps: dict[Expression, str] = {}
    for part in sorted(parts, key=lambda part: part.expression.is_comparison):
        found = [each for each in _comparisons(part.expression) if column in each.columns]
        if part.expression.is_comparison or not has_slope:
            label = part.label.removesuffix("[True]")
            jumps |= {each: label if len(found) == 1 else f"{label}[{j}]" for j, each in enumerate(found)}
    return [_Jump(name, comparison) for comparison, name in jumps.items()]


@dataclass
class _Sums:
    """Each effect's sum over rows, the gradient of that sum, and how far it moves each coefficient's column."""

    tally: Tally
    rows: float
    effects: np.ndarray
    gradients: np.ndarray
    moves: np.ndarray
    # For the slope of a column that is only 0 or 1, the sum of the changes from 0 to 1. It is NaN for any other effect.
    changes: np.ndarray
    with_other_texts: set[str] = field(default_factory=set)

    def merge(self, other: _Sums) -> None:
        self.with_other_texts |= other.with_other_texts
        self.tally.merge(other.tally)
        for name in ("rows", "effects", "gradients", "moves", "changes"):
            setattr(self, name, getattr(self, name) + getattr(other, name))


class _Batch:
    """The terms of some rows, about the origin and with the intercept first."""

    def __init__(self, encoder: Encoder, estimates: Estimates, link: Link, values: InputValues) -> None:
        design = encoder.design
        self._link = link
        self._values = values
        # An offset is a last term, whose coefficient is 1.
        self._spans = [(term, np.arange(span.start, span.stop) + 1) for term, span in design.spans]
        offset = np.zeros(values.rows)
        if encoder.offset:
            self._spans.append(((_parts(encoder)[-1],), np.array([1 + design.width])))
            offset = finite_values(encoder.offset, values.numbers)
        self._coef = np.append(np.nan_to_num(estimates.coef), 1.0)
        self._origin = np.concatenate([[0.0], estimates.origin, [0.0]])
        self._x = np.column_stack([np.ones(values.rows), design.matrix(values), offset]) - self._origin
        self._eta = self._x @ self._coef

    def _terms_with(self, columns: list[str]) -> tuple[list[Term], np.ndarray]:
        """The terms that use any of these columns, and their coefficients' places."""
        spans = [
            each for each in self._spans if any(name in part.expression.columns for part in each[0] for name in columns)
        ]
        return [term for term, _ in spans], np.concatenate([places for _, places in spans])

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

    def _sides(self, effect: _Contrast | _Jump, terms: list[Term]) -> list[np.ndarray]:
        """These terms' columns after the change, and before it."""
        if isinstance(effect, _Contrast):
            sides = [(terms, self._at(effect.column, *value)) for value in (effect.other, effect.reference)]
        else:
            sides = [
                ([_decided(term, effect.comparison, is_true) for term in terms], self._values)
                for is_true in (True, False)
            ]
        return [np.hstack([self._columns(term, values) for term in own]) for own, values in sides]

    @np.errstate(all="ignore")
    def sums(self, effect: _Effect, counts: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
        terms, places = self._terms_with(effect.comparison.columns if isinstance(effect, _Jump) else [effect.column])
        moves = np.zeros(len(self._coef))
        if isinstance(effect, _Slope):
            slopes = np.hstack([self._slopes(term, effect) for term in terms])
            of_eta = slopes @ self._coef[places]
            of_mean = counts * self._link.mean_and_slope(self._eta)[1]
            gradient = (of_mean * of_eta * self._link.relative_curvature(self._eta)) @ self._x
            gradient[places] += of_mean @ slopes
            moves[places] = np.abs(slopes).sum(axis=0)
            return float(of_mean @ of_eta), gradient, moves, self._change_from_zero(effect, counts)
        total, gradient = 0.0, np.zeros(len(self._coef))
        after, before = self._sides(effect, terms)
        for sign, columns in ((1, after), (-1, before)):
            change = columns - self._origin[places] - self._x[:, places]
            mean, slope = self._link.mean_and_slope(self._eta + change @ self._coef[places])
            total += sign * counts @ mean
            gradient += sign * (counts * slope) @ self._x
            gradient[places] += sign * (counts * slope) @ change
        moves[places] = np.abs(after - before).sum(axis=0)
        return total, gradient, moves, np.nan

    def _change_from_zero(self, effect: _Slope, counts: np.ndarray) -> float:
        values = self._values.numbers[effect.column]
        if effect.entry is not None or not ((values == 0) | (values == 1)).all():
            return np.nan
        return self.sums(_Contrast(effect.name, effect.column, (0.0, None), (1.0, None)), counts)[0]


def _decided(term: Term, comparison: Expression, is_true: bool) -> Term:
    return tuple(replace(part, expression=_with_outcome(part.expression, comparison, is_true)) for part in term)


def _sum_partition(
    encoder: Encoder,
    estimates: Estimates,
    link: Link,
    convert: Callable[[pa.RecordBatch], pa.RecordBatch],
    batches: Iterator[Batch],
) -> _Sums:
    design = encoder.design
    effects = _effects(encoder)
    shape = (len(effects), 2 + design.width)
    total = _Sums(Tally(), 0.0, np.zeros(len(effects)), np.zeros(shape), np.zeros(shape), np.zeros(len(effects)))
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
        counts = finite_values(encoder.frequency, numbers) if encoder.frequency else np.ones(complete.count)
        rows = _Batch(encoder, estimates, link, InputValues(numbers, codes, complete.count))
        total.with_other_texts |= encoder.inputs.with_other_texts(complete)
        found = zip(*(rows.sums(effect, counts) for effect in effects))
        values, gradients, moves, changes = map(np.array, found)
        total.merge(_Sums(Tally(), float(counts.sum()), values, gradients, moves, changes))
    return total


def average_effects(rows: TableRows, estimates: Estimates, link: Link, level: float) -> pd.DataFrame:
    """Average the effects by one pass. One that moves a coefficient with no error has no error itself."""
    encoder = rows.encoder
    effects = _effects(encoder)
    names = [effect.name for effect in effects]
    if not names:
        raise SubdataError("The model has no variable whose effect could be averaged. Add one.")
    read = Read(encoder.inputs.names, batch_rows(encoder.design.width), as_codes=encoder.inputs.coded)
    convert = functools.partial(converted, wanted=rows.conversions, session_zone=zone_of(rows.source))
    summarize = functools.partial(_sum_partition, encoder, estimates, link, convert)
    sums = fold_partitions(rows.source, read, summarize, 16 * len(names) * len(estimates.coef))
    if rows.tally:
        sums.tally.require_same(rows.tally)
    sums.tally.require_rows()
    table, doubts = _inference(pd.Index(names, name="term"), sums, estimates, level)
    for column in dict.fromkeys(
        name
        for name, _ in encoder.inputs.matches
        if name in encoder.inputs.matched_several_times - sums.with_other_texts
    ):
        table.loc[table.index.str.startswith(f"{column} == ")] = np.nan
        doubts.append(
            f"The formula names every value of {column!r}, so none is left to compare with. Write it as a categorical."
        )
    announce(doubts + _omission_doubts(encoder, effects) + _zero_one_doubts(table, sums.changes / sums.rows))
    return table


def _inference(index: pd.Index, sums: _Sums, estimates: Estimates, level: float) -> tuple[pd.DataFrame, list[str]]:
    all_gradients = sums.gradients[:, :-1] / sums.rows
    gradients = all_gradients[:, estimates.covered]
    std_error = np.sqrt(np.maximum(np.einsum("ej,ej->e", gradients @ estimates.cov, gradients), 0.0))
    is_moved, moves_offset = sums.moves[:, :-1] > 0, sums.moves[:, -1] > 0
    lacks_error = (np.nan_to_num(estimates.coef) != 0) & ~estimates.has_error
    lacks_error[estimates.withheld] = True
    std_error[(is_moved & lacks_error).any(axis=1) | ~(is_moved[:, estimates.covered].any(axis=1) | moves_offset)] = (
        np.nan
    )
    std_error[std_error == 0] = np.nan  # A linear model's offset has the slope that it was given.
    is_known = (is_moved & ~np.isnan(estimates.coef)).any(axis=1) | moves_offset
    doubts = []
    if estimates.aliasing and (is_aliased := is_known & estimates.aliasing.affects(all_gradients)).any():
        is_known &= ~is_aliased
        doubts.append(
            f"The margins of {listing(list(index[is_aliased]))} are NaN, because they need a combination of values "
            "that no fitted row has. Average over rows for which every level occurs, or merge the collinear variables."
        )
    estimate, std_error = np.where(is_known, [sums.effects / sums.rows, std_error], np.nan)
    return inference_table(index, estimate, std_error, estimates.df_of(gradients), level), doubts


def _omission_doubts(encoder: Encoder, effects: list[_Effect]) -> list[str]:
    covered = {
        name for each in effects for name in (each.comparison.columns if isinstance(each, _Jump) else [each.column])
    }
    columns = dict.fromkeys(name for part in _parts(encoder) if part.names for name in part.expression.columns)
    left_out = [name for name in columns if name not in covered]
    doubt = f"There is no margin for {listing(left_out)}, which has no slope. Write its steps as comparisons."
    return [doubt] if left_out else []


def _zero_one_doubts(table: pd.DataFrame, changes: np.ndarray) -> list[str]:
    gaps = np.abs(changes - table["estimate"])
    differs = (gaps > _MATERIAL_SHARE * np.abs(changes)) & ~(gaps <= _MATERIAL_ERRORS * table["std_error"])
    return [
        f"{name!r} is only 0 or 1, and its margin is a slope. The change from 0 to 1 is {change:.3g}. For that, "
        f"write C({quote(name)}) in the formula."
        for name, change in zip(table.index[differs], changes[differs])
    ]
