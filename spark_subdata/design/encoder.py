"""Arrow batches to rows of the model matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import SubdataError
from ..kernels.families.base import Family
from ..kernels.hashing import Stream, row_bucket
from ..kernels.matrix.dense import DenseMatrix
from ..kernels.matrix.inspection import Reading, inspect_column
from .categories import Level, is_present, known_level_codes, level_codes
from .coding import Coding
from .expressions import Expression
from .formula import Variable
from .inputs import Inputs, has_no_nan
from .rows import Chunk, Rows
from .tally import CHECKSUM_MODULUS, Tally
from .terms import Design, InputValues, fill_term, term_label


class UncheckedRows(NamedTuple):
    """Every row of a batch, usable or not."""

    x: np.ndarray
    offset: np.ndarray | float
    usable: np.ndarray  # Whether the row has all its inputs, and only levels that the design knows.
    with_unknown_levels: set[str]  # Columns.


class Half(NamedTuple):
    """One of two random halves of the rows. Those of the other get no weight."""

    is_first: bool
    seed: int

    def weights(self, y: np.ndarray, position: np.ndarray, tally: Tally) -> np.ndarray:
        in_first = row_bucket(position, self.seed, Stream.HALVES, 2) == 0
        tally.half_checksum = (tally.half_checksum + inspect_column(y[in_first]).checksum) % CHECKSUM_MODULUS
        return (in_first == self.is_first).astype(float)


@dataclass(frozen=True)
class Encoder:
    inputs: Inputs
    design: Design
    response: Variable | None = None
    weight: Variable | None = None
    offset: Variable | None = None
    select_on: Design | None = None
    family: Family | None = None  # Whose range the response must lie in.
    frequency: Variable | None = None
    coding: Coding | None = None
    half: Half | None = None

    @classmethod
    def for_prediction(cls, design: Design, offset: Expression | None) -> Encoder:
        """One that reads only the columns of this design and offset."""
        numeric = {name: part.width for part in design.parts if part.levels is None for name in part.expression.columns}
        numeric |= dict.fromkeys(offset.columns if offset else [])
        inputs = Inputs(numeric, tuple(design.levels))
        return cls(inputs, design, offset=Variable("offset", offset) if offset else None)

    @cached_property
    def coded(self) -> Encoder:
        """An encoder of the same rows that leaves wide categoricals as codes."""
        return replace(self, coding=Coding.of(self.design))

    @property
    def dense_design(self) -> Design:
        """The terms that it writes out as numbers."""
        return self.coding.dense if self.coding else self.design

    @cached_property
    def _levels(self) -> dict[str, tuple[Level, ...]]:
        return self.design.levels | (self.select_on.levels if self.select_on else {})

    def encode(self, batch: pa.RecordBatch, position: np.ndarray, stored: int, tally: Tally) -> Chunk:
        """The batch's complete rows, checked. All its rows are added to the tally."""
        plain = _PlainColumns(self.dense_design, batch.num_rows)
        complete = self.inputs.read(batch, tally, plain.inspect_and_copy)
        mask = complete.mask
        position = position if mask is None else position[mask]
        codes = {name: known_level_codes(batch.column(name), name, each, mask) for name, each in self._levels.items()}
        values = InputValues(complete.numbers, codes, len(position))

        dense = plain.with_other_terms(values) if mask is None else _checked_matrix(self.dense_design, values)
        x = self.coding.matrix(dense, values) if self.coding else dense
        select_on = _checked_matrix(self.select_on, values) if self.select_on else x
        offset = finite_values(self.offset, values.numbers) if self.offset else None
        weight = self._weights(values)
        frequency = self._frequencies(values)
        if frequency is not None:
            weight = frequency if weight is None else weight * frequency
        y = self._response(values)
        if self.half:
            weight = self.half.weights(y, position, tally) * (1.0 if weight is None else weight)
        rows = Rows(x, y, weight, offset, frequency, position=position)
        return Chunk(rows, select_on, stored, batch, mask)

    def encode_unchecked(self, batch: pa.RecordBatch) -> UncheckedRows:
        """All rows, with no error for one that is incomplete or has an undefined term."""
        numeric = dict(self.inputs.numeric_columns(batch))
        usable = np.ones(batch.num_rows, bool)
        for column in numeric.values():
            usable &= has_no_nan(column)
        codes = {}
        with_unknown_levels = set()
        for name, levels in self._levels.items():
            found = level_codes(batch.column(name), name, levels)
            usable &= found >= 0
            codes[name] = np.maximum(found, 0)
            if (is_present(batch.column(name)) & (found < 0)).any():
                with_unknown_levels.add(name)
        x = self.design.matrix(InputValues(numeric, codes, batch.num_rows))
        offset = self.offset.expression.evaluate(numeric) if self.offset else 0.0
        return UncheckedRows(x, offset, usable, with_unknown_levels)

    def _response(self, values: InputValues) -> np.ndarray:
        if self.response is None:
            return np.zeros(values.rows)
        y = finite_values(self.response, values.numbers)
        if self.family:
            self.family.check_response(self.response.label, y)
        return y

    def _weights(self, values: InputValues) -> np.ndarray | None:
        if self.weight is None:
            return None
        weight = finite_values(self.weight, values.numbers)
        if (weight < 0).any():
            raise SubdataError(f"The weights {self.weight.label!r} hold {weight.min():g}. Make them non-negative.")
        return weight

    def _frequencies(self, values: InputValues) -> np.ndarray | None:
        if self.frequency is None:
            return None
        frequency = finite_values(self.frequency, values.numbers)
        not_counts = frequency[(frequency < 0) | (frequency % 1 != 0)]
        if len(not_counts):
            raise SubdataError(
                f"freq_weights {self.frequency.label!r} hold {not_counts[0]:g}, which is not a number of rows. "
                "For survey or precision weights, pass weights= and cov='hc1'."
            )
        return frequency


class _PlainColumns:
    """Memory traffic is the cost of encoding, so a term that is just a column is copied while it is inspected."""

    def __init__(self, design: Design, rows: int) -> None:
        self._design = design
        self._x = np.empty((rows, design.width), order="F")
        self._readings: dict[int, Reading] = {}

    def inspect_and_copy(self, name: str, column: np.ndarray) -> Reading:
        j = self._design.plain_columns.get(name)
        if j is None:
            return inspect_column(column)
        self._readings[j] = inspect_column(column, copy=self._x[:, j])
        return self._readings[j]

    def with_other_terms(self, values: InputValues) -> DenseMatrix:
        for term, span in self._design.derived_spans:
            fill_term(self._x[:, span], term, values)
        _require_finite_terms(self._design, self._x)
        return DenseMatrix(self._x, self._readings)


def finite_values(variable: Variable, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """A numeric variable's value for each row, as a new array. An undefined one is refused."""
    values = np.array(variable.expression.evaluate(columns))
    _require_finite(variable.label, values)
    return values


def _checked_matrix(design: Design, values: InputValues) -> DenseMatrix:
    x = design.matrix(values)
    _require_finite_terms(design, x)
    return DenseMatrix(x)


def _require_finite_terms(design: Design, x: np.ndarray) -> None:
    for term, span in design.derived_spans:
        if len(term) > 1 or term[0].expression.kind != "column":
            _require_finite(term_label(term), x[:, span])


def _require_finite(label: str, values: np.ndarray) -> None:
    if not inspect_column(values).is_finite:
        raise SubdataError(
            f"{label!r} is infinite or undefined for some rows, as the log of zero is. "
            "Filter those rows or change the expression."
        )
