"""The frozen encoding: which columns the model matrix has, and how a row fills them."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import SubdataError, listing
from ..kernels.matrix.coded import Coded
from ..kernels.matrix.transpose import copy_columns
from .columns import Kind
from .expressions import Expression, column
from .formula import Formula, Variable

INTERCEPT = "Intercept"
MAX_TERMS = 20_000
_MIN_CODED_WIDTH = 12

# A categorical column's levels in sorted order, each with its label.
Levels = list[tuple[Any, str]]


@dataclass(frozen=True)
class Part:
    """One factor of a term: a number, a vector of ``width`` entries, or indicators of levels."""

    label: str
    expression: Expression
    width: int | None = None
    levels: tuple[Any, ...] | None = None
    level_labels: tuple[str, ...] = ()
    omitted: int | None = None  # The reference level's index, where it gets no column.

    @cached_property
    def names(self) -> list[str]:
        if self.levels is not None:
            prefix = "" if self.omitted is None else "T."
            labels = self.level_labels
            return [f"{self.label}[{prefix}{name}]" for i, name in enumerate(labels) if i != self.omitted]
        return [self.label] if self.width is None else [f"{self.label}[{i}]" for i in range(self.width)]

    def indicator_columns(self, codes: np.ndarray) -> np.ndarray:
        """The column that is 1 for each level code, and -1 for the reference level."""
        if self.omitted is None:
            return codes
        return np.where(codes == self.omitted, -1, codes - (codes > self.omitted))


Term = tuple[Part, ...]


@dataclass(frozen=True)
class Design:
    """The model matrix's columns, the intercept aside. In an interaction the first part varies fastest."""

    terms: tuple[Term, ...]
    intercept: bool

    @cached_property
    def names(self) -> list[str]:
        return [
            ":".join(reversed(combination))
            for term in self.terms
            for combination in itertools.product(*(part.names for part in reversed(term)))
        ]

    @cached_property
    def parts(self) -> list[Part]:
        return [part for term in self.terms for part in term]

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's columns."""
        ends = list(itertools.accumulate(_width(term) for term in self.terms))
        return [slice(start, end) for start, end in zip([0, *ends], ends)]

    @cached_property
    def plain_columns(self) -> dict[str, int]:
        """The place of each term that is a numeric column as it stands."""
        return {term[0].label: span.start for term, span in zip(self.terms, self.spans) if _is_plain(term)}

    @cached_property
    def derived_terms(self) -> list[tuple[Term, slice]]:
        return [(term, span) for term, span in zip(self.terms, self.spans) if not _is_plain(term)]


@dataclass(frozen=True)
class Coding:
    """The terms of a design that are held as codes, each with its first column, and where the other columns go."""

    terms: tuple[tuple[Term, int], ...]
    dense_at: np.ndarray
    width: int

    def attach(self, dense: np.ndarray, codes: Mapping[str, np.ndarray]) -> Coded:
        hot = np.empty((len(self.terms), len(dense)), np.int64)
        for row, (term, first) in zip(hot, self.terms):
            indices = [part.indicator_columns(codes[part.expression.value]) for part in term]
            within = np.ravel_multi_index(indices, [len(part.names) for part in term], mode="clip", order="F")
            row[:] = np.where(np.min(indices, axis=0) < 0, -1, first + within)
        return Coded(dense, self.dense_at, hot, self.width)


def split_coded(design: Design) -> tuple[Design, Coding | None]:
    """The design without its wide categoricals, and their coding if it has any."""
    dense, coded, is_dense = [], [], np.ones(len(design.names), bool)
    for term, span in zip(design.terms, design.spans):
        if _width(term) >= _MIN_CODED_WIDTH and all(part.levels is not None for part in term):
            coded.append((term, span.start))
            is_dense[span] = False
        else:
            dense.append(term)
    coding = Coding(tuple(coded), np.flatnonzero(is_dense), len(is_dense)) if coded else None
    return Design(tuple(dense), design.intercept), coding


def _is_plain(term: Term) -> bool:
    part = term[0]
    return len(term) == 1 and part.levels is None and part.width is None and part.expression == column(part.label)


def term_label(term: Term) -> str:
    return ":".join(part.label for part in term)


def _width(term: Term) -> int:
    return math.prod(len(part.names) for part in term)


@np.errstate(all="ignore")
def fill(out: np.ndarray, term: Term, values: Mapping[str, np.ndarray], codes: Mapping[str, np.ndarray]) -> None:
    """Write a term's columns from the numeric columns' values and the categorical columns' codes."""
    n = len(out)
    if len(term) == 1 and term[0].levels is None:
        copy_columns(out, term[0].expression.evaluate(values).reshape(out.shape))
        return
    # Each row has one entry per combination of vector positions; levels only say where it goes.
    entries, target, stride = np.ones((n, 1)), np.zeros((n, 1), np.int64), 1
    live = np.ones(n, bool)
    for part in term:
        if part.levels is not None:
            index = part.indicator_columns(codes[part.expression.value])
            live &= index >= 0
            target = target + stride * index[:, None]
        else:
            block = part.expression.evaluate(values).reshape(n, len(part.names), 1)
            shape = (n, block.shape[1] * entries.shape[1])
            entries = (block * entries[:, None, :]).reshape(shape)
            target = (stride * np.arange(block.shape[1])[:, None] + target[:, None, :]).reshape(shape)
        stride *= len(part.names)
    out[:] = 0.0
    out[np.flatnonzero(live)[:, None], target[live]] = entries[live]


def freeze(formula: Formula, levels: Mapping[str, Levels], widths: Mapping[str, int]) -> Design:
    """Code the formula's terms at full rank, given each categorical's levels and each vector's width."""
    spanned: set[frozenset[Variable]] = {frozenset()} if formula.intercept else set()
    terms = [
        tuple(_part(variable, reduced, levels, widths) for variable, reduced in coding.items())
        for term in formula.terms
        for coding in _codings(term, spanned)
    ]
    total = sum(map(_width, terms))
    if total > MAX_TERMS:
        widest = term_label(max(terms, key=_width))
        raise SubdataError(
            f"The formula has {total:,} terms, above the limit of {MAX_TERMS:,}. "
            f"Leave some out or merge levels, starting with {widest!r}."
        )
    design = Design(tuple(terms), formula.intercept)
    repeated = [name for name, count in Counter([INTERCEPT, *design.names]).items() if count > 1]
    if repeated:
        raise SubdataError(f"Two terms would be named {listing(repeated)}. Rename the column.")
    return design


def _codings(term: tuple[Variable, ...], spanned: set[frozenset[Variable]]) -> list[dict[Variable, bool]]:
    """The fewest products that add what ``term`` spans beyond ``spanned``; True omits the reference.

    A categorical spans the constant plus its contrasts, so a term splits into one piece per subset
    of its categoricals. Pieces seen before are left out. Two that differ by one set of contrasts
    join into one with all of that variable's levels.
    """
    options = [([v], []) if v.kind is Kind.CATEGORY else ([v],) for v in term]
    pieces = [list(itertools.chain(*choice)) for choice in itertools.product(*options)]
    codings: list[dict[Variable, bool]] = []
    for piece in sorted(pieces, key=len):
        if frozenset(piece) in spanned:
            continue
        spanned.add(frozenset(piece))
        coding = {variable: variable.kind is Kind.CATEGORY for variable in piece}
        while joined := _joinable(coding, codings):
            codings.remove(joined[0])
            coding[joined[1]] = False
        codings.append(coding)
    return codings


def _joinable(
    coding: dict[Variable, bool], earlier: list[dict[Variable, bool]]
) -> tuple[dict[Variable, bool], Variable] | None:
    for other in earlier:
        for variable, reduced in coding.items():
            if reduced and other == {v: r for v, r in coding.items() if v != variable}:
                return other, variable
    return None


def _part(variable: Variable, reduced: bool, levels: Mapping[str, Levels], widths: Mapping[str, int]) -> Part:
    name = variable.expression.value
    if variable.kind is not Kind.CATEGORY:
        return Part(variable.label, variable.expression, widths[name] if variable.kind is Kind.VECTOR else None)
    values, labels = zip(*levels[name])
    spellings = [variable.reference, f"{variable.reference}.0"]
    matches = [i for i, label in enumerate(labels) if variable.reference is None or label in spellings]
    if not matches:
        raise SubdataError(f"Column {name!r} has no level {variable.reference!r}. It has {listing(labels)}.")
    return Part(variable.label, variable.expression, None, values, labels, matches[0] if reduced else None)
