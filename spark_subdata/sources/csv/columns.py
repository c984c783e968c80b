"""Which columns a CSV table has, and in which types."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa

from ...design.columns.kinds import UNUSABLE
from ...design.columns.marks import NOT_IN_DOT, RESPELT
from ...errors import SubdataError
from .dialect import Dialect
from .types import ColumnType, Traits, Typing, detect_decimal

_TEXT = ColumnType(pa.string())


class Options(NamedTuple):
    """What the user gave. The rest is detected."""

    delimiter: str | None
    decimal: str | None
    encoding: str | None
    na: tuple[str, ...]
    text: list[str]


class Column(NamedTuple):
    place: int  # In each row.
    name: str
    type: ColumnType
    is_index: bool = False
    # Why it cannot be typed. It then stays the text of its cells, and is an error once it is used.
    flaw: str | None = None
    respelt: str | None = None  # A cell that its number spells otherwise.

    @property
    def field(self) -> pa.Field:
        marks = ({UNUSABLE: self.flaw.encode()} if self.flaw else {}) | ({NOT_IN_DOT: b""} if self.is_index else {})
        if self.respelt and self.type != _TEXT:
            marks[RESPELT] = self.respelt.encode()
        return pa.field(self.name, self.type.arrow_type, metadata=marks or None)


@dataclass(frozen=True)
class Columns:
    typing: Typing
    columns: tuple[Column, ...]

    @classmethod
    def of(cls, dialect: Dialect, traits: list[Traits], options: Options) -> Columns:
        """Choose the columns and their types from the traits of all cells."""
        typing = Typing(options.decimal or detect_decimal(traits, dialect.delimiter), options.na)
        columns = []
        for place, (header, of_column) in enumerate(zip(dialect.names, traits)):
            # A delimiter at the end of every line makes a column with no name and no content.
            if not (header or of_column.counts["not blank"]):
                continue
            name = unicodedata.normalize("NFC", header) or f"column_{place + 1}"
            column = Column(place, name, _TEXT, is_index=place == 0 and not header)  # As pandas and R write one.
            column = column._replace(respelt=of_column.examples.get("respelt"))
            try:
                columns.append(column if name in options.text else column._replace(type=typing.infer(name, of_column)))
            except SubdataError as error:
                columns.append(column._replace(flaw=str(error)))
        return cls(typing, tuple(columns))

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(column.field for column in self.columns)

    def only(self, names: list[str]) -> Columns:
        by_name = {column.name: column for column in self.columns}
        return replace(self, columns=tuple(by_name[name] for name in names))

    def with_flaws(self, flaws: Mapping[int, str]) -> Columns:
        flawed = (
            each._replace(type=_TEXT, flaw=flaws[each.place]) if each.place in flaws else each for each in self.columns
        )
        return replace(self, columns=tuple(flawed))

    def try_typing(self, cells: pa.Table) -> tuple[list[pa.Array], dict[int, str]]:
        """The columns, and by its place the flaw of each that stays text because a cell does not fit."""
        arrays = []
        flaws = {}
        for column in self.columns:
            text = cells[column.place].combine_chunks()
            try:
                arrays.append(text if column.flaw else self.typing.convert(column.name, text, column.type))
            except SubdataError as error:
                arrays.append(text)
                flaws[column.place] = str(error)
        return arrays, flaws


def traits_of(cells: pa.Table, na: tuple[str, ...]) -> list[Traits]:
    return [Traits.of(column.combine_chunks(), na) for column in cells.columns]
