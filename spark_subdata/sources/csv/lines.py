"""A large CSV table's bytes, which Spark hands to the workers as lines, and the workers turn into cells."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from ...design.columns.keys import text_buffers
from ..files.connect import escape_wildcards
from ..files.location import Location
from .cells import END_OF_FILE, end_of_whole_rows, split_cells, unclosed_quote
from .dialect import Dialect
from .encodings import Decoder

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# A line's file as a number, the byte at which Spark's split of that file starts, and its own bytes.
LINE_COLUMNS = ["file", "start", "line"]
PATH_COLUMN = "path"
BATCH_LINES = 1 << 14


def spark_lines(spark: SparkSession, files: list[Location], line_break: str, whole_files: bool) -> DataFrame:
    """Each line with its line break. With ``whole_files``, one task gets all of a file's, in order."""
    from pyspark.sql import functions

    text = spark.read.text([escape_wildcards(file.uri) for file in files], lineSep=line_break)
    lines = text.selectExpr(
        "xxhash64(_metadata.file_path) AS file",
        "_metadata.file_block_start AS start",
        f"concat(CAST(value AS BINARY), X'{line_break.encode().hex()}') AS line",
        f"_metadata.file_path AS {PATH_COLUMN}",
    )
    if not whole_files or all(file.name.endswith(".gz") for file in files):  # Spark never splits those.
        return lines
    numbered = lines.withColumn("number", functions.monotonically_increasing_id())
    in_order = numbered.repartition(len(files), "file").sortWithinPartitions("file", "start", "number")
    return in_order.withColumn("start", functions.lit(0).cast("long")).drop("number")


class Piece(NamedTuple):
    """Consecutive lines of one file, in blocks of bytes."""

    file: int
    start: int
    path: str  # Empty unless that column was read.
    blocks: Iterator[bytes]


def pieces_of(batches: Iterable[pa.RecordBatch]) -> Iterator[Piece]:
    """Each must be used up before the next is asked for."""
    for (file, start, path), runs in itertools.groupby(_runs(batches), lambda run: run[0]):
        yield Piece(file, start, path, (content for _, content in runs))


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[tuple[int, int, str], bytes]]:
    for batch in filter(len, batches):
        files, starts = batch.column("file").to_numpy(), batch.column("start").to_numpy()
        content, bounds = text_buffers(batch.column("line"))
        changes = np.flatnonzero((files[1:] != files[:-1]) | (starts[1:] != starts[:-1])) + 1
        for first, end in itertools.pairwise([0, *changes.tolist(), len(batch)]):
            path = batch.column(PATH_COLUMN)[first].as_py() if PATH_COLUMN in batch.schema.names else ""
            yield (int(files[first]), int(starts[first]), path), content[bounds[first] : bounds[end]].tobytes()


@dataclass(frozen=True)
class Layout:
    """How each file was saved, by its number. Any that is not listed is like the table's first."""

    line_break: str
    # Whether a row can be told only by reading its file from the start, as where quotes hold line breaks.
    needs_whole_files: bool
    encoding: str
    dialect: Dialect
    encodings: Mapping[int, str] = field(default_factory=dict)
    dialects: Mapping[int, Dialect] = field(default_factory=dict)

    def text_of(self, piece: Piece) -> Iterator[str]:
        decoder = Decoder(self.encodings.get(piece.file, self.encoding), piece.path)
        # Spark gave the last line a line break too. In UTF-16 that is half a character, which the decoder holds back.
        for content in piece.blocks:
            text = decoder.text_of(content)
            yield text[:-1].rstrip(END_OF_FILE) + text[-1:]

    def cells_of(self, piece: Piece) -> Iterator[pa.Table]:
        dialect = self.dialects.get(piece.file, self.dialect)
        return self.split(piece, self.text_of(piece), dialect)

    def split(self, piece: Piece, texts: Iterable[str], dialect: Dialect) -> Iterator[pa.Table]:
        to_skip = dialect.opening_length if piece.start == 0 else 0
        rest = ""
        for text in texts:
            rest += text[to_skip:]
            to_skip = max(to_skip - len(text), 0)
            end = end_of_whole_rows(rest, dialect.delimiter) if self.needs_whole_files else len(rest)
            if end:
                yield split_cells(rest[:end], dialect)
                rest = rest[end:]
        if last := rest.rstrip(END_OF_FILE):
            if end_of_whole_rows(last + "\n", dialect.delimiter) <= len(last):
                raise unclosed_quote(last, piece.path)
            yield split_cells(last, dialect)
