"""The linear predictor under many settings at once, from the terms' structure.

Once a variable is set, each term that has it is a constant times its other parts: its *cofactor*. Most cofactors are
1, and all settings share the others. So a hundred levels cost one small matrix, and not a hundred model matrices.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...design.encoding.terms import Design, Part, Term, term_width
from ...design.syntax.derivatives import derivative
from ...design.syntax.expressions import Expression, number_expression
from ...errors import SubdataError

# Each term with the place of its first coefficient. An offset is a last term, whose coefficient is 1.
Terms = Sequence[tuple[Term, int]]


@dataclass(frozen=True)
class Setting:
    """Values for every row: of some nodes of the terms' expressions, and of some categoricals, by level."""

    numbers: Mapping[Expression, float] = field(default_factory=dict)
    levels: Mapping[str, int] = field(default_factory=dict)

    def __or__(self, other: Setting) -> Setting:
        return Setting({**self.numbers, **other.numbers}, {**self.levels, **other.levels})

    @property
    def columns(self) -> set[str]:
        return {*self.levels, *(name for node in self.numbers for name in node.columns)}


class Slope(NamedTuple):
    """The slope in a numeric column, or in one entry of a vector."""

    column: str
    entry: int | None = None


class _Fixed(NamedTuple):
    """A part whose columns are all zero but this one."""

    place: int
    value: float


def _under(part: Part, setting: Setting) -> Part | _Fixed:
    if part.levels is not None:
        level = setting.levels.get(part.column)
        if level is None or level == part.omitted:
            return part if level is None else _Fixed(0, 0.0)
        return _Fixed(level - (part.omitted is not None and level > part.omitted), 1.0)
    expression = part.expression.replacing({node: number_expression(value) for node, value in setting.numbers.items()})
    if expression.columns:
        return replace(part, expression=expression)
    value = float(expression.evaluate({}))
    if not np.isfinite(value):
        raise SubdataError(f"{part.written!r} is undefined at one of these values. Choose others.")
    return _Fixed(0, value)


def _sloped(term: Term, slope: Slope) -> Iterator[tuple[Part | _Fixed, ...]]:
    """The summands of a term's slope, by the product rule."""
    for i, part in enumerate(term):
        if part.width is not None and part.column == slope.column and slope.entry is not None:
            yield (*term[:i], _Fixed(slope.entry, 1.0), *term[i + 1 :])
        elif part.levels is None and (expression := derivative(part.expression, slope.column)):
            yield (*term[:i], replace(part, expression=expression), *term[i + 1 :])


def _by_column(terms: Terms) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for t, (term, _) in enumerate(terms):
        for name in {name for part in term for name in part.expression.columns}:
            found.setdefault(name, []).append(t)
    return found


class Forms:
    """For each of some outputs, a row's sum over some terms: ``(1, cofactors) @ weights(coef)[:, output]``."""

    def __init__(self, outputs: int, size: int) -> None:
        self.outputs = outputs
        self.is_own = np.zeros(size, bool)  # The coefficients of those terms.
        self._starts: dict[Term, int] = {(): 0}
        self._width = 1
        # Which cofactor's column each coefficient multiplies, in which output and by how much.
        self._entries: list[np.ndarray] = [np.empty((4, 0))]

    @classmethod
    def of_settings(cls, terms: Terms, size: int, settings: Sequence[Setting]) -> Forms:
        """The terms that any of these settings changes, under each."""
        forms = cls(len(settings), size)
        by_column = _by_column(terms)
        changed = {t for name in set().union(*(each.columns for each in settings)) for t in by_column.get(name, ())}
        for term, first in (terms[t] for t in sorted(changed)):
            for output, setting in enumerate(settings):
                forms._add(output, term, first, [_under(part, setting) for part in term])
        return forms

    @classmethod
    def of_slopes(cls, terms: Terms, size: int, slopes: Sequence[tuple[Slope, Setting]]) -> Forms:
        """The linear predictor's slopes, each under its setting."""
        forms = cls(len(slopes), size)
        by_column = _by_column(terms)
        for output, (slope, setting) in enumerate(slopes):
            for term, first in (terms[t] for t in by_column[slope.column]):
                for parts in _sloped(term, slope):
                    forms._add(
                        output,
                        term,
                        first,
                        [_under(each, setting) if isinstance(each, Part) else each for each in parts],
                    )
        return forms

    def _add(self, output: int, term: Term, first: int, parts: list[Part | _Fixed]) -> None:
        self.is_own[first : first + term_width(term)] = True
        value = np.prod([part.value for part in parts if isinstance(part, _Fixed)])
        if not (value and term_width(term)):
            return
        coefficients = np.arange(first, first + term_width(term)).reshape([len(part.names) for part in term], order="F")
        chosen = np.ravel(
            coefficients[tuple(part.place if isinstance(part, _Fixed) else slice(None) for part in parts)], "F"
        )
        cofactor = tuple(part for part in parts if isinstance(part, Part))
        if cofactor not in self._starts:
            self._starts[cofactor] = self._width
            self._width += len(chosen)
        columns = self._starts[cofactor] + np.arange(len(chosen))
        self._entries.append(np.array(np.broadcast_arrays(columns, output, chosen, value)))

    @property
    def cofactors(self) -> Design:
        return Design(tuple(self._starts)[1:], intercept=True)

    def _unpacked(self) -> tuple[np.ndarray, ...]:
        if len(self._entries) > 1:
            self._entries = [np.hstack(self._entries)]
        return *self._entries[0][:3].astype(np.int64), self._entries[0][3]

    def weights(self, coef: np.ndarray) -> np.ndarray:
        columns, outputs, coefficients, values = self._unpacked()
        weights = np.zeros((self._width, self.outputs))
        np.add.at(weights, (columns, outputs), values * coef[coefficients])
        return weights

    def gradients(self, sums: np.ndarray) -> np.ndarray:
        """Each output's gradient in the coefficients, from its sums over rows of ``(1, cofactors)``."""
        columns, outputs, coefficients, values = self._unpacked()
        gradients = np.zeros((self.outputs, len(self.is_own)))
        np.add.at(gradients, (outputs, coefficients), values * sums[columns, outputs])
        return gradients

    @property
    def footprints(self) -> np.ndarray:
        """Gradients at made-up sums. Two outputs differ in a coefficient here just where they differ for some row."""
        return self.gradients(np.outer(np.random.default_rng(0).uniform(1, 2, self._width), np.ones(self.outputs)))
