"""A model's variables: the effects that each has, and the settings that ``at=`` asks for."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ...design.columns.categories import LabelledLevel, Level
from ...design.columns.units import DATES, DURATIONS, INSTANTS, NUMBERS, InputUnit
from ...design.columns.zones import named_zone
from ...design.encoding.encoder import Encoder
from ...design.encoding.terms import Part
from ...design.syntax.derivatives import derivative
from ...design.syntax.expressions import Expression, Match, column_expression
from ...design.syntax.spelling import variable_key
from ...design.syntax.variables import quote
from ...engine.grouping import shown_values
from ...errors import SubdataError, check_number, listing, unknown_name
from .forms import Setting, Slope, Terms

_MAX_SETTINGS = 2_000
_SECONDS_A_DAY = 86_400


class Changes(NamedTuple):
    """Settings of one variable. The first is the reference, and each other's change from it has a name."""

    columns: Sequence[str]
    settings: list[Setting]
    names: list[str]


def _comparisons(expression: Expression) -> list[Expression]:
    if expression.is_comparison and expression.kind != "I":
        return [expression] if expression.numeric_columns else []
    return [each for argument in expression.arguments for each in _comparisons(argument)]


class Variables:
    """The columns that a model's terms and offset use."""

    def __init__(self, encoder: Encoder, units: Mapping[str, InputUnit]) -> None:
        self._design = design = encoder.design
        self._units = units
        self.terms: Terms = [(term, 1 + span.start) for term, span in design.spans]
        if encoder.offset:
            self.terms = [*self.terms, ((Part(encoder.offset.label, encoder.offset.expression),), 1 + design.width)]
        self.size = 2 + design.width
        self.parts: dict[str, list[Part]] = {}
        for part in dict.fromkeys(part for term, _ in self.terms for part in term):
            for name in part.expression.columns:
                self.parts.setdefault(name, []).append(part)

    def columns_of(self, text: str) -> list[str]:
        """The column of this name, or the columns of the variable that the formula spells so."""
        if text in self.parts:
            return [text]
        key = variable_key(str(text))
        found = [name for name in self.parts if variable_key(quote(name)) == key]
        found = found or [name for name, parts in self.parts.items() if any(part.key == key for part in parts)]
        if not found:
            raise unknown_name("variable", text, self.parts)
        return found

    def column_of(self, text: str) -> str:
        """The column that this names. A function of it, such as its log, would have other values."""
        column, *others = self.columns_of(text)
        is_column = variable_key(str(text)) == variable_key(quote(column)) or text == column or self.factor(column)
        if others or not is_column:
            raise SubdataError(f"{text!r} is computed from {listing([column, *others])}. Name a column itself.")
        return column

    def factor(self, column: str) -> Part | None:
        return next((part for part in self.parts[column] if part.levels), None)

    def _matches(self, column: str) -> list[Match]:
        found = (match for part in self.parts[column] for match in part.expression.matches if match[0] == column)
        return list(dict.fromkeys(found))

    def discrete_values(self, column: str) -> list[Any] | None:
        """The values that the model tells apart, unless the column is a number."""
        if factor := self.factor(column):
            return [
                shown_values((LabelledLevel(*level),))[0] for level in zip(factor.levels or (), factor.level_labels)
            ]
        if matches := self._matches(column):
            return [text for _, text in matches]
        return [False, True] if column in self._design.booleans else None

    def _setting(self, column: str, value: object, level: int | None = None) -> Setting:
        """``value`` is a number or text as the design holds it."""
        numbers = {Expression("match", match): float(match[1] == value) for match in self._matches(column)}
        if isinstance(value, int | float):
            numbers[column_expression(column)] = float(value)
        return Setting(numbers, {} if level is None else {column: level})

    def setting(self, column: str, value: object) -> Setting:
        """The setting of a column to a value that the user gave."""
        if self.parts[column][0].width is not None:
            raise SubdataError(f"{column!r} is a vector, which cannot be set. Leave it out of at=.")
        if factor := self.factor(column):
            levels, labels = list(factor.levels or ()), factor.level_labels
            if not (str(value) in labels or value in levels):
                raise unknown_name(f"level of {column!r} called", str(value), labels)
            level = labels.index(str(value)) if str(value) in labels else levels.index(cast(Level, value))
            return self._setting(column, levels[level], level)
        if self._matches(column):
            return self._setting(column, str(value))
        return self._setting(column, self._number(column, value))

    def _number(self, column: str, value: Any) -> float:
        kind = self._units[column].kind if column in self._units else NUMBERS
        if kind != NUMBERS and not isinstance(value, int | float):
            try:
                seconds = pd.Timedelta(value).total_seconds() if kind == DURATIONS else self._seconds(column, value)
            except (ValueError, TypeError):
                raise SubdataError(f"{column!r} holds {kind}, and {value!r} is not one. Pass such a value.") from None
            value = seconds // _SECONDS_A_DAY if kind == DATES else seconds
        if isinstance(value, str):  # As from a flag.
            with contextlib.suppress(ValueError):
                value = float({"true": "1", "false": "0"}.get(value.lower(), value))
        return check_number(f"at[{column!r}]", int(value) if isinstance(value, bool | np.bool_) else value)

    def _seconds(self, column: str, value: Any) -> float:
        time, unit = pd.Timestamp(value), self._units[column]
        if unit.kind != INSTANTS:
            return time.tz_localize(None).timestamp()
        return (time if time.tzinfo else time.tz_localize(named_zone(unit.zone or "UTC"))).timestamp()

    def as_given(self, column: str, numbers: np.ndarray) -> list[Any]:
        """A column's numbers as the values that they stand for."""
        unit = self._units.get(column, InputUnit(NUMBERS))
        if unit.kind in (NUMBERS, DURATIONS):
            return numbers.tolist()
        return list(pd.to_datetime(numbers.round(), unit="D" if unit.kind == DATES else "s", utc=unit.kind == INSTANTS))

    def grid(self, at: Mapping[str, Any] | None) -> tuple[list[str], dict[tuple, Setting]]:
        """The columns of ``at=``, and a setting for each combination of their values."""
        if not isinstance(at, Mapping | None):
            raise SubdataError(f"at must be a dict such as {{'hour': [6, 12]}}, not {at!r}.")
        values = {self.column_of(name): _listed(each) for name, each in (at or {}).items()}
        if not 0 < np.prod([len(each) for each in values.values()]) <= _MAX_SETTINGS:
            raise SubdataError(f"at= must give 1 to {_MAX_SETTINGS:,} combinations of values.")
        settings = {name: {value: self.setting(name, value) for value in each} for name, each in values.items()}
        return list(values), {
            combination: functools.reduce(
                Setting.__or__, map(dict.__getitem__, settings.values(), combination), Setting()
            )
            for combination in itertools.product(*settings.values())
        }

    def effects(self, column: str) -> tuple[dict[str, Slope], list[Changes]]:
        """A column's slopes by name, and its changes. One that is both a number and a categorical has only changes."""
        parts = self.parts[column]
        if factor := self.factor(column):
            base = next((each for part in parts for each in (part.omitted, part.reference) if each is not None), 0)
            order = sorted(range(len(factor.level_labels)), key=lambda level: level != base)
            settings = [self._setting(column, (factor.levels or ())[level], level) for level in order]
            return {}, [
                Changes([column], settings, [f"{column}[T.{factor.level_labels[level]}]" for level in order[1:]])
            ]
        if matches := self._matches(column):
            settings = [self._setting(column, text) for text in (None, *(text for _, text in matches))]
            return {}, [Changes([column], settings, [f"{column} == {text!r}" for _, text in matches])]
        if column in self._design.booleans:
            return {}, [self.from_zero_to_one(column)]
        if (width := parts[0].width) is not None:
            return {f"{column}[{j}]": Slope(column, j) for j in range(width)}, []
        has_slope = any(derivative(part.expression, column) for part in parts)
        return {column: Slope(column)} if has_slope else {}, _jumps(column, parts, has_slope) + _bins(parts)

    def from_zero_to_one(self, column: str) -> Changes:
        return Changes([column], [self._setting(column, 0), self._setting(column, 1)], [column])


def _listed(values: object) -> list[Any]:
    is_several = isinstance(values, Iterable) and not isinstance(values, str | bytes)
    found = list(cast(Iterable, values)) if is_several else [values]
    if not all(isinstance(each, Hashable) for each in found):
        raise SubdataError(f"at= takes a value or a list of values for each column, not {values!r}.")
    return [each.item() if isinstance(each, np.number) else each for each in found]


def _jumps(column: str, parts: list[Part], has_slope: bool) -> list[Changes]:
    """Where a comparison turns true. One inside arithmetic, as in a hinge, is part of the slope if there is one."""
    names: dict[Expression, str] = {}
    for part in sorted(parts, key=lambda part: part.expression.is_comparison):
        found = [each for each in _comparisons(part.expression) if column in each.columns]
        if part.expression.is_comparison or not has_slope:
            names |= {each: part.written if len(found) == 1 else f"{part.written}[{j}]" for j, each in enumerate(found)}
    return [
        Changes(each.columns, [Setting({each: outcome, each.opposite: 1 - outcome}) for outcome in (0.0, 1.0)], [name])
        for each, name in names.items()
    ]


def _bins(parts: list[Part]) -> list[Changes]:
    """The changes from each cut's first interval, whose indicator is 1 less the others."""
    cuts: dict[str, dict[Expression, str]] = {}
    for part in parts:
        if part.variable and part.expression.kind == "/":
            interval = part.label.removeprefix(f"{part.variable}[").removeprefix("T.")
            cuts.setdefault(part.variable, {})[part.expression] = f"{part.variable}[T.{interval}"
    return [
        Changes(
            next(iter(bins)).columns,
            [Setting({each: float(each == chosen) for each in bins}) for chosen in (None, *bins)],
            list(bins.values()),
        )
        for bins in cuts.values()
    ]
