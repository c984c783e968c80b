"""A filter and a table's columns."""

import datetime
from collections.abc import Collection

import pyarrow as pa

from ...design.columns import UNUSABLE
from ...errors import SubdataError, unknown_name
from .conditions import Condition
from .literals import UnsupportedFilterError
from .syntax import parse_filter


def read_filter(where: str | None) -> Condition | None:
    return None if where is None else parse_filter(where)


def with_names_of(condition: Condition, names: Collection[str], zone: datetime.tzinfo) -> Condition:
    """As in Spark, letter case does not matter. A name that matches none, or several, stays as it is."""

    def name_of(given: str) -> str:
        alike = {name for name in names if name.casefold() == given.casefold()}
        return alike.pop() if len(alike) == 1 else str(given)

    return condition.bound(name_of, zone)


def checked_filter(condition: Condition, schema: pa.Schema, zone: datetime.tzinfo) -> Condition:
    """Bound to the table. A column that it lacks, or a constant of another type, is refused before any row is read."""
    condition = with_names_of(condition, schema.names, zone)
    for name in condition.columns:
        if name not in schema.names:
            raise UnsupportedFilterError(f"In where=: {unknown_name('column', name, schema.names)}")
        flaw = (schema.field(name).metadata or {}).get(UNUSABLE)
        if flaw:
            raise SubdataError(flaw.decode())
    no_rows = [pa.nulls(0, schema.field(name).type) for name in condition.columns]
    condition.mask(pa.RecordBatch.from_arrays(no_rows, condition.columns))
    return condition
