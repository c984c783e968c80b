"""Absorbed effects, looked up for each row or joined to the rows."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...design import sql
from ...design.columns.as_text import spelt_out
from ...design.columns.categories import as_text, decoded, is_present
from ...design.columns.keys import KeyIndex, as_batch
from ...design.columns.kinds import is_text
from ...design.columns.tables import UserFrame, arrow_field, to_table
from ...design.columns.units import InputUnit
from ...errors import SubdataError
from ...sources.spark_rows import TaskRows, rows_to_spark

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

_ESTIMATE = -2


class Effects:
    """A table whose first column is the effect's label and whose last but one is the estimate.

    ``columns`` has each effect's key, by its label.
    """

    def __init__(self, table: pa.Table | UserFrame, columns: dict[str, list[str]]) -> None:
        if isinstance(table, pd.DataFrame):
            stored = as_batch(to_table(table))
            table = pa.table(list(map(spelt_out, stored.columns)), stored.schema.names)
        self._table = table
        self._columns = columns
        self.keys = list(dict.fromkeys(name for names in columns.values() for name in names))
        self.is_on_driver = isinstance(table, pa.Table)

    @property
    def units(self) -> dict[str, InputUnit]:
        """The units of the keys, which even an older saved fit has in this table."""
        schema = self._table.schema if self.is_on_driver else pa.schema(map(arrow_field, self._table.schema.fields))
        return {name: InputUnit.of(schema, name) for name in self.keys}

    @cached_property
    def _by_label(self) -> dict[str, tuple[KeyIndex, np.ndarray]]:
        """Each effect's levels, and their estimates with a NaN at the end."""
        table = self._table
        if not isinstance(table, pa.Table):
            rows = TaskRows.of_frame(table)
            table = pa.Table.from_batches(rows.batches(), rows.schema)
        found = {}
        for label, names in self._columns.items():
            own = table.filter(pc.equal(table.column(0), label))
            estimates = np.append(own.columns[_ESTIMATE].to_numpy(), np.nan)
            found[label] = KeyIndex.of(tuple(names), as_batch(own.select(names))), estimates
        return found

    def looked_up(self, rows: pa.RecordBatch) -> tuple[np.ndarray, set[str]]:
        """The sum of each row's effects, or NaN, and the labels of the effects that lack some row's level."""
        total = np.zeros(len(rows))
        unseen = set()
        for label, (index, estimates) in self._by_label.items():
            fitted = index.values.schema
            present = np.flatnonzero(np.all([is_present(rows.column(name)) for name in fitted.names], axis=0))
            arrays = [_in_type(decoded(rows.column(key.name)).take(present), key) for key in fitted]
            numbers = np.full(len(rows), -1)
            numbers[present] = index.find(pa.record_batch(arrays, fitted.names))
            total += estimates[numbers]
            if (numbers[present] < 0).any():
                unseen.add(label)
        return total, unseen

    def joined_to(self, frame: DataFrame, keys: Mapping[str, str], prefix: str) -> tuple[DataFrame, list[str]]:
        """The frame with a column for each effect, and their names. ``keys`` gives the frame's name for each key."""
        from pyspark.sql import functions

        def column(name: str) -> Column:
            return functions.col(sql.identifier(name))

        table = rows_to_spark(frame.sparkSession, self._table) if isinstance(self._table, pa.Table) else self._table
        types = {each.name: each.dataType for each in frame.schema.fields}
        helpers = [f"{prefix}{e}" for e in range(len(self._columns))]
        for helper, (label, names) in zip(helpers, self._columns.items()):
            aliases = [f"{helper}_{j}" for j in range(len(names))]
            # Text is compared in the collation of the frame's own column.
            own_keys = [
                column(name).cast(types[keys[name]])
                if types[keys[name]].typeName().startswith("string")
                else column(name)
                for name in names
            ]
            own = table.where(column(table.columns[0]) == label).select(
                *(key.alias(alias) for key, alias in zip(own_keys, aliases)),
                column(table.columns[_ESTIMATE]).alias(helper),
            )
            matches = [column(keys[name]) == column(alias) for name, alias in zip(names, aliases)]
            frame = frame.join(functions.broadcast(own) if self.is_on_driver else own, matches, "left").drop(*aliases)
        return frame, helpers


def _in_type(array: pa.Array, fitted: pa.Field) -> pa.Array:
    try:
        return (as_text(array, fitted.name) if is_text(fitted.type) else array).cast(fitted.type)
    except pa.ArrowException:
        raise SubdataError(f"Column {fitted.name!r} has another type than at the fit. Cast it back.") from None
