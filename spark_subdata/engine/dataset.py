"""A table bound to a formula: what a method scans."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

from ..design.columns import Kind, kind_of
from ..design.encoder import INPUT_CHANGED, Chunk, Encoder, Inputs, LabelRange, Tally
from ..design.formula import Formula, Variable
from ..design.terms import freeze
from ..errors import NoRowsError, SubdataError, check_choice, listing
from .levels import Survey, survey
from .merging import fold
from .source import Batch, Read, Source

_CHUNK_BYTES = 32 << 20
_MAX_BATCH_ROWS = 16_384
_MIN_BATCH_ROWS = 256


class Fold(Protocol):
    """A summary of bounded size that takes in chunks and merges with its like."""

    def add(self, chunk: Chunk) -> None: ...

    def merge(self, other: Self) -> None: ...


AnyFold = TypeVar("AnyFold", bound=Fold)


@dataclass
class _Tallied(Generic[AnyFold]):
    summary: AnyFold
    tally: Tally

    def merge(self, other: _Tallied[AnyFold]) -> None:
        self.summary.merge(other.summary)
        self.tally.merge(other.tally)


def batch_rows(width: int) -> int:
    affordable = 1 << (_CHUNK_BYTES // (8 * max(width, 1))).bit_length() >> 1  # A power of two.
    return max(_MIN_BATCH_ROWS, min(_MAX_BATCH_ROWS, affordable))


def chunks(encoder: Encoder, batches: Iterator[Batch], tally: Tally) -> Iterator[Chunk]:
    for batch in batches:
        chunk = encoder.encode(batch.data, batch.positions, batch.stored, tally)
        if len(chunk.rows):
            yield chunk


def _fold_chunks(encoder: Encoder, start: Callable[[], AnyFold], batches: Iterator[Batch]) -> _Tallied[AnyFold]:
    result = _Tallied(start(), Tally())
    for chunk in chunks(encoder, batches, result.tally):
        result.summary.add(chunk)
    return result


class Dataset:
    """Freezes the encoding, runs passes, and checks that every pass saw the same rows."""

    def __init__(
        self,
        source: Source,
        formula: Formula,
        *,
        missing: str,
        weight: Variable | None = None,
        offset: Variable | None = None,
        guide: Formula | None = None,
        by: str | None = None,
        label_range: LabelRange | None = None,
    ) -> None:
        check_choice("missing", missing, ("drop", "raise"))
        self.source, self.passes = source, 0
        self._tally: Tally | None = None
        self._survey: Survey | None = None
        variables = [formula.response, *formula.variables, *(guide.variables if guide else []), weight, offset]
        self.inputs = find_inputs(source, [each for each in variables if each], by, missing)
        factors = {v.expression.value for v in variables if v and v.kind is Kind.CATEGORY}
        for name in sorted(factors):
            self.survey().refuse_identifier(name)
        levels = {name: self.survey().levels(name) for name in factors}
        widths = {name: width for name, width in self.inputs.numeric.items() if width is not None}
        self.design = freeze(formula, levels, widths)
        guide_design = freeze(guide, levels, widths) if guide else None
        self.encoder = Encoder(self.inputs, self.design, formula.response, weight, offset, guide_design, label_range)

    def survey(self) -> Survey:
        if self._survey is None:
            self._survey = survey(self.source, self.inputs, batch_rows(self.inputs.width))
            self.record(self._survey.tally)
        return self._survey

    def read(self, carry: Sequence[str] = (), whole_blocks: bool = False, coded: bool = False) -> Read:
        # Batches are sized by the model alone, so that carrying more columns changes no result.
        rows = batch_rows(max(len((self.encoder.coded if coded else self.encoder).design.names), self.inputs.width))
        return Read(list(dict.fromkeys([*carry, *self.inputs.names])), rows, whole_blocks)

    def scan(
        self, start: Callable[[], AnyFold], nbytes: int, carry: Sequence[str] = (), coded: bool = False
    ) -> AnyFold:
        """One pass. ``nbytes`` is a summary's rough size; ``carry`` adds columns to each chunk's batch.

        ``coded`` says that the summary can take its rows as a ``Coded`` matrix.
        """
        summarize = functools.partial(_fold_chunks, self.encoder.coded if coded else self.encoder, start)
        result = fold(self.source, self.read(carry, coded=coded), summarize, nbytes)
        self.record(result.tally)
        return result.summary

    def record(self, tally: Tally) -> None:
        self.passes += 1
        if self._tally is not None and tally != self._tally:
            raise SubdataError(INPUT_CHANGED)
        require_rows(tally)
        self._tally = tally

    @property
    def tally(self) -> Tally:
        assert self._tally is not None, "no pass has run"
        return self._tally

    def row_count(self) -> int:
        """The usable rows once a pass has run, and before that all rows."""
        return self.source.count() if self._tally is None else self._tally.rows


def find_inputs(source: Source, variables: Sequence[Variable], by: str | None, missing: str) -> Inputs:
    numeric: dict[str, int | None] = {}
    categorical = []
    for variable in variables:
        name = variable.expression.value
        if variable.kind is Kind.CATEGORY:
            categorical.append(name)
        elif variable.kind is Kind.NUMBER:
            numeric |= dict.fromkeys(variable.expression.columns)
        elif name not in numeric:
            numeric[name] = source.vector_width(name)
            if not numeric[name]:
                raise NoRowsError(f"There are no usable rows: column {name!r} is null or empty. Leave it out.")
    if by is not None:
        if kind_of(source.schema, by) is Kind.VECTOR:
            raise SubdataError(f"by={by!r} is a vector column. Group by a column of single values.")
        categorical.append(by)
    return Inputs(numeric, tuple(dict.fromkeys(categorical)), missing)


def require_rows(tally: Tally) -> None:
    if tally.rows == 0 and tally.dropped == 0:
        raise NoRowsError("There are no usable rows: the table is empty. Check its path and filters.")
    if tally.rows == 0:
        raise NoRowsError(
            f"There are no usable rows: each lacks a value in {_worst(tally)}. Fill or leave out those columns."
        )


def dropped_doubts(tally: Tally) -> list[str]:
    if not tally.dropped:
        return []
    return [
        f"Dropped {tally.dropped:,} of {tally.rows + tally.dropped:,} rows with a missing value in {_worst(tally)}."
    ]


def _worst(tally: Tally) -> str:
    names = sorted(tally.missing, key=lambda name: (-tally.missing[name], name))
    return listing(names)
