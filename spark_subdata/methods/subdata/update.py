"""``sd.update_subdata``: stored subdata that keeps up with a growing table."""

import contextlib
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...design.columns.identities import key_identities
from ...design.columns.kinds import Kind
from ...design.columns.layouts import with_every_field
from ...design.columns.nested import picked, with_nested_fields
from ...design.syntax.formula import parse_columns
from ...doubts import Doubt, announce
from ...engine.dataset import Dataset
from ...engine.progress import reported
from ...engine.source import Source
from ...errors import NoRowsError, SubdataError, as_list
from ...sources.files.location import Location
from ...sources.files.options import StorageOptions
from ...sources.files.paths import PathLike, resolve
from ...sources.files.text_files import read_text
from ...sources.files.writing import recover, write_folder
from ...sources.parquet.folder import read_on_driver
from ...sources.parquet.schemas import INDEX_COLUMNS
from ...sources.routes import Data, as_source
from .plan import plan_selection
from .request import SelectionRequest

SETTINGS_FILE = "_selection.json"
_SETTINGS_VERSION = 1


class _Subdata(NamedTuple):
    rows: pa.Table
    doubts: list[Doubt]


def selection_settings(columns: str | Sequence[str], k: int, key: str | Sequence[str] | None, seed: int) -> bytes:
    """The content of ``SETTINGS_FILE``: what must stay the same from one update to the next."""
    settings = {"version": _SETTINGS_VERSION, "columns": as_list(columns), "key": as_list(key), "k": k, "seed": seed}
    return json.dumps(settings).encode()


@reported
def update_subdata(
    data: Data,
    columns: str | Sequence[str],
    *,
    path: PathLike,
    key: str | Sequence[str],
    k: int = 1000,
    seed: int = 0,
    missing: str = "drop",
    storage_options: StorageOptions | None = None,
) -> int:
    """Fold new rows into the IBOSS subdata that a Parquet folder holds.

    The folder then holds exactly what ``sd.select`` would choose from all the rows seen so far.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        columns: The numeric columns to select on.
        path: The folder, which is made at the first call.
        key: Columns that identify a row, so that giving the same rows again changes nothing.
        k: The number of rows to keep.
        seed: The seed that breaks ties.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.
        storage_options: The keys, region or endpoint of an object store.

    Returns:
        The number of rows that entered the subdata.

    Examples:
        >>> flights = sd.datasets.flights()
        >>> for _, month in flights.query("month <= 3").groupby("month"):
        ...     print(sd.update_subdata(month, ["dep_delay"], path="kept", key="id", k=100))
        100
        53
        43
    """
    source = as_source(data)
    if not key:
        raise SubdataError("An update needs key=, to know a row when it comes again. Name a unique column.")
    request = SelectionRequest.of(source.schema, k=k, key=key, seed=seed)
    settings = selection_settings(columns, request.k, key, request.seeds.seed)
    folder = resolve(path, storage_options, source.runner.spark)
    recover(folder)
    is_stored = folder.exists
    if is_stored:
        _check_settings(folder, json.loads(settings))
    try:
        new = _select(source, columns, request, missing)
    except NoRowsError:
        return 0
    announce(new.doubts)

    old, arrived = _in_common_types(folder, new.rows) if is_stored else (new.rows[:0], new.rows)
    unseen = arrived.filter(pa.array(_is_new(arrived, old, request.seeds.key)))
    updated = _select(as_source(pa.concat_tables([old, unseen])), columns, request, missing).rows
    entered = int(_is_new(updated, old, request.seeds.key).sum())
    if entered:
        write_folder(folder, {SETTINGS_FILE: settings}, _readable_by_spark(updated))
    return entered


def _select(source: Source, columns: str | Sequence[str], request: SelectionRequest, missing: str) -> _Subdata:
    formula = parse_columns(columns, source.schema, request.reserved)
    for variable in formula.variables:
        if variable.kind is Kind.CATEGORY:
            raise SubdataError(
                f"{variable.label!r} is categorical, and a new level would change what earlier runs should have "
                "kept. Select on numeric columns, such as indicators that you define."
            )
    dataset = Dataset(source, formula, missing=missing).freeze()
    selected, doubts = plan_selection(dataset, request).select_whole_rows()
    return _Subdata(source.complete(selected.table, selected.rows.position), dataset.tally.doubts() + doubts)


def _is_new(rows: pa.Table, old: pa.Table, key: Sequence[str]) -> np.ndarray:
    def identities(table: pa.Table) -> np.ndarray:
        paths = [with_nested_fields(table.schema)[1].get(name, (name,)) for name in key]
        found = [key_identities(picked(batch, paths, key), key) for batch in table.to_batches()]
        return np.concatenate([np.zeros(0, np.uint64), *found])

    return ~np.isin(identities(rows), identities(old))


def _check_settings(path: Location, wanted: dict[str, object]) -> None:
    file = path / SETTINGS_FILE
    if not file.exists:
        raise SubdataError(f"{str(path)!r} does not hold IBOSS subdata chosen with a key. Give a new folder.")
    try:
        found = dict(json.loads(read_text(file)))
    except (ValueError, TypeError):
        raise SubdataError(f"{file!r} is damaged. Select again from all rows.") from None
    for name, value in wanted.items():
        if found.get(name) != value:
            raise SubdataError(
                f"{str(path)!r} was selected with {name}={found.get(name)!r}, not {value!r}. "
                "Use the same settings, or select again from all rows."
            )


def _in_common_types(path: Location, new: pa.Table) -> tuple[pa.Table, pa.Table]:
    """The stored rows and the new ones, with each column in whichever of its two types changes no value."""
    old = read_on_driver(path)
    # Spark reads pandas' stored index as a column. The folder's reader leaves it out.
    new = new.drop_columns([name for name in new.column_names if name.startswith(INDEX_COLUMNS)])
    differing = set(old.column_names) ^ set(new.column_names)
    if differing:
        raise SubdataError(
            f"Column {min(differing)!r} is in only one of the new rows and {str(path)!r}. Make them agree."
        )
    schema = new.schema
    for i, name in enumerate(schema.names):
        if _keeps_its_values(old[name], new[name].type):
            continue
        if not _keeps_its_values(new[name], old[name].type):
            raise SubdataError(
                f"The new rows' types differ from those in {str(path)!r}: column {name!r} is {new[name].type}, and was "
                f"stored as {old[name].type}. Cast it, or in a CSV file list it in text=."
            )
        schema = schema.set(i, old.schema.field(name))
    return old.select(schema.names).cast(schema), new.cast(schema)


def _keeps_its_values(column: pa.ChunkedArray, target: pa.DataType) -> bool:
    """Whether a cast to the target leaves every value equal to what it was."""
    if column.type == target:
        return True
    try:
        cast = column.cast(target)
    except (pa.ArrowException, ValueError):
        return False
    is_other_kind = pa.types.is_boolean(column.type) != pa.types.is_boolean(target)  # Python has True == 1.
    pairs = [(own, other) for own, other in zip(column.to_pylist(), cast.to_pylist()) if own is not None]
    # Values that hold a NaN are equal only in print.
    return all(not is_other_kind and (own == other or repr(own) == repr(other)) for own, other in pairs)


def _readable_by_spark(rows: pa.Table) -> pa.Table:
    """Spark reads no nanoseconds, which pandas gives every time. They are left out where all are zero."""

    def in_microseconds(field: pa.Field) -> pa.Field:
        return field.with_type(pa.timestamp("us", field.type.tz)) if pa.types.is_timestamp(field.type) else field

    for i, column in enumerate(rows.schema):
        with contextlib.suppress(pa.ArrowException):
            coarser = with_every_field(column, in_microseconds)
            rows = rows.set_column(i, coarser, rows.column(i).cast(coarser.type))
    return rows
