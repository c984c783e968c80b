"""A design's matrix, with the terms that are mostly zeros held sparse."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from ...errors import SubdataError
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.dense import DenseMatrix, TiledMatrix
from ...kernels.matrix.inspection import inspect_column
from ...kernels.matrix.sparse_parts import Indicators, simplest_part
from ...kernels.matrix.split import SplitMatrix
from ...kernels.matrix.views import ColumnViews
from ..columns.categories import LevelCodes
from ..columns.vectors import as_csr, is_sparse
from .inputs import CompleteRows
from .terms import Design, InputValues, Part, Term, term_label, term_width

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# A design whose categoricals are all narrower is faster as dense columns.
_MIN_SPARSE_WIDTH = 12
# Terms of categoricals alone are faster as codes from so many columns together.
_MIN_CODED_COLUMNS = 8
# A vector's position that is filled in more of the rows is held dense. It is then centred, which a large mean needs.
_MAX_SPARSE_SHARE = 0.5


_Check = Callable[[str, np.ndarray], None]


class _Entries(NamedTuple):
    """One for each row, which may be a zero."""

    columns: np.ndarray | int
    values: np.ndarray | float


class _CodeValues(dict[str, np.ndarray]):
    """Written out only if they are asked for."""

    def __init__(self, codes: Mapping[str, LevelCodes]) -> None:
        self._codes = codes

    def __missing__(self, name: str) -> np.ndarray:
        return self._codes[name].values


class Coding:
    def __init__(self, design: Design) -> None:
        self._design = design
        can_be_sparse = [term_width(term) > 0 and len(_vectors(term)) <= 1 for term in design.terms]
        # The columns for each of a row's entries.
        spreads = [term_width(tuple(filter(_is_categorical, term))) for term in design.terms]
        has_wide = any(can and spread >= _MIN_SPARSE_WIDTH for can, spread in zip(can_be_sparse, spreads))
        self._can_be_sparse = can_be_sparse
        is_pure = [can and all(map(_is_categorical, term)) for can, term in zip(can_be_sparse, design.terms)]
        self._is_coded = [
            has_wide and can and any(map(_is_categorical, term)) for can, term in zip(can_be_sparse, design.terms)
        ]
        if not has_wide and sum(itertools.compress(spreads, is_pure)) >= _MIN_CODED_COLUMNS:
            self._is_coded = is_pure
        self._dense_designs: dict[tuple[bool, ...], tuple[Design, np.ndarray]] = {}

    @property
    def width(self) -> int:
        return self._design.width

    def __reduce__(self) -> tuple:
        return Coding, (self._design,)

    @cached_property
    def row_values(self) -> int:
        """The most that a row of the matrix holds."""
        pairs = zip(self._design.terms, self._is_coded)
        return sum(term_width(_vectors(term) if is_coded else term) for term, is_coded in pairs)

    @property
    def with_indicators(self) -> tuple[np.ndarray, int] | None:
        """The dense columns and the number of coded terms, if every matrix's sparse part is sure to be indicators."""
        coded = list(itertools.compress(self._design.terms, self._is_coded))
        if (
            not coded
            or any(map(_vectors, self._design.terms))
            or not all(map(_is_categorical, itertools.chain(*coded)))
        ):
            return None
        return self._dense_part(tuple(self._is_coded))[1], len(coded)

    def matrix(self, complete: CompleteRows, codes: Mapping[str, LevelCodes], checks: bool = True) -> Matrix:
        """Build the complete rows' matrix from their level codes. If it ``checks``, an undefined term is refused."""
        values = InputValues(complete.numbers, _CodeValues(codes), complete.count)
        check = require_finite if checks else _let_pass
        held_sparse = self._is_coded
        if any(map(is_sparse, complete.whole.values())):
            held_sparse = [
                is_coded or (can and any(is_sparse(complete.whole[part.column]) for part in _vectors(term)))
                for term, can, is_coded in zip(self._design.terms, self._can_be_sparse, self._is_coded)
            ]
        if not any(held_sparse):
            return _dense_matrix(self._design, complete, values, check)
        dense_design, dense_at = self._dense_part(tuple(held_sparse))
        spans = [each for each, is_held in zip(self._design.spans, held_sparse) if is_held]
        dense = _dense_matrix(dense_design, complete, values, check)
        if all(_is_categorical(part) for term, _ in spans for part in term):
            return SplitMatrix(dense, dense_at, _indicators(spans, codes, values, self._design.width))
        sparse = _sparse_matrix(spans, values, self._design.width, check)
        x = SplitMatrix(dense, dense_at, simplest_part(sparse))
        if not any(_vectors(term) for term, _ in spans):
            return x
        filled = np.flatnonzero(np.bincount(sparse.indices) > _MAX_SPARSE_SHARE * len(x))
        return x.with_dense(np.union1d(dense_at, filled)) if len(filled) else x

    def _dense_part(self, held_sparse: tuple[bool, ...]) -> tuple[Design, np.ndarray]:
        """The other terms, and their columns."""
        if held_sparse not in self._dense_designs:
            terms = tuple(term for term, is_held in zip(self._design.terms, held_sparse) if not is_held)
            by_column = np.repeat(held_sparse, list(map(term_width, self._design.terms)))
            self._dense_designs[held_sparse] = Design(terms, self._design.intercept), np.flatnonzero(~by_column)
        return self._dense_designs[held_sparse]


def _is_categorical(part: Part) -> bool:
    return part.levels is not None


def _vectors(term: Term) -> Term:
    return tuple(part for part in term if part.width is not None)


def _dense_matrix(design: Design, complete: CompleteRows, values: InputValues, check: _Check) -> TiledMatrix:
    if not design.derived_spans:
        names = list(design.plain_columns)
        readings = [complete.readings[name] for name in names] if complete.readings else None
        return ColumnViews([complete.whole[name] for name in names], complete.length, complete.selected, readings)
    x = design.matrix(values)
    for term, span in design.derived_spans:
        if _may_be_undefined(term):
            check(term_label(term), x[:, span])
    return DenseMatrix(x)


def _may_be_undefined(term: Term) -> bool:
    """The inputs themselves have been checked."""
    numeric = [part for part in term if not _is_categorical(part)]
    return len(numeric) > 1 or any(part.expression.kind != "column" for part in numeric)


def require_finite(label: str, values: np.ndarray) -> None:
    if not inspect_column(values).is_finite:
        if label.startswith("cut("):
            raise SubdataError(
                f"Some rows have no interval of {label.rpartition(')[')[0]}). Their value is undefined, or lies where "
                "the fitted rows had none. Filter those rows, or fit all rows again."
            )
        raise SubdataError(
            f"{label!r} is infinite or undefined for some rows, as the log of zero is. "
            "Filter those rows or change the expression."
        )


def _let_pass(label: str, values: np.ndarray) -> None:
    """A prediction is null where a term is undefined, and no error."""


def _indicators(
    spans: list[tuple[Term, slice]], codes: Mapping[str, LevelCodes], values: InputValues, width: int
) -> Indicators:
    places = np.empty((len(spans), values.rows), np.uint32)
    for out, (term, span) in zip(places, spans):
        if len(term) > 1:
            columns, is_one = _entries(term, span, values, _let_pass)
            out[:] = (columns + 1) * is_one
            continue
        [part] = term
        by_level = np.arange(span.start, span.stop) + 1
        codes[part.column].write(out, by_level if part.omitted is None else np.insert(by_level, part.omitted, 0))
    return Indicators(places, width)


def _sparse_matrix(spans: list[tuple[Term, slice]], values: InputValues, width: int, check: _Check) -> csr_matrix:
    parts = [_vector_entries(term, span, values, width, check) for term, span in spans if _vectors(term)]
    singles = [(term, span) for term, span in spans if not _vectors(term)]
    if singles:
        columns = np.empty((values.rows, len(singles)), np.int32)
        entries = np.empty(columns.shape)
        for t, (term, span) in enumerate(singles):
            columns[:, t], entries[:, t] = _entries(term, span, values, check)
        starts = np.arange(0, columns.size + 1, len(singles), dtype=np.int32)
        parts.append(scipy.sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), (values.rows, width)))
    return sum(parts[1:], parts[0])


@np.errstate(all="ignore")
def _entries(term: Term, span: slice, values: InputValues, check: _Check) -> _Entries:
    """A term's sparse entries, taking any vector for a 1 in its first position and a reference level for a zero."""
    found = _Entries(span.start, 1.0)
    stride = 1
    for i, part in enumerate(term):
        factor: np.ndarray | float = 1.0
        columns = found.columns
        if part.levels is not None:
            codes = values.codes[part.column]
            places = np.arange(len(part.levels), dtype=np.int32)
            if part.omitted is not None:
                places = np.maximum(places - (places >= part.omitted), 0)
                factor = codes != part.omitted
            columns = (stride * places + columns).take(codes) if i == 0 else (stride * places).take(codes) + columns
        elif part.width is None:
            factor = part.expression.evaluate(values.numbers)
        found = _Entries(columns, factor if i == 0 else found.values * factor)
        stride *= len(part.names)
    if _may_be_undefined(term):
        check(term_label(term), np.asarray(found.values, float))
    return found


@np.errstate(all="ignore")
def _vector_entries(term: Term, span: slice, values: InputValues, width: int, check: _Check) -> csr_matrix:
    [vector] = _vectors(term)
    own = as_csr(values.numbers[vector.column])
    if len(term) == 1:
        return scipy.sparse.csr_matrix((own.data, own.indices + span.start, own.indptr), (values.rows, width))
    per_row = np.diff(own.indptr)
    first, factor = (
        np.repeat(np.broadcast_to(each, values.rows), per_row) for each in _entries(term, span, values, check)
    )
    entries = own.data * factor
    check(term_label(term), entries)
    stride = term_width(term[: term.index(vector)])
    return scipy.sparse.csr_matrix((entries, first + stride * own.indices, own.indptr), (values.rows, width))
