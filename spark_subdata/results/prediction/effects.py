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
from ...doubts import Doubt, MissingResultWarning
from ...errors import SubdataError
from ...sources.spark_rows import TaskRows, rows_to_spark

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame


class Effects:
    """A table of the effect's label, the keys, the estimate, the rows and, if the levels are unconnected, a shift.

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
        # The places of the estimate and of any shift. Levels whose shifts do not cancel have no known sum.
        self._summed = list(range(1 + len(self.keys), len(table.columns), 2))

    @property
    def units(self) -> dict[str, InputUnit]:
        """The units of the keys, which even an older saved fit has in this table."""
        schema = self._table.schema if self.is_on_driver else pa.schema(map(arrow_field, self._table.schema.fields))
        return {name: InputUnit.of(schema, name) for name in self.keys}

    @cached_property
    def _by_label(self) -> dict[str, tuple[KeyIndex, np.ndarray]]:
        """Each effect's levels, and a line of their estimates and one of any shifts, with a NaN at the end."""
        table = self._table
        if not isinstance(table, pa.Table):
            rows = TaskRows.of_frame(table)
            table = pa.Table.from_batches(rows.batches(), rows.schema)
        found = {}
        for label, names in self._columns.items():
            own = table.filter(pc.equal(table.column(0), label))
            estimates = np.array([np.append(own.columns[place].to_numpy(), np.nan) for place in self._summed])
            found[label] = KeyIndex.of(tuple(names), as_batch(own.select(names))), estimates
        return found

    def looked_up(self, rows: pa.RecordBatch) -> tuple[np.ndarray, list[Doubt]]:
        """The sum of each row's effects, or NaN, and the warnings about the rows that have none."""
        total = np.zeros((len(self._summed), len(rows)))
        doubts = []
        for label, (index, estimates) in self._by_label.items():
            fitted = index.values.schema
            present = np.flatnonzero(np.all([is_present(rows.column(name)) for name in fitted.names], axis=0))
            arrays = [_in_type(decoded(rows.column(key.name)).take(present), key) for key in fitted]
            numbers = np.full(len(rows), -1)
            numbers[present] = index.find(pa.record_batch(arrays, fitted.names))
            total += estimates[:, numbers]
            if (numbers[present] < 0).any():
                doubts.append(
                    Doubt(
                        MissingResultWarning,
                        f"Rows with a level of {label!r} that has no effect have a null prediction.",
                    )
                )
        is_unconnected = np.nan_to_num(total[1:]).any(axis=0)
        if is_unconnected.any():
            doubts.append(
                Doubt(
                    MissingResultWarning,
                    "Rows whose levels come from sets that no fitted row connects have a null prediction.",
                )
            )
        return np.where(is_unconnected, np.nan, total[0]), doubts

    def joined_to(self, frame: DataFrame, keys: Mapping[str, str], prefix: str) -> tuple[DataFrame, str]:
        """The frame with the effects' columns, and SQL for their sum. ``keys`` has its name for each key."""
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
                *(column(table.columns[place]).alias(helper + end) for place, end in zip(self._summed, ("", "s"))),
            )
            matches = [column(keys[name]) == column(alias) for name, alias in zip(names, aliases)]
            frame = frame.join(functions.broadcast(own) if self.is_on_driver else own, matches, "left").drop(*aliases)
        total, shifts = sql.total(helpers), sql.total([helper + "s" for helper in helpers])
        return frame, f"IF({shifts} = 0, {total}, NULL)" if len(self._summed) > 1 else total


def _in_type(array: pa.Array, fitted: pa.Field) -> pa.Array:
    try:
        return (as_text(array, fitted.name) if is_text(fitted.type) else array).cast(fitted.type)
    except pa.ArrowException:
        raise SubdataError(f"Column {fitted.name!r} has another type than at the fit. Cast it back.") from None
