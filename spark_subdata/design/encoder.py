"""Arrow batches to checked float64 rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import SubdataError
from ..kernels.matrix.coded import Coded
from ..kernels.matrix.column_stats import Reading, inspect_column, is_finite
from .columns import category_checksum, is_present, level_codes, numbers, vectors
from .formula import Variable
from .terms import Coding, Design, Term, fill, split_coded, term_label

INPUT_CHANGED = (
    "The input changed between two passes over it. Fit on a fixed snapshot: write it out or checkpoint it first."
)


@dataclass
class Tally:
    """What a pass saw. Two passes over the same table agree, in whatever order they read it."""

    rows: int = 0
    dropped: int = 0
    checksum: int = 0
    missing: Counter[str] = field(default_factory=Counter)

    def merge(self, other: Tally) -> None:
        self.rows += other.rows
        self.dropped += other.dropped
        self.checksum = (self.checksum + other.checksum) % 2**64
        self.missing.update(other.missing)


@dataclass(frozen=True)
class Inputs:
    """The columns that a row needs in order to be used. ``numeric`` maps each to its vector width."""

    numeric: Mapping[str, int | None]
    categorical: tuple[str, ...]
    missing: str = "drop"

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.numeric, *self.categorical]))

    @property
    def width(self) -> int:
        return sum(width or 1 for width in self.numeric.values()) + len(self.categorical)

    def read(
        self, batch: pa.RecordBatch, tally: Tally, look: Callable[[str, np.ndarray], Reading] | None = None
    ) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
        """The numeric columns of the complete rows, and those rows' mask (None if all are complete).

        ``look`` stands in for the inspection of each numeric column, to do more in the same read.
        """
        values, present = {}, {}
        arrays = dict(zip(batch.schema.names, batch.columns))
        for i, (name, width) in enumerate(self.numeric.items()):
            values[name] = numbers(arrays[name]) if width is None else vectors(arrays[name], name, width)
            reading = look(name, values[name]) if look else inspect_column(values[name])
            tally.checksum += reading[0] * (2 * i + 1)
            if not is_finite(reading):
                if np.isinf(values[name]).any():
                    raise SubdataError(f"Column {name!r} holds an infinity. Filter those rows or set it to null.")
                present[name] = ~np.isnan(values[name]).reshape(batch.num_rows, -1).any(axis=1)
        for i, name in enumerate(self.categorical):
            tally.checksum += category_checksum(arrays[name]) * (2 * i + 3)
            if not (mask := is_present(arrays[name])).all():
                present[name] = mask
        tally.checksum %= 2**64
        if not present:
            tally.rows += batch.num_rows
            return values, None
        if self.missing == "raise":
            raise SubdataError(f"Column {min(present)!r} has missing values. Fill them, or pass missing='drop'.")
        complete = np.logical_and.reduce(list(present.values()))
        tally.missing.update({name: int((~mask).sum()) for name, mask in present.items()})
        tally.rows += int(complete.sum())
        tally.dropped += int((~complete).sum())
        return {name: column[complete] for name, column in values.items()}, complete


@dataclass
class Rows:
    """Usable rows. ``x`` is in column order and has no intercept column. It is ``Coded`` only on request."""

    x: Any
    position: np.ndarray
    y: np.ndarray
    weight: np.ndarray | None = None
    offset: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.position)

    @property
    def nbytes(self) -> int:
        return self.x.nbytes + 16 * len(self)

    def checksum(self) -> int:
        """Adds over rows. It reads only the response and one column, enough to show a row lost or repeated."""
        dense = self.x.dense if isinstance(self.x, Coded) else self.x
        return len(self) + 3 * inspect_column(self.y)[0] + 5 * inspect_column(dense[:, :1])[0]

    def take(self, indices: np.ndarray) -> Rows:
        weight, offset = (None if each is None else each[indices] for each in (self.weight, self.offset))
        x = self.x.rows(indices) if isinstance(self.x, Coded) else self.x.T.take(indices, axis=1).T
        return Rows(x, self.position[indices], self.y[indices], weight, offset)

    def narrowed(self, columns: np.ndarray | None) -> Rows:
        if columns is None:
            return self
        return replace(self, x=self.x.columns(columns) if isinstance(self.x, Coded) else self.x.T[columns].T)

    @staticmethod
    def join(pieces: list[Rows]) -> Rows:
        """Stack the pieces, emptying the list as it goes so that no row is held twice."""
        if len(pieces) == 1:
            return pieces.pop()
        position, y = np.concatenate([p.position for p in pieces]), np.concatenate([p.y for p in pieces])
        weight, offset = _stack(p.weight for p in pieces), _stack(p.offset for p in pieces)
        if isinstance(pieces[0].x, Coded):
            return Rows(Coded.join([pieces.pop(0).x for _ in range(len(pieces))]), position, y, weight, offset)
        x, end = np.empty((len(y), pieces[0].x.shape[1]), order="F"), len(y)
        while pieces:
            piece = pieces.pop()
            x[end - len(piece) : end] = piece.x
            end -= len(piece)
        return Rows(x, position, y, weight, offset)


def _stack(arrays: Iterable[np.ndarray | None]) -> np.ndarray | None:
    present = [array for array in arrays if array is not None]
    return np.concatenate(present) if present else None


@dataclass
class Chunk:
    """Encoded rows with the batch that they came from."""

    rows: Rows
    guide: np.ndarray  # The columns that subdata is selected on: ``rows.x`` unless told otherwise.
    stored: int = 0
    readings: dict[int, Reading] | None = None  # Of those columns of ``rows.x`` that came with one.
    _batch: pa.RecordBatch = None
    _complete: np.ndarray | None = None

    @cached_property
    def batch(self) -> pa.RecordBatch:
        return self._batch if self._complete is None else self._batch.filter(pa.array(self._complete))


@dataclass(frozen=True)
class LabelRange:
    """The responses that a family allows."""

    family: str
    low: float
    high: float
    includes_low: bool

    def check(self, label: str, y: np.ndarray) -> None:
        outside = (y < self.low if self.includes_low else y <= self.low) | (y > self.high)
        if outside.any():
            allowed = f"{'at least' if self.includes_low else 'above'} {self.low:g}"
            allowed += f" and at most {self.high:g}" if np.isfinite(self.high) else ""
            raise SubdataError(
                f"The response {label!r} holds {y[outside][0]:g}, but the {self.family} family needs values "
                f"{allowed}. Recode it or choose another family."
            )


@dataclass(frozen=True)
class Encoder:
    inputs: Inputs
    design: Design
    response: Variable | None = None
    weight: Variable | None = None
    offset: Variable | None = None
    guide: Design | None = None
    label_range: LabelRange | None = None
    coding: Coding | None = None

    @cached_property
    def coded(self) -> Encoder:
        """An encoder of the same rows that leaves wide categoricals as codes."""
        dense, coding = split_coded(self.design)
        return self if coding is None else replace(self, design=dense, coding=coding)

    def encode(self, batch: pa.RecordBatch, position: np.ndarray, stored: int, tally: Tally) -> Chunk:
        # Memory traffic is the cost here, so a term that is just a column is copied while it is inspected.
        x, readings = np.empty((batch.num_rows, len(self.design.names)), order="F"), {}

        def look(name: str, column: np.ndarray) -> Reading:
            if (j := self.design.plain_columns.get(name)) is None:
                return inspect_column(column)
            readings[j] = inspect_column(column, x[:, j])
            return readings[j]

        values, complete = self.inputs.read(batch, tally, look)
        keep = slice(None) if complete is None else complete
        position, codes = position[keep], {}
        for name, levels in self._levels.items():
            codes[name] = level_codes(batch.column(name), name, levels)[keep]
            if (codes[name] < 0).any():
                raise SubdataError(INPUT_CHANGED)
        if complete is None:
            _fill_checked(x, self.design.derived_terms, values, codes)
        else:
            x, readings = _matrix(self.design, values, codes, len(position)), {}
        guide = x if self.guide is None else _matrix(self.guide, values, codes, len(position))
        y, weight, offset = (evaluate(each, values) for each in (self.response, self.weight, self.offset))
        if self.response and self.label_range and y is not None:
            self.label_range.check(self.response.label, y)
        if self.weight and weight is not None and (weight < 0).any():
            raise SubdataError(f"The weights {self.weight.label!r} hold {weight.min():g}. Make them non-negative.")
        rows = Rows(x, position, np.zeros(len(x)) if y is None else y, weight, offset)
        if self.coding:
            rows.x, readings = self.coding.attach(x, codes), {}
        return Chunk(rows, guide, stored, readings, batch, complete)

    @cached_property
    def _levels(self) -> dict[str, tuple]:
        parts = self.design.parts + (self.guide.parts if self.guide else [])
        parts += [part for term, _ in (self.coding.terms if self.coding else ()) for part in term]
        return {part.expression.value: part.levels for part in parts if part.levels is not None}


def evaluate(variable: Variable | None, values: Mapping[str, np.ndarray]) -> np.ndarray | None:
    if variable is None:
        return None
    result = np.array(variable.expression.evaluate(values))
    _require_finite(variable.label, result)
    return result


def _matrix(design: Design, values: Mapping[str, np.ndarray], codes: Mapping[str, np.ndarray], n: int) -> np.ndarray:
    x = np.empty((n, len(design.names)), order="F")
    _fill_checked(x, zip(design.terms, design.spans), values, codes)
    return x


def _fill_checked(
    x: np.ndarray,
    terms: Iterable[tuple[Term, slice]],
    values: Mapping[str, np.ndarray],
    codes: Mapping[str, np.ndarray],
) -> None:
    for term, span in terms:
        fill(x[:, span], term, values, codes)
        if len(term) > 1 or term[0].expression.kind != "column":
            _require_finite(term_label(term), x[:, span])


def _require_finite(label: str, values: np.ndarray) -> None:
    if not is_finite(inspect_column(values)):
        raise SubdataError(
            f"{label!r} is infinite or undefined for some rows, as the log of zero is. "
            "Filter those rows or change the expression."
        )
