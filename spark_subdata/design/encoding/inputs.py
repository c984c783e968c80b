"""The columns that a row needs in order to be used, and which rows have them."""

import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import SubdataError
from ...kernels.matrix.inspection import Reading, inspect_column
from ..columns.categories import is_present, level_codes, may_be_missing
from ..columns.identities import RowChecksum, category_hashes
from ..columns.kinds import numbers
from ..columns.tally import Tally
from ..columns.vectors import Numeric, has_no_nan, stored_values, vectors
from ..syntax.expressions import Expression, Match

# No more than this, because dense vectors then make a batch so many times larger than was planned.
_ASSUMED_SPARSITY = 4


class CompleteRows:
    """A batch's numeric columns ``whole``, their readings, and the mask of its complete rows: None if all are."""

    def __init__(
        self, whole: dict[str, Numeric], readings: dict[str, Reading], mask: np.ndarray | None, length: int
    ) -> None:
        self.whole = whole
        self.readings = readings
        self.mask = mask
        self.length = length
        self.selected = None if mask is None else np.flatnonzero(mask)
        self.count = length if self.selected is None else len(self.selected)
        self.numbers: Mapping[str, Numeric] = whole if self.selected is None else _Selected(whole, self.selected)

    def of(self, values: np.ndarray) -> np.ndarray:
        """The complete rows' among those of all rows."""
        return values if self.selected is None else values[self.selected]


class _Selected(dict[str, Numeric]):
    """The complete rows of each column, which are copied only when they are asked for."""

    def __init__(self, whole: dict[str, Numeric], rows: np.ndarray) -> None:
        self._whole = whole
        self._rows = rows

    def __missing__(self, name: str) -> Numeric:
        self[name] = self._whole[name][self._rows]
        return self[name]


@dataclass(frozen=True)
class Inputs:
    """``numeric`` maps each column to its vector width, or to None for a single number."""

    numeric: Mapping[str, int | None]
    categorical: tuple[str, ...]
    missing: str = "drop"
    ml_vectors: frozenset[str] = frozenset()  # Which may be sparse.
    keys: tuple[str, ...] = ()  # Which may have any number of values.
    matches: tuple[Match, ...] = ()
    # The response's columns, which may be infinite where one of these weights is zero.
    excused: Mapping[str, tuple[Expression, ...]] = field(default_factory=dict)
    # Whether passes compare whole rows, and not only each number's values. Files need none of that.
    checks_rows: bool = False

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.numeric, *self.coded]))

    @cached_property
    def coded(self) -> tuple[str, ...]:
        """The columns whose values matter only as equal or not."""
        return tuple(dict.fromkeys([*self.categorical, *self.keys, *(name for name, _ in self.matches)]))

    @property
    def width(self) -> int:
        """The values per row."""
        return sum(width or 1 for width in self.numeric.values()) + len(self.coded)

    @property
    def likely_width(self) -> int:
        """The number of values that a row is likely to hold, which sizes a read."""
        of_ml_vectors = sum(self.numeric[name] or 0 for name in self.ml_vectors)
        return self.width - of_ml_vectors + of_ml_vectors // _ASSUMED_SPARSITY

    @cached_property
    def matched_several_times(self) -> set[str]:
        """The columns that are compared with more than one text."""
        return {name for name, count in Counter(name for name, _ in self.matches).items() if count > 1}

    def with_other_texts(self, rows: CompleteRows) -> set[str]:
        """Those of ``matched_several_times`` that hold yet another text in these rows."""
        numbers: Mapping[Any, Numeric] = rows.numbers
        return {
            column
            for column in self.matched_several_times
            if not np.any([numbers[match] for match in self.matches if match[0] == column], axis=0).all()
        }

    def numeric_columns(self, batch: pa.RecordBatch) -> Iterator[tuple[Any, Numeric]]:
        """Each numeric column and each match of all rows, as float64 with NaN for null."""
        arrays = dict(zip(batch.schema.names, batch.columns))
        for name, width in self.numeric.items():
            yield name, numbers(arrays[name]) if width is None else vectors(arrays[name], name, width)
        for name, level in self.matches:
            is_level = level_codes(arrays[name], name, (level,)) == 0
            yield (name, level), np.where(is_present(arrays[name]), is_level, np.nan)

    def _without_infinities(self, name: str, column: Numeric, batch: pa.RecordBatch) -> Numeric:
        if name in self.excused:
            columns = dict(self.numeric_columns(batch))
            has_no_weight = np.any([weight.evaluate(columns) == 0 for weight in self.excused[name]], axis=0)
            column = np.where(has_no_weight & np.isinf(column), 0.0, column)
        if np.isinf(stored_values(column)).any():
            raise SubdataError(f"Column {name!r} holds an infinity. Filter those rows or set it to null.")
        return column

    def read(self, batch: pa.RecordBatch, tally: Tally) -> CompleteRows:
        """Find the complete rows, and add the batch to the tally."""
        values: dict[str, Numeric] = {}
        readings: dict[str, Reading] = {}
        present: dict[str, np.ndarray] = {}  # Only for columns with a missing value.
        of_rows = RowChecksum(batch.num_rows) if self.checks_rows else None
        for name, column in self.numeric_columns(batch):
            values[name] = column
            readings[name] = reading = inspect_column(stored_values(column))
            tally.checksums["numbers", name] += reading.checksum
            if of_rows:
                of_rows.add_numbers(column)
            if not reading.is_finite and name in self.numeric:  # A match's column is checked below.
                values[name] = column = self._without_infinities(name, column, batch)
                present[name] = has_no_nan(column)
        for name in self.coded:
            array = batch.column(name)
            if of_rows:
                hashes = category_hashes(array)
                of_rows.add_words(hashes)
                tally.checksums["levels", name] += int(hashes.sum())
            if may_be_missing(array) and not (mask := is_present(array)).all():
                present[name] = mask
        if of_rows:
            tally.checksums["rows", *self.names] += of_rows.total()
        if present and self.missing == "raise":
            raise SubdataError(f"Column {min(present)!r} has missing values. Fill them, or pass missing='drop'.")
        tally.missing.update({name: len(mask) - int(np.count_nonzero(mask)) for name, mask in present.items()})
        is_complete = functools.reduce(np.logical_and, present.values()) if present else None
        complete = CompleteRows(values, readings, is_complete, batch.num_rows)
        tally.rows += complete.count
        tally.dropped += batch.num_rows - complete.count
        return complete


def cell_checksums(inputs: Inputs, batch: pa.RecordBatch, counts: np.ndarray | None = None) -> Counter:
    """Checksums of single values that are the same for rows and for their cells, each of which has a count.

    Those of ``Inputs.read`` are cheaper, but tell apart some values that a grouping holds equal, such as 0.0 and -0.0.
    """
    columns = {("cell numbers", name): pa.array(numbers(batch.column(name))) for name in inputs.numeric}
    columns |= {("cell levels", name): batch.column(name) for name in inputs.coded}
    weights = np.uint64(1) if counts is None else counts.astype(np.uint64)
    return Counter({key: int((category_hashes(array) * weights).sum()) for key, array in columns.items()})
