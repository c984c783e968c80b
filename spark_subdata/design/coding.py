"""Holding a design's wide categoricals as codes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..kernels.matrix.coded import CodedMatrix
from ..kernels.matrix.dense import DenseMatrix
from ..kernels.matrix.split import SplitMatrix
from .terms import Design, InputValues, term_width

# Narrower ones are faster as dense columns.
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
        dense = []
        coded = []
        is_coded = np.zeros(design.width, bool)
        for term, span in design.spans:
            if term_width(term) >= _MIN_CODED_WIDTH and all(part.levels is not None for part in term):
                coded.append(term)
                is_coded[span] = True
            else:
                dense.append(term)
        if not coded:
            return None
        return cls(Design(tuple(dense), design.intercept), Design(tuple(coded), design.intercept), is_coded)

    def matrix(self, dense: DenseMatrix, values: InputValues) -> SplitMatrix:
        """The whole matrix, given its dense part."""
        codes = np.empty((len(self.coded.terms), values.rows), np.int64)
        for term_codes, (term, span) in zip(codes, self.coded.spans):
            indicators = [part.indicator_columns(values) for part in term]
            within = np.ravel_multi_index(indicators, [len(part.names) for part in term], mode="clip", order="F")
            term_codes[:] = np.where(np.min(indicators, axis=0) < 0, -1, span.start + within)
        coded = CodedMatrix(codes, self.coded.width)
        return SplitMatrix(dense, np.flatnonzero(~self.is_coded), coded, np.flatnonzero(self.is_coded))
