"""The columns that a row needs in order to be used, and which rows have them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import SubdataError
from ..kernels.matrix.inspection import Reading, inspect_column
from .categories import is_present
from .columns import numbers, vectors
from .identities import category_checksum
from .tally import CHECKSUM_MODULUS, Tally


class CompleteRows(NamedTuple):
    """The numeric columns of a batch's complete rows, and those rows' mask: None if all are complete."""

    numbers: dict[str, np.ndarray]
    mask: np.ndarray | None


def _inspect_in_place(name: str, values: np.ndarray) -> Reading:
    return inspect_column(values)


@dataclass(frozen=True)
class Inputs:
    """``numeric`` maps each column to its vector width, or to None for a single number."""

    numeric: Mapping[str, int | None]
    categorical: tuple[str, ...]
    missing: str = "drop"

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.numeric, *self.categorical]))

    @property
    def width(self) -> int:
        """The values per row."""
        return sum(width or 1 for width in self.numeric.values()) + len(self.categorical)

    def numeric_columns(self, batch: pa.RecordBatch) -> Iterator[tuple[str, np.ndarray]]:
        """Each numeric column of all rows, as float64 with NaN for null."""
        arrays = dict(zip(batch.schema.names, batch.columns))
        for name, width in self.numeric.items():
            yield name, numbers(arrays[name]) if width is None else vectors(arrays[name], name, width)

    def read(
        self, batch: pa.RecordBatch, tally: Tally, inspector: Callable[[str, np.ndarray], Reading] = _inspect_in_place
    ) -> CompleteRows:
        """Find the complete rows, and add the batch to the tally. An ``inspector`` may do more in the same read."""
        values: dict[str, np.ndarray] = {}
        present: dict[str, np.ndarray] = {}  # Only for columns with a missing value.
        # Each column's checksum gets its own odd factor, so that swapping two columns shows.
        for i, (name, column) in enumerate(self.numeric_columns(batch)):
            values[name] = column
            reading = inspector(name, column)
            tally.checksum += reading.checksum * (2 * i + 1)
            if not reading.is_finite:
                if np.isinf(column).any():
                    raise SubdataError(f"Column {name!r} holds an infinity. Filter those rows or set it to null.")
                present[name] = has_no_nan(column)
        for i, name in enumerate(self.categorical):
            array = batch.column(name)
            tally.checksum += category_checksum(array) * (2 * i + 3)
            mask = is_present(array)
            if not mask.all():
                present[name] = mask
        tally.checksum %= CHECKSUM_MODULUS
        if present:
            return self._without_incomplete(values, present, tally)
        tally.rows += batch.num_rows
        return CompleteRows(values, None)

    def _without_incomplete(
        self, values: dict[str, np.ndarray], present: dict[str, np.ndarray], tally: Tally
    ) -> CompleteRows:
        if self.missing == "raise":
            raise SubdataError(f"Column {min(present)!r} has missing values. Fill them, or pass missing='drop'.")
        complete = np.logical_and.reduce(list(present.values()))
        tally.missing.update({name: int((~mask).sum()) for name, mask in present.items()})
        tally.rows += int(complete.sum())
        tally.dropped += int((~complete).sum())
        return CompleteRows({name: column[complete] for name, column in values.items()}, complete)


def has_no_nan(column: np.ndarray) -> np.ndarray:
    """For each row of a numeric or vector column."""
    return ~np.isnan(column).any(axis=tuple(range(1, column.ndim)))
