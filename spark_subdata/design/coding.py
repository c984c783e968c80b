"""Holding a design's wide categoricals as codes."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ..kernels.matrix.coded import CodedMatrix
from ..kernels.matrix.dense import DenseMatrix
from ..kernels.matrix.split import SplitMatrix
from .terms import Design, InputValues, Part, term_width

# A design whose categoricals are all narrower is faster as dense columns.
_MIN_CODED_WIDTH = 12


@dataclass(frozen=True)
class Coding:
    """A design in two parts, and which columns of the whole are coded."""

    dense: Design
    coded: Design
    is_coded: np.ndarray

    @classmethod
    def of(cls, design: Design) -> Coding | None:
        """None if no term is worth coding."""
        of_levels = [all(part.levels is not None for part in term) for term in design.terms]
        if max(map(term_width, itertools.compress(design.terms, of_levels)), default=0) < _MIN_CODED_WIDTH:
            return None
        dense = []
        coded = []
        is_coded = np.zeros(design.width, bool)
        for (term, span), is_of_levels in zip(design.spans, of_levels):
            if is_of_levels and term_width(term):
                coded.append(term)
                is_coded[span] = True
            else:
                dense.append(term)
        return cls(Design(tuple(dense), design.intercept), Design(tuple(coded), design.intercept), is_coded)

    def matrix(self, dense: DenseMatrix, values: InputValues) -> SplitMatrix:
        """The whole matrix, given its dense part."""
        codes = np.empty((len(self.coded.terms), values.rows), np.int64)
        for term_codes, (term, span) in zip(codes, self.coded.spans):
            if len(term) == 1:
                _columns_of_levels(term[0], span).take(values.codes[term[0].column], out=term_codes, mode="clip")
                continue
            indicators = [part.indicator_columns(values) for part in term]
            within = np.ravel_multi_index(indicators, [len(part.names) for part in term], mode="clip", order="F")
            term_codes[:] = np.where(np.min(indicators, axis=0) < 0, -1, span.start + within)
        coded = CodedMatrix(codes, self.coded.width)
        return SplitMatrix(dense, np.flatnonzero(~self.is_coded), coded, np.flatnonzero(self.is_coded))


def _columns_of_levels(part: Part, span: slice) -> np.ndarray:
    columns = np.arange(span.start, span.stop)
    return columns if part.omitted is None else np.insert(columns, part.omitted, -1)
