"""``sd.csv``: from a path to a typed table, on the driver or through Spark."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pyarrow as pa
from pyarrow import fs

from ...doubts import announce
from ...engine.runners.session import active_session
from ...engine.source import Source
from ...errors import SubdataError, as_list, check_choice, unknown_name
from ..files.globs import Match, Paths, depth_doubts, find_all, is_hidden
from ..files.location import Location
from ..files.options import StorageOptions
from ..files.stamps import rewritten
from ..memory import MemorySource
from ..parquet.reach import workers_can_open
from .cells import different_headers, last_rows_start, read_cells, totals_doubts
from .columns import Columns, Options, traits_of
from .compression import DRIVER_ONLY_SUFFIXES, SUFFIXES
from .large import LargeCsv
from .survey import survey_csv
from .types import NA_MARKERS

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# With Spark at hand, a larger table is read by the workers.
LARGE_CSV_BYTES = 128 << 20
# How much a compressed file is taken to grow.
_UNPACKED_RATIO = 5


def csv(
    path: Paths,
    *,
    spark: SparkSession | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na: str | Sequence[str] = NA_MARKERS,
    text: str | Sequence[str] = (),
    storage_options: StorageOptions | None = None,
) -> Source:
    """Open CSV files, and detect their encoding, delimiter, decimal mark and header.

    A column that cannot be read safely, such as numbers with a stray word, is an error once it is used.

    Args:
        path: A file, a folder without subfolders, a pattern, or a list of these.
        spark: Where the work runs. By default that is the active session, or else local threads.
        delimiter: The character between cells, in place of the one detected.
        decimal: ``"."`` or ``","``, in place of the mark detected.
        encoding: The text's encoding, in place of the one detected.
        na: The markers of a missing value, besides an empty cell.
        text: Columns to keep as text, whatever they look like.
        storage_options: The keys, region or endpoint of an object store.

    Returns:
        A table for the ``data`` of any method.

    Examples:
        >>> sd.datasets.flights().head(1000).to_csv("flights.csv", sep=";", decimal=",", index=False)
        >>> sd.glm(sd.csv("flights.csv"), "arr_delay ~ hour").n_rows
        989
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter.encode()) == 1):
        raise SubdataError(f"delimiter must be one ASCII character, not {delimiter!r}.")
    session = active_session(spark)
    options = Options(delimiter, decimal, encoding, tuple(as_list(na)), as_list(text))
    matches = find_all(path, storage_options, session)
    listed = _list_files(matches)
    files = [file for file, _ in listed]
    size = sum(info.size * (_UNPACKED_RATIO if file.path.endswith(SUFFIXES) else 1) for file, info in listed)
    source: Source | None = None
    if session is not None and size > LARGE_CSV_BYTES and _spark_can_read(session, files):
        surveyed = survey_csv(session, files, options)
        source = surveyed and LargeCsv(session, files, surveyed, functools.partial(_require_unchanged, matches, listed))
    source = source or _read_here(files, options, session)
    for name in options.text:
        if name not in source.schema.names:
            raise unknown_name("column", name, source.schema.names)
    source.doubts = [*depth_doubts(matches), *source.doubts]
    source.uris = [file.uri for file in files]
    announce(source.doubts)
    return source


def _list_files(matches: list[Match]) -> list[tuple[Location, fs.FileInfo]]:
    """Each file once."""
    found: dict[str, tuple[Location, fs.FileInfo]] = {}
    for root, info, *_ in matches:
        entries = [info]
        if not info.is_file:
            entries = [entry for entry in root.entries() if not is_hidden(entry.base_name) and entry.size != 0]
        if not entries or not all(entry.is_file for entry in entries):
            raise SubdataError(f"{root!r} is not a file or a flat folder of files. Check the path.")
        found |= {root.at(entry.path).uri: (root.at(entry.path), entry) for entry in entries}
    return list(found.values())


def _require_unchanged(matches: list[Match], listed: list[tuple[Location, fs.FileInfo]]) -> None:
    named = (entry for root, info, *_ in matches for entry in ([root.info] if info.is_file else root.entries()))
    now = {entry.path: (entry.size, entry.mtime_ns) for entry in named}
    for file, info in listed:
        if now.get(info.path) != (info.size, info.mtime_ns):
            raise rewritten(file)


def _spark_can_read(spark: SparkSession, files: list[Location]) -> bool:
    """Whether Spark can read these files. If it cannot, the driver reads even a large table itself."""
    if any(file.path.lower().endswith(DRIVER_ONLY_SUFFIXES) or file.has_own_access for file in files):
        return False
    return not files[0].uri.startswith("file:") or workers_can_open(spark, files[0])


def _read_here(files: list[Location], options: Options, spark: SparkSession | None) -> Source:
    """Read and scanned on the driver, which is faster than sending a small table anywhere."""
    parts = [read_cells(file, options.delimiter, options.encoding, whole=True) for file in files]
    doubts = []
    for file, part in zip(files, parts):
        if part.dialect.names != parts[0].dialect.names:
            raise different_headers(file.path, files[0].path)
        doubts += [*part.encoding.doubts, *totals_doubts(last_rows_start(part.table), file.path)]
    cells = pa.concat_tables([part.table for part in parts])
    columns = Columns.of(parts[0].dialect, traits_of(cells, options.na), options)
    arrays, flaws = columns.try_typing(cells)
    source = MemorySource(pa.Table.from_arrays(arrays, schema=columns.with_flaws(flaws).schema))
    source.spark = spark
    source.doubts = doubts
    source.may_change_unseen = False
    return source
