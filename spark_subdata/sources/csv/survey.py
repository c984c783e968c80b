"""The pass that checks every row of a large CSV table, so that it is read exactly as a small one would be.

It reads by what the start of the first file suggests. Where the whole table says otherwise, it reads again.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from ...doubts import Doubt
from ...engine.progress import one_pass, reported
from ...engine.runners.base import Record
from ...engine.source import Batch, Read
from ...errors import INPUT_CHANGED, SubdataError
from ..dataframe import DataFrameSource
from ..files.connect import SCHEME_AND_AUTHORITY
from ..files.location import Location
from .cells import different_headers, has_quoted_line_break, last_rows_start, read_cells, totals_doubts
from .columns import Columns, Options, traits_of
from .compression import is_packed, read_bytes
from .dialect import JUDGED_CHARACTERS, Dialect, detect_dialect
from .encodings import HEAD_BYTES, Encoding, Utf8Counts, detect_encoding, has_wide_characters
from .lines import BATCH_LINES, LINE_COLUMNS, PATH_COLUMN, Layout, Piece, pieces_of, spark_lines
from .types import Traits

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# One for each thing that the sample may get wrong (encodings, line breaks, types), and one that confirms them.
_MAX_PASSES = 4


class Surveyed(NamedTuple):
    layout: Layout
    columns: Columns
    rows: int
    doubts: list[Doubt]


@dataclass
class _FileSurvey:
    """What a survey found in a piece of one file, or in several pieces that were merged in order."""

    file: int
    path: str
    head: bytes = b""
    counts: Utf8Counts = field(default_factory=Utf8Counts)
    dialect: Dialect | None = None
    has_quoted_line_break: bool = False
    last_start: str | None = None
    # It stands only once the layout by which the piece was read has proved right.
    error: str | None = None

    def merge(self, later: _FileSurvey) -> None:
        self.counts.merge(later.counts)
        self.has_quoted_line_break |= later.has_quoted_line_break
        self.last_start = self.last_start if later.last_start is None else later.last_start
        self.error = self.error or later.error


@dataclass
class _CellSurvey:
    traits: list[Traits]
    rows: int = 0
    flaws: dict[int, str] = field(default_factory=dict)

    def merge(self, later: _CellSurvey) -> None:
        self.rows += later.rows
        self.flaws = later.flaws | self.flaws
        for of_column, more in zip(self.traits, later.traits):
            of_column.merge(more)


@reported
def survey_csv(spark: SparkSession, files: list[Location], options: Options) -> Surveyed | None:
    """Find the table's form and types from every row. None if Spark hides a file or cannot unpack it."""
    sample = read_cells(files[0], options.delimiter, options.encoding, whole=False)
    layout = Layout(sample.line_break, has_wide_characters(sample.encoding.name), sample.encoding.name, sample.dialect)
    columns = Columns.of(sample.dialect, traits_of(sample.table, options.na), options)
    by_path = {SCHEME_AND_AUTHORITY.sub("", file.uri): file for file in files}
    for _ in range(_MAX_PASSES):
        of_files, of_cells = _one_pass(spark, files, layout, columns, options)
        if {each.path for each in of_files} != by_path.keys() or any(is_packed(each.head) for each in of_files):
            return None
        encodings = {each.file: _encoding(each, by_path[each.path], options.encoding) for each in of_files}
        shown = _as_shown(layout, of_files, encodings)
        if shown != layout:
            layout = shown
            continue
        for each in of_files:
            if each.dialect and each.dialect.names != layout.dialect.names:
                raise different_headers(each.path, files[0].path)
            if each.error:
                raise SubdataError(each.error)
        found = Columns.of(layout.dialect, of_cells.traits, options)
        if _types(found) != _types(columns):
            columns = found
            continue
        dialects = {each.file: each.dialect for each in of_files if each.dialect and each.dialect != layout.dialect}
        doubts = [
            doubt
            for each in of_files
            for doubt in (*encodings[each.file].doubts, *totals_doubts(each.last_start, each.path))
        ]
        return Surveyed(replace(layout, dialects=dialects), found.with_flaws(of_cells.flaws), of_cells.rows, doubts)
    raise SubdataError(INPUT_CHANGED)


def _types(columns: Columns) -> tuple:
    return columns.typing, [(each.place, each.type) for each in columns.columns]


def _encoding(found: _FileSurvey, file: Location, given: str | None) -> Encoding:
    # Spark drops a UTF-8 byte-order mark, which overrules a given encoding.
    head = read_bytes(file, HEAD_BYTES) if given and found.counts.letters else found.head
    return detect_encoding(head, found.counts, given, found.path)


def _as_shown(layout: Layout, of_files: list[_FileSurvey], encodings: dict[int, Encoding]) -> Layout:
    """The layout that a pass by ``layout`` has shown the files to have."""
    needs_whole_files = (
        layout.needs_whole_files
        or any(has_wide_characters(each.name) for each in encodings.values())
        or any(each.has_quoted_line_break for each in of_files)
        or any(each.dialect and each.dialect.delimiter != layout.dialect.delimiter for each in of_files)
    )
    others = {file: each.name for file, each in encodings.items() if each.name != layout.encoding}
    return replace(layout, needs_whole_files=needs_whole_files, encodings=others)


def _one_pass(
    spark: SparkSession, files: list[Location], layout: Layout, columns: Columns, options: Options
) -> tuple[list[_FileSurvey], _CellSurvey]:
    lines = DataFrameSource(spark_lines(spark, files, layout.line_break, layout.needs_whole_files))
    task = functools.partial(_survey_partition, layout, columns, options)
    with one_pass(spark):
        surveys = [value for _, value in lines.read(Read([*LINE_COLUMNS, PATH_COLUMN], BATCH_LINES), task).collect()]
    of_cells = _CellSurvey([Traits() for _ in layout.dialect.names])
    for _, of_partition in surveys:
        of_cells.merge(of_partition)
    by_file: dict[int, _FileSurvey] = {}
    for _, piece in sorted(
        (each for pieces, _ in surveys for each in pieces), key=lambda each: (each[1].path, each[0])
    ):
        if by_file.setdefault(piece.file, piece) is not piece:
            by_file[piece.file].merge(piece)
    return list(by_file.values()), of_cells


def _survey_partition(
    layout: Layout, columns: Columns, options: Options, partition: int, batches: Iterator[Batch]
) -> Iterator[Record]:
    of_pieces = []
    of_cells = _CellSurvey([Traits() for _ in layout.dialect.names])
    for piece in pieces_of(batch.data for batch in batches):
        found = _FileSurvey(piece.file, SCHEME_AND_AUTHORITY.sub("", unquote(piece.path)))
        piece = piece._replace(path=found.path, blocks=_counted(piece.blocks, found))
        try:
            for cells in _cells(layout, piece, options.delimiter, found):
                of_cells.merge(_CellSurvey(traits_of(cells, options.na), len(cells), columns.try_typing(cells)[1]))
                found.last_start = last_rows_start(cells) if len(cells) else found.last_start
        except SubdataError as error:
            found.error = str(error)
        for _ in piece.blocks:  # Their bytes still count.
            pass
        of_pieces.append((piece.start, found))
    yield partition, (of_pieces, of_cells)


def _counted(blocks: Iterator[bytes], found: _FileSurvey) -> Iterator[bytes]:
    for content in blocks:
        found.head = (found.head + content[:HEAD_BYTES])[:HEAD_BYTES]
        found.counts.merge(Utf8Counts.of(content))
        yield content


def _cells(layout: Layout, piece: Piece, delimiter: str | None, found: _FileSurvey) -> Iterator[pa.Table]:
    """The piece's, until it shows that the layout is wrong."""
    texts = layout.text_of(piece)
    dialect = layout.dialect
    if piece.start == 0:
        opening = ""
        while len(opening) < JUDGED_CHARACTERS and (text := next(texts, None)) is not None:
            opening += text
        found.dialect = dialect = detect_dialect(opening, delimiter, piece.path)
        texts = itertools.chain([opening], texts)

    def are_whole_rows(text: str) -> bool:
        found.has_quoted_line_break = has_quoted_line_break(text, dialect.delimiter)
        return not found.has_quoted_line_break

    if dialect.names == layout.dialect.names:
        yield from layout.split(
            piece, texts if layout.needs_whole_files else itertools.takewhile(are_whole_rows, texts), dialect
        )
