"""Arrow batches to rows of the model matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...errors import SubdataError
from ...kernels.families.base import Family
from ...kernels.hashing import Stream, row_bucket
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.inspection import inspect_column
from ..columns.categories import Level, LevelCodes, is_present
from ..columns.identities import key_hashes
from ..columns.keys import Key
from ..columns.tally import CHECKSUM_MODULUS, Tally
from ..columns.vectors import has_no_nan
from ..syntax.expressions import Expression
from ..syntax.variables import Variable
from .coding import Coding, require_finite
from .inputs import CompleteRows, Inputs
from .rows import Chunk, Rows, Stored
from .terms import Design, Part

# Stands in for the response of a row without weight. Every family allows it.
_ANY_RESPONSE = 1.0
# No means differ by e to this power.
_MAX_LOG_RANGE = 100.0


class UncheckedRows(NamedTuple):
    """Every row of a batch, usable or not."""

    x: Matrix
    offset: np.ndarray | float
    usable: np.ndarray  # Whether the row has all its inputs, and only levels that the design knows.
    with_unknown_levels: set[str]  # Columns.


class Half(NamedTuple):
    """A random half of the rows. The rows of the other half get no weight."""

    is_first: bool
    seed: int

    def weights(self, y: np.ndarray, units: np.ndarray, tally: Tally) -> np.ndarray:
        in_first = row_bucket(units, self.seed, Stream.HALVES, 2) == 0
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
    half: Half | None = None
    cluster: Key = ()  # The key whose rows no random split may part.

    @classmethod
    def for_prediction(cls, design: Design, offset: Expression | None) -> Encoder:
        """An encoder that reads only the columns of this design and offset."""
        parts = [part for part in design.parts if part.levels is None] + ([Part("offset", offset)] if offset else [])
        numeric = {name: part.width for part in parts for name in part.expression.numeric_columns}
        matches = tuple(dict.fromkeys(match for part in parts for match in part.expression.matches))
        inputs = Inputs(numeric, tuple(design.levels), matches=matches)
        return cls(inputs, design, offset=Variable("offset", offset) if offset else None)

    @cached_property
    def coding(self) -> Coding:
        return Coding(self.design)

    @cached_property
    def _selection_coding(self) -> Coding | None:
        return Coding(self.select_on) if self.select_on else None

    @property
    def row_values(self) -> int:
        """The rough number of values that an encoded row holds."""
        inputs = self.inputs
        codings = filter(None, [self.coding, self._selection_coding])
        return max(inputs.width, *(coding.row_values for coding in codings)) - (inputs.width - inputs.likely_width)

    @cached_property
    def _levels(self) -> dict[str, tuple[Level, ...]]:
        return self.design.levels | (self.select_on.levels if self.select_on else {})

    def level_codes(self, batch: pa.RecordBatch, complete: CompleteRows) -> dict[str, LevelCodes]:
        return {
            name: LevelCodes(batch.column(name), name, levels, complete.selected)
            for name, levels in self._levels.items()
        }

    def encode(self, batch: pa.RecordBatch, position: np.ndarray, stored: Stored, tally: Tally) -> Chunk:
        """The batch's complete rows, checked. All its rows are added to the tally."""
        complete = self.inputs.read(batch, tally)
        mask = complete.mask
        position = complete.of(position)
        stored = complete.of(stored) if isinstance(stored, np.ndarray) else stored
        codes = self.level_codes(batch, complete)
        x = self.coding.matrix(complete, codes)
        select_on = self._selection_coding.matrix(complete, codes) if self._selection_coding else x
        offset = self._offsets(complete)
        weight = self._weights(complete)
        frequency = self._frequencies(complete)
        if frequency is not None:
            weight = frequency if weight is None else weight * frequency
        y = self._response(complete, weight)
        rows = Rows(x, y, weight, offset, frequency, position=position)
        if self.cluster:
            keys = batch.select(list(self.cluster))
            rows.cluster = key_hashes(keys if mask is None else keys.filter(pa.array(mask)), self.cluster)
        if self.half:
            rows.weight = self.half.weights(y, rows.units, tally) * rows.prior_weights
        return Chunk(rows, select_on, stored, batch, mask)

    def encode_unchecked(self, batch: pa.RecordBatch) -> UncheckedRows:
        """Encode every row, with no error for one that is incomplete or has an undefined term."""
        numeric = dict(self.inputs.numeric_columns(batch))
        usable = np.ones(batch.num_rows, bool)
        for column in numeric.values():
            usable &= has_no_nan(column)
        every_row = CompleteRows(numeric, {}, None, batch.num_rows)
        codes = self.level_codes(batch, every_row)
        with_unknown_levels = set()
        for name, of_column in codes.items():
            is_unknown = of_column.forgive()
            if is_unknown.any():
                usable &= ~is_unknown
                if is_present(batch.column(name))[is_unknown].any():
                    with_unknown_levels.add(name)
        x = self.coding.matrix(every_row, codes, checks=False)
        offset = self.offset.expression.evaluate(numeric) if self.offset else 0.0
        return UncheckedRows(x, offset, usable, with_unknown_levels)

    def _offsets(self, complete: CompleteRows) -> np.ndarray | None:
        if self.offset is None:
            return None
        offset = finite_values(self.offset, complete.numbers)
        is_logged = self.family and self.family.link.name == "log"
        if is_logged and len(offset) and offset.min() >= 0 and np.ptp(offset) > _MAX_LOG_RANGE:
            raise SubdataError(
                f"The offset {self.offset.label!r} runs from {offset.min():g} to {offset.max():g}, but it is added to "
                f"the log of the mean. For an exposure, pass offset={f'log({self.offset.label})'!r}."
            )
        return offset

    def _response(self, complete: CompleteRows, weight: np.ndarray | None) -> np.ndarray:
        if self.response is None:
            return np.zeros(complete.count)
        if weight is None or weight.all():
            y = finite_values(self.response, complete.numbers)
        else:
            y = np.where(weight > 0, self.response.expression.evaluate(complete.numbers), _ANY_RESPONSE)
            require_finite(self.response.label, y)
        if self.family:
            self.family.check_response(self.response.label, y)
        return y

    def _weights(self, complete: CompleteRows) -> np.ndarray | None:
        if self.weight is None:
            return None
        weight = finite_values(self.weight, complete.numbers)
        if (weight < 0).any():
            raise SubdataError(f"The weights {self.weight.label!r} hold {weight.min():g}. Make them non-negative.")
        return weight

    def _frequencies(self, complete: CompleteRows) -> np.ndarray | None:
        if self.frequency is None:
            return None
        frequency = finite_values(self.frequency, complete.numbers)
        not_counts = frequency[(frequency < 0) | (frequency % 1 != 0)]
        if len(not_counts):
            raise SubdataError(
                f"freq_weights {self.frequency.label!r} hold {not_counts[0]:g}, which is not a number of rows. "
                "For survey or precision weights, pass weights= and cov='hc1'."
            )
        return frequency


def finite_values(variable: Variable, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """A numeric variable's value for each row, as a new array. An undefined one is refused."""
    values = np.array(variable.expression.evaluate(columns))
    if variable.expression.kind != "column":  # Which has been checked.
        require_finite(variable.label, values)
    return values
