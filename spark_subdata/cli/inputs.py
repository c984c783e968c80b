"""A job's input, on the fastest route that is safe for it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ..engine.source import Source
from ..errors import SubdataError, UnsupportedTableError, as_list
from ..sources.csv.compression import SUFFIXES as COMPRESSED_SUFFIXES
from ..sources.csv.source import csv
from ..sources.dataframe import explained_read
from ..sources.delta.table import open_delta
from ..sources.files.globs import Match, find_all
from ..sources.filters.conditions import UnsupportedFilterError
from ..sources.filters.syntax import Filter, read_filter
from ..sources.iceberg import open_iceberg
from ..sources.parquet import formats
from ..sources.parquet.folder import open_parquet
from ..sources.parquet.listing import list_files
from ..sources.routes import Data
from .config import Settings, UsageError
from .outputs import refuse_replacing
from .sessions import asked_session, locate, may_start_spark, start_spark

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_FORMAT_BY_SUFFIX = {"csv": "csv", "tsv": "csv", "txt": "csv", "json": "json", "jsonl": "json", "orc": "orc"}
_CSV_OPTIONS = {"delimiter", "decimal", "encoding", "na", "text"}
_DIRECT_FORMATS = ("parquet", "csv", "delta", "iceberg")
# The format that each way to an older state is for, and what Spark's reader calls it.
_TIME_TRAVEL = {
    "version": ("delta", "versionAsOf"),
    "timestamp": ("delta", "timestampAsOf"),
    "snapshot": ("iceberg", "versionAsOf"),
}
_FORMAT_OF_TABLE = {formats.DELTA: "delta", formats.ICEBERG: "iceberg", formats.HUDI: "hudi"}


def open_input(settings: Settings, copies_rows: bool = False) -> Data:
    """The table that the input options name. If the job ``copies_rows``, its reader must carry every column."""
    if ("input" in settings) == ("table" in settings):
        raise UsageError("Give exactly one of --input and --table.")
    name = _format(settings) if "input" in settings else "table"
    for key, (wanted, _) in _TIME_TRAVEL.items():
        if key in settings and name not in (wanted, "table"):
            raise UsageError(f"--{key} is for {wanted.title()} tables, and the input is {name}.")
    # Options that only Spark knows send the files to Spark's own reader.
    our_options = _CSV_OPTIONS if name == "csv" else set()
    if name in _DIRECT_FORMATS and set(settings.get("option", {})) <= our_options:
        try:
            data = _filtered_directly(settings, name)
            if isinstance(data, Source):
                data.keeps_arrow = True
                if copies_rows:
                    data.carried_columns  # noqa: B018  Which refuses a column that it cannot copy.
            return data
        except UnsupportedTableError as refusal:
            if not may_start_spark(settings):
                raise
            try:
                return _read_by_spark(settings, name)
            except SubdataError as error:
                raise SubdataError(f"{refusal} {error}") from None
    return _read_by_spark(settings, name)


def _filtered_directly(settings: Settings, name: str) -> Data:
    """Open the input with its filter, which the reader applies if it can, and else Spark does."""
    if name != "csv" or "where" not in settings:
        try:
            return _open_directly(settings, name, read_filter(settings.get("where")), asked_session(settings))
        except UnsupportedFilterError:
            if not may_start_spark(settings):
                raise
    return _filtered_by_spark(_open_directly(settings, name, None, start_spark(settings)).frame(), settings)


def _open_directly(settings: Settings, name: str, where: Filter | None, spark: SparkSession | None) -> Source:
    paths = as_list(settings["input"])
    storage_options = settings.get("storage_options")
    if name == "csv":
        source = csv(paths, spark=spark, storage_options=storage_options, **_csv_options(settings.get("option", {})))
    elif name == "parquet":
        source = open_parquet(_matches(settings), where, spark)
    elif len(paths) > 1:
        raise UsageError(f"--input takes one {name} table, not {len(paths)}.")
    elif name == "delta":
        root = locate(paths[0], settings)
        source = open_delta(root, settings.get("version"), settings.get("timestamp"), where, storage_options, spark)
    else:
        source = open_iceberg(paths[0], settings.get("snapshot"), where, storage_options, spark)
    refuse_replacing(source.files(), settings)  # A log may name files outside its folder.
    return source


def _read_by_spark(settings: Settings, name: str) -> DataFrame:
    as_of = {option: str(settings[key]) for key, (_, option) in _TIME_TRAVEL.items() if key in settings}
    reader = start_spark(settings).read.options(**settings.get("option", {}) | as_of)
    if name == "parquet":
        _refuse_uncommitted(_matches(settings))
    with explained_read(_input_name(settings)):
        if name == "table":
            frame = reader.table(settings["table"])
        else:
            uris = [path if ":" in path else locate(path, settings).uri for path in as_list(settings["input"])]
            # Spark's Parquet reader follows a streaming sink's log.
            reader = reader.format("parquet" if name == formats.STREAMING_SINK else name)
            frame = reader.load(uris[0] if len(uris) == 1 else uris)
        refuse_replacing(_files_of(frame), settings)
    return _filtered_by_spark(frame, settings)


def _files_of(frame: DataFrame) -> Iterator[str]:
    """Spark is asked only if there is an output to lose."""
    yield from frame.inputFiles()


def _refuse_uncommitted(matches: list[Match]) -> None:
    """Outside Databricks, Spark's own reader would take them for rows of the table."""
    left_out = list_files(matches).uncommitted
    if left_out:
        raise SubdataError(
            f"{left_out[0]!r} was never committed, but Spark's reader would read it. Leave out --option."
        )


def _filtered_by_spark(frame: Any, settings: Settings) -> DataFrame:
    with explained_read(_input_name(settings)):
        frame = frame.where(settings["where"]) if "where" in settings else frame
        frame.schema  # noqa: B018  Spark Connect checks a plan only when asked something.
    return frame


def _input_name(settings: Settings) -> str:
    return " ".join(as_list(settings.get("input") or settings["table"]))


def _matches(settings: Settings) -> list[Match]:
    return find_all(as_list(settings["input"]), settings.get("storage_options"), None)


def _csv_options(given: dict[str, Any]) -> dict[str, Any]:
    """A flag gives a list as one string with commas."""
    return {
        name: value.split(",") if name in ("na", "text") and isinstance(value, str) else value
        for name, value in given.items()
    }


def _format(settings: Settings) -> str:
    paths = as_list(settings["input"])
    if not paths:
        raise UsageError("input is an empty list. Give at least one path.")
    path = paths[0]
    if formats.ICEBERG_METADATA in path.rpartition("/")[2]:
        return settings.get("format", "iceberg")
    stem, _, suffix = path.lower().rstrip("/").rpartition(".")
    if f".{suffix}" in COMPRESSED_SUFFIXES:
        suffix = "csv" if suffix == "zip" else stem.rpartition(".")[2]
    name = settings.get("format") or _FORMAT_BY_SUFFIX.get(suffix, "parquet")
    if name not in ("parquet", "csv"):
        return name
    # The Parquet reader refuses a part of a table, and says what the whole is.
    whole = formats.format_of(locate(path, settings))
    return _FORMAT_OF_TABLE.get(whole, whole) if whole else name
