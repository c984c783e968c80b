"""The model matrix as Spark SQL. Nothing that came from the user's data is ever spliced in as code."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .columns.categories import Level
from .encoding.terms import Part, Term, term_width
from .syntax.expressions import OPERATIONS, Expression


class SqlInputs(NamedTuple):
    """SQL for each input column: its value as a double or an array of doubles, and its level's index or null."""

    numbers: Mapping[Any, str]  # By match too.
    codes: Mapping[str, str]


def identifier(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def literal(value: Level) -> str:
    if isinstance(value, str):
        return f"CAST(X'{value.encode().hex()}' AS STRING)"  # Hex needs no escaping, whatever the settings.
    if isinstance(value, int):
        return f"({value}L)"
    return f"({float(value)!r}D)" if math.isfinite(value) else f"CAST('{float(value)}' AS DOUBLE)"


def array(values: Sequence[Level]) -> str:
    return f"array({', '.join(map(literal, values))})"


def number(column: str, spark_type: str) -> str:
    """A column as the double that ``columns.numbers`` makes of it."""
    if spark_type == "date":
        column = f"unix_date({column})"
    elif spark_type == "timestamp":
        column = f"unix_micros({column}) / 1e6D"
    elif spark_type == "timestamp_ntz":
        # Field by field, because Spark's differences of such times go by the session's zone.
        minutes = f"unix_date(CAST({column} AS DATE)) * 1440L + hour({column}) * 60 + minute({column})"
        column = f"(({minutes}) * 60000000L + CAST(extract(SECOND FROM {column}) * 1000000 AS BIGINT)) / 1e6D"
    elif spark_type.startswith("interval"):
        column = f"CAST(CAST({column} AS INTERVAL DAY TO SECOND) AS DECIMAL(30, 6))"
    return column if spark_type == "double" else f"CAST({column} AS DOUBLE)"


def expression(tree: Expression, numbers: Mapping[Any, str]) -> str:
    if tree.kind in ("column", "match"):
        return numbers[tree.value]
    if tree.kind == "number":
        return literal(tree.value)
    if tree.kind == "piecewise":
        return _piecewise(expression(tree.arguments[0], numbers), *tree.value)
    return OPERATIONS[tree.kind].sql.format(*(expression(argument, numbers) for argument in tree.arguments))


def _piecewise(x: str, breaks: Sequence[float], origins: Sequence[float], rows: Sequence[Sequence[float]]) -> str:
    pieces = []
    for origin, row in zip(origins, rows):
        value = literal(row[-1])
        for coefficient in row[-2::-1]:
            value = f"({value} * ({x} - {literal(origin)}) + {literal(coefficient)})"
        pieces.append(value if any(row) else f"({x} * 0D)")
    cases = " ".join(f"WHEN {x} < {literal(end)} THEN {piece}" for end, piece in zip(breaks, pieces))
    return f"(CASE {cases} ELSE {pieces[-1]} END)" if breaks else pieces[0]


class Entry(NamedTuple):
    """SQL for a row's one value among some of a term's ``columns``. ``place`` picks the column, by the row's levels.

    A column is counted from the term's first, and is -1 for a reference level.
    """

    columns: np.ndarray
    place: str | None
    value: str | None


def entries(term: Term, inputs: SqlInputs) -> Iterator[Entry]:
    """A term's entries: one, or one for each position of its vectors. Levels add none, however many they are."""
    columns = np.arange(term_width(term)).reshape([len(part.names) for part in term], order="F")
    places, stride = [], 1
    for axis, part in enumerate(term):
        if part.levels is not None:
            if part.omitted is not None:
                columns = np.insert(columns, part.omitted, -1, axis)
            places.append(f"{inputs.codes[part.column]} * {stride}")
            stride *= len(part.levels)
    for chosen in itertools.product(*(_choices(part, inputs) for part in term)):
        index, values = zip(*chosen)
        yield Entry(np.ravel(columns[index], "F"), " + ".join(places) or None, " * ".join(filter(None, values)) or None)


def _choices(part: Part, inputs: SqlInputs) -> list[tuple[int | slice, str | None]]:
    if part.levels is not None:
        return [(slice(None), None)]
    if part.width is not None:
        return [(i, f"get({inputs.numbers[part.column]}, {i})") for i in range(part.width)]
    return [(0, expression(part.expression, inputs.numbers))]


def looked_up(values: Sequence[Level], place: str | None) -> str:
    # Under ANSI rules, brackets fail on a null index.
    return literal(values[0]) if place is None else f"get({array(values)}, {place})"


def contributions(term: Term, coef: Sequence[float], inputs: SqlInputs) -> list[str]:
    """Summands of the term's share of the linear predictor. Wide terms get one, which keeps the plan small."""
    if len(term) == 1 and term[0].width is not None:
        return [dot(inputs.numbers[term[0].column], array(coef))]
    summands = []
    for entry in entries(term, inputs):
        own = np.append(coef, 0.0)[entry.columns]
        if own.any() or entry.place:
            summands.append(looked_up(own.tolist(), entry.place) + (f" * {entry.value}" if entry.value else ""))
    return summands


def dot(first: str, second: str) -> str:
    return f"aggregate(zip_with({first}, {second}, (_a, _b) -> _a * _b), 0D, (_s, _t) -> _s + _t)"


def total(summands: Sequence[str]) -> str:
    """A balanced sum: a chain of a thousand additions overflows the analyser's stack."""
    if len(summands) == 1:
        return summands[0]
    half = len(summands) // 2
    return f"({total(summands[:half])} + {total(summands[half:])})"


_MEANS = {
    "identity": "{0}",
    "log": "exp({0})",
    "inverse": "try_divide(1D, {0})",
    "sqrt": "power({0}, 2)",
    "logit": "1 / (1 + exp(- {0}))",
    "cloglog": "- expm1(- exp({0}))",
}


def mean(link: str, eta: str) -> str:
    """The inverse of the link of this name."""
    return _normal_cdf(eta) if link == "probit" else _MEANS[link].format(eta)


def finite(value: str) -> str:
    """Null in place of NaN or an infinity."""
    return f"IF(abs({value}) < double('inf'), {value}, NULL)"


def _normal_cdf(x: str) -> str:
    """Spark has none. Near zero this sums the Taylor series, and in the tails Laplace's continued fraction."""
    density = f"exp(- {x} * {x} / 2) / {literal(math.sqrt(2 * math.pi))}"
    series = f"aggregate(sequence(40, 1), 1D, (_s, _k) -> 1 + _s * {x} * {x} / (2 * _k + 1))"
    tail = f"{density} / aggregate(sequence(80, 1), abs({x}), (_s, _k) -> abs({x}) + _k / _s)"
    return (
        f"CASE WHEN abs({x}) < 2.5 THEN 0.5D + {density} * {x} * {series} WHEN {x} < 0 THEN {tail} ELSE 1 - {tail} END"
    )
