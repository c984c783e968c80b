"""Stored subdata that keeps up with a growing table."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...design.columns import Kind, identities
from ...design.formula import parse_columns
from ...engine.dataset import Dataset, dropped_doubts
from ...engine.progress import reported
from ...engine.source import Source
from ...errors import NoRowsError, SubdataError, announce
from ...sources.memory import MemorySource
from ...sources.parquet.source import ParquetSource
from ...sources.paths import PathLike, exists, parquet_bytes, read_text, recover, replacing, write_bytes
from ...sources.routes import as_source
from .select import Request, plan_selection, select_whole_rows

SETTINGS_FILE = "_selection.json"
_SETTINGS_VERSION = 1


def selection_settings(columns: str | Sequence[str], k: int, key: str | Sequence[str] | None, seed: int) -> bytes:
    """What must stay the same from one update to the next."""
    lists = [[each] if isinstance(each, str) else list(each or ()) for each in (columns, key)]
    return json.dumps(
        {"version": _SETTINGS_VERSION, "columns": lists[0], "key": lists[1], "k": k, "seed": seed}
    ).encode()


def _iboss_rows(source: Source, columns: str | Sequence[str], request: Request, missing: str) -> tuple[pa.Table, list]:
    formula = parse_columns(columns, source.schema, request.reserved)
    for variable in formula.variables:
        if variable.kind is Kind.CATEGORY:
            raise SubdataError(
                f"{variable.label!r} is categorical, and a new level would change what earlier runs should have "
                "kept. Select on numeric columns, such as indicators that you define."
            )
    dataset = Dataset(source, formula, missing=missing)
    picked, doubts = select_whole_rows(dataset, plan_selection(dataset, request))
    return source.complete(picked.table, picked.rows.position), dropped_doubts(dataset.tally) + doubts


@reported
def update_subdata(
    data: Any,
    columns: str | Sequence[str],
    *,
    path: PathLike,
    key: str | Sequence[str],
    k: int = 1000,
    seed: int = 0,
    missing: str = "drop",
) -> int:
    """Fold new rows into the IBOSS subdata in the Parquet folder ``path``, creating it on first use.

    The folder then holds exactly what ``select`` would choose from all rows seen so far. Rows are known by
    ``key``, so giving the same ones again changes nothing. Returns how many rows entered the subdata.
    """
    source = as_source(data)
    if not key:
        raise SubdataError("An update needs key=, to know a row when it comes again. Name a unique column.")
    request = Request.of(source, k, "iboss", key, seed, None, None, 1.0)
    settings = selection_settings(columns, request.k, key, request.chance.seed)
    recover(path)
    if stored := exists(path):
        _check_settings(path, json.loads(settings))
    try:
        rows, doubts = _iboss_rows(source, columns, request, missing)
    except NoRowsError:
        return 0
    announce(doubts)

    def keys(table: pa.Table) -> np.ndarray:
        return np.concatenate(
            [np.zeros(0, np.uint64), *(identities(b, list(request.chance.key)) for b in table.to_batches())]
        )

    old = _stored_rows(path, rows.schema) if stored else rows[:0]
    unseen = rows.filter(pa.array(~np.isin(keys(rows), keys(old))))
    merged, _ = _iboss_rows(MemorySource(pa.concat_tables([old, unseen])), columns, request, missing)
    if entered := int((~np.isin(keys(merged), keys(old))).sum()):
        with replacing(path) as folder:
            write_bytes(f"{folder}/part-0.parquet", parquet_bytes(merged))
            write_bytes(f"{folder}/{SETTINGS_FILE}", settings)
    return entered


def _check_settings(path: PathLike, wanted: dict[str, Any]) -> None:
    if not exists(file := f"{path}/{SETTINGS_FILE}"):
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


def _stored_rows(path: PathLike, schema: pa.Schema) -> pa.Table:
    table = ParquetSource(path, None).to_table()
    if differing := set(table.column_names) ^ set(schema.names):
        raise SubdataError(
            f"Column {min(differing)!r} is in only one of the new rows and {str(path)!r}. Make them agree."
        )
    try:
        return table.select(schema.names).cast(schema)
    except (pa.ArrowException, ValueError) as error:
        raise SubdataError(f"The new rows' types differ from those in {str(path)!r} ({error}). Cast them.") from None
