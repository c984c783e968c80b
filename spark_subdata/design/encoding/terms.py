"""The frozen encoding: which columns the model matrix has, and how a row fills them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...errors import SubdataError, as_list, unknown_name
from ...kernels.matrix.transpose import copy_columns
from ..columns.categories import Level
from ..columns.vectors import Numeric, as_array
from ..syntax.expressions import Expression, column_expression
from ..syntax.spelling import TermKey, term_key, variable_key
from ..syntax.variables import quote

INTERCEPT = "Intercept"


class InputValues(NamedTuple):
    """The numeric columns of some rows, and their categorical columns as level codes."""

    numbers: Mapping[Any, Numeric]  # By column or match.
    codes: Mapping[str, np.ndarray]
    rows: int


@dataclass(frozen=True)
class Part:
    """One factor of a term: a number, a vector of ``width`` entries, or indicators of levels."""

    label: str
    expression: Expression
    width: int | None = None
    levels: tuple[Level, ...] | None = None
    level_labels: tuple[str, ...] = ()
    omitted: int | None = None  # The reference level's index, where it gets no column.
    entry_names: tuple[str, ...] = field(default=(), compare=False)  # A vector's own, for its first entries.
    reference: int | None = None  # The index of a reference level that the user named, but that has a column.
    centre: float = 0.0  # What ``expression`` takes off the variable that ``label`` names.
    variable: str = ""  # The formula's own text, where that makes several parts: a boolean's or a cut's.

    @property
    def written(self) -> str:
        """The variable as the formula has it, which for a curve is the whole curve."""
        return self.variable or (self.label.rpartition("[")[0] if self.expression.kind == "piecewise" else self.label)

    @cached_property
    def key(self) -> str:
        """What any spelling of the variable has in common."""
        return variable_key(quote(self.written) if self.written in self.expression.columns else self.written)

    @property
    def column(self) -> str:
        """The table's column behind a categorical or a vector."""
        return self.expression.value

    @cached_property
    def names(self) -> list[str]:
        if self.levels is not None:
            prefix = "" if self.omitted is None else "T."
            labels = self.level_labels
            return [f"{self.label}[{prefix}{name}]" for i, name in enumerate(labels) if i != self.omitted]
        return [self.label] if self.width is None else [f"{self.label}[{i}]" for i in range(self.width)]

    def indicator_columns(self, values: InputValues) -> np.ndarray:
        """The column that is 1 for each row, and -1 for the reference level."""
        codes = values.codes[self.column]
        if self.omitted is None:
            return codes
        return np.where(codes == self.omitted, -1, codes - (codes > self.omitted))


Term = tuple[Part, ...]


@dataclass(frozen=True)
class Design:
    """The model matrix's columns, the intercept aside. In an interaction the first part varies fastest."""

    terms: tuple[Term, ...]
    intercept: bool
    booleans: tuple[str, ...] = ()  # The numeric columns that are true or false.

    @cached_property
    def names(self) -> list[str]:
        return [
            ":".join(reversed(combination))
            for term in self.terms
            for combination in itertools.product(*(part.names for part in reversed(term)))
        ]

    @cached_property
    def features(self) -> dict[str, str]:
        """The name that a vector gives each of its terms."""
        alone = [term[0] for term in self.terms if len(term) == 1]
        return {term: name for part in alone for term, name in zip(part.names, part.entry_names) if name}

    @cached_property
    def width(self) -> int:
        return len(self.names)

    @cached_property
    def parts(self) -> list[Part]:
        return [part for term in self.terms for part in term]

    @cached_property
    def levels(self) -> dict[str, tuple[Level, ...]]:
        """The levels of each categorical column."""
        return {part.column: part.levels for part in self.parts if part.levels is not None}

    @cached_property
    def spans(self) -> list[tuple[Term, slice]]:
        """Each term with its columns."""
        ends = list(itertools.accumulate(map(term_width, self.terms)))
        return list(zip(self.terms, map(slice, [0, *ends], ends)))

    @cached_property
    def plain_columns(self) -> dict[str, int]:
        """The place of each term that is a numeric column as it stands."""
        return {term[0].label: span.start for term, span in self.spans if _is_plain(term)}

    @cached_property
    def derived_spans(self) -> list[tuple[Term, slice]]:
        """The other terms."""
        return [(term, span) for term, span in self.spans if not _is_plain(term)]

    @cached_property
    def factor_of_columns(self) -> np.ndarray:
        """The number of each column's term if that term is made of categoricals alone, and else -1."""
        numbers = [t if all(part.levels is not None for part in term) else -1 for t, term in enumerate(self.terms)]
        return np.repeat(np.array(numbers, np.int64), list(map(term_width, self.terms)))

    def places_in(self, part: Part) -> np.ndarray:
        """Which of this part's own columns each of the design's is a multiple of, or -1."""
        places = np.full(self.width, -1)
        for term, span in self.spans:
            if part in term and span.stop > span.start:
                stride = term_width(term[: term.index(part)])
                places[span] = np.arange(span.stop - span.start) // stride % len(part.names)
        return places

    @cached_property
    def named_references(self) -> np.ndarray:
        """Flag the coefficients that belong to a reference level which the user named."""
        flags = np.zeros(1 + self.width, bool)
        for part in {part for part in self.parts if part.reference is not None}:
            flags[1:] |= self.places_in(part) == part.reference
        return flags

    @cached_property
    def priority(self) -> np.ndarray | None:
        """The coefficients in the order in which collinear ones are kept, if it is not their own.

        A named reference comes last in its term, so that it is the one to go.
        """
        if not self.named_references.any():
            return None
        term_numbers = np.repeat(np.arange(1 + len(self.terms)), [1, *map(term_width, self.terms)])
        return np.lexsort([self.named_references, term_numbers])

    def matrix(self, values: InputValues) -> np.ndarray:
        """The model matrix of these rows, in column order."""
        x = np.empty((values.rows, self.width), order="F")
        for term, span in self.spans:
            fill_term(x[:, span], term, values)
        return x

    def coefficient_names(self) -> list[str]:
        """The names of all coefficients. The intercept's is first, whether or not the model has one."""
        return [INTERCEPT, *self.names]

    @cached_property
    def formula_terms(self) -> dict[str, list[str]]:
        """Each term as the formula has it, with the names of its coefficients."""
        found: dict[str, list[str]] = {}
        for term, span in self.spans:
            found.setdefault(":".join(part.written for part in term), []).extend(self.names[span])
        return found

    @cached_property
    def _by_name(self) -> dict[str, list[str]]:
        coefficients = self.coefficient_names() if self.intercept else self.names
        return self.formula_terms | {name: [name] for name in coefficients}

    @cached_property
    def _by_key(self) -> dict[TermKey, set[str]]:
        found: dict[TermKey, set[str]] = defaultdict(set)
        found[term_key(INTERCEPT)] = {INTERCEPT} & self._by_name.keys()
        for term, span in self.spans:
            found[frozenset((part.key, "") for part in term)].add(":".join(part.written for part in term))
            endings = [[(part.key, name.removeprefix(part.written)) for name in part.names] for part in reversed(term)]
            for name, key in zip(self.names[span], itertools.product(*endings)):
                found[frozenset(key)].add(name)
        return found

    def named(self, text: str) -> list[str] | None:
        """The coefficients of the term or coefficient that this is any spelling of."""
        if text in self._by_name:
            return self._by_name[text]
        names = self._by_key.get(term_key(text), set()) if isinstance(text, str) else set()
        return self._by_name[min(names)] if len(names) == 1 else None

    def find_terms(self, terms: str | Sequence[str]) -> list[str]:
        """Coefficient names, with each categorical, vector or interaction replaced by all of its own."""
        found: list[str] = []
        for text in as_list(terms):
            if (names := self.named(text)) is None:
                raise unknown_name("term", text, self._by_name)
            found += names
        found = list(dict.fromkeys(found))
        if not found:
            raise SubdataError("No term was named. Give at least one.")
        return found

    def term_mask(self, terms: str | Sequence[str]) -> np.ndarray:
        """Flag the ``coefficient_names`` that these terms name."""
        found = set(self.find_terms(terms))
        return np.array([name in found for name in self.coefficient_names()])


def _is_plain(term: Term) -> bool:
    part = term[0]
    is_number = part.levels is None and part.width is None
    return len(term) == 1 and is_number and part.expression == column_expression(part.label)


def term_label(term: Term) -> str:
    """The term as a formula writes it."""
    return ":".join(part.label for part in term)


def term_width(term: Term) -> int:
    return math.prod(len(part.names) for part in term)


@np.errstate(all="ignore")
def fill_term(out: np.ndarray, term: Term, values: InputValues) -> None:
    """Write a term's columns."""
    n = values.rows
    if len(term) == 1 and term[0].levels is None:
        copy_columns(out, as_array(term[0].expression.evaluate(values.numbers)).reshape(out.shape))
        return
    if len(term) == 1:
        [part] = term
        levels = np.delete(np.arange(len(part.level_labels)), [] if part.omitted is None else part.omitted)
        np.equal(values.codes[part.column], levels[:, None], out=out.T)
        return
    # Each row has one entry per combination of vector positions; levels only say where it goes.
    entries = np.ones((n, 1))
    places = np.zeros((n, 1), np.int64)
    has_entries = np.ones(n, bool)
    stride = 1
    for part in term:
        if part.levels is not None:
            indicator = part.indicator_columns(values)
            has_entries &= indicator >= 0
            places = places + stride * indicator[:, None]
        else:
            factor = as_array(part.expression.evaluate(values.numbers)).reshape(n, len(part.names), 1)
            shape = (n, factor.shape[1] * entries.shape[1])
            entries = (factor * entries[:, None, :]).reshape(shape)
            places = (stride * np.arange(factor.shape[1])[:, None] + places[:, None, :]).reshape(shape)
        stride *= len(part.names)
    out[:] = 0.0
    out[np.flatnonzero(has_entries)[:, None], places[has_entries]] = entries[has_entries]
