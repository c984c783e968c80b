"""Predictions with absorbed effects, which are joined to the rows and added to the offset."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...design import sql
from ...design.categories import as_text, decoded, is_present
from ...design.columns import is_binary, is_text, kind_of, value_type
from ...design.expressions import column_expression, combined
from ...design.keys import KeyIndex, as_batch
from ...design.layouts import plain_layouts
from ...design.tables import UserFrame, arrow_field, is_spark_frame, to_table
from ...engine.source import Source
from ...errors import SubdataError, announce, listing
from ...sources.routes import Data
from ...sources.spark_rows import rows_to_spark
from .apply import with_predictions
from .predictor import Predictor

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_HELPER = "_sd_effect"


class Effects(NamedTuple):
    """The table's first column is the effect's label, and its last but one the estimate."""

    table: pa.Table | UserFrame
    columns: dict[str, list[str]]  # By label.


def predict_with_effects(predictor: Predictor, effects: Effects, data: Data) -> UserFrame:
    rows: Any = data.frame() if isinstance(data, Source) else data
    helpers = [f"{_HELPER}{e}" for e in range(len(effects.columns))]
    summands = [*map(column_expression, helpers), *filter(None, [predictor.offset])]
    predictor = replace(predictor, offset=combined("+", summands))
    if is_spark_frame(rows):
        return with_predictions(predictor, _joined_on_spark(rows, effects, helpers)).drop(*helpers)
    table = to_table(rows) if isinstance(rows, pd.DataFrame) else plain_layouts(rows)
    for name, values in zip(helpers, _looked_up(table, effects)):
        rows = rows.assign(**{name: values}) if isinstance(rows, pd.DataFrame) else rows.append_column(name, [values])
    predicted: Any = with_predictions(predictor, rows)
    return predicted.drop(columns=helpers)


def _require_alike(name: str, schema: pa.Schema, fitted: pa.DataType) -> None:
    def sort(arrow_type: pa.DataType) -> tuple[bool, ...]:
        held = value_type(arrow_type)
        return is_text(held) or is_binary(held), pa.types.is_temporal(held)

    kind_of(schema, name)
    if sort(schema.field(name).type) != sort(fitted):
        raise _other_type(name)


def _other_type(name: str) -> SubdataError:
    return SubdataError(f"Column {name!r} has another type than at the fit. Cast it back.")


def _looked_up(rows: pa.Table, effects: Effects) -> list[np.ndarray]:
    """Each effect's value for each row, or NaN."""
    table = effects.table
    if not isinstance(table, pa.Table):
        table = to_table(table if isinstance(table, pd.DataFrame) else table.toPandas())
    found = []
    unseen = []
    for label, names in effects.columns.items():
        own = table.filter(pc.equal(table.column(0), label))
        for name in names:
            _require_alike(name, rows.schema, own.schema.field(name).type)
        keys = as_batch(rows.select(names))
        present = np.flatnonzero(np.all([is_present(array) for array in keys.columns], axis=0))
        arrays = [_in_type(decoded(keys.column(name)).take(present), own.schema.field(name)) for name in names]
        numbers = KeyIndex.of(tuple(names), as_batch(own.select(names))).find(pa.record_batch(arrays, names))
        values = np.full(len(rows), np.nan)
        values[present] = np.append(own.column(own.num_columns - 2).to_numpy(), np.nan)[numbers]
        found.append(values)
        unseen += [label] * bool((numbers < 0).any())
    if unseen:
        announce([f"Rows with a level of {listing(unseen)} that has no effect have a null prediction."])
    return found


def _in_type(array: pa.Array, fitted: pa.Field) -> pa.Array:
    try:
        return (as_text(array, fitted.name) if is_text(fitted.type) else array).cast(fitted.type)
    except pa.ArrowException:
        raise _other_type(fitted.name) from None


def _joined_on_spark(frame: DataFrame, effects: Effects, helpers: list[str]) -> DataFrame:
    from pyspark.sql import functions

    table = to_table(effects.table) if isinstance(effects.table, pd.DataFrame) else effects.table
    is_small = isinstance(effects.table, pa.Table)
    table = rows_to_spark(frame.sparkSession, table) if isinstance(table, pa.Table) else table
    schema = pa.schema([arrow_field(each) for each in frame.schema.fields])
    label_column, *_, estimate_column, _ = (functions.col(sql.identifier(name)) for name in table.columns)
    for helper, (label, names) in zip(helpers, effects.columns.items()):
        aliases = [f"{helper}_{j}" for j in range(len(names))]
        for name in names:
            _require_alike(name, schema, arrow_field(table.schema[name]).type)
        keys = [functions.col(sql.identifier(name)) for name in names]
        own = table.where(label_column == label).select(
            *(key.alias(alias) for key, alias in zip(keys, aliases)), estimate_column.alias(helper)
        )
        matches = [key == functions.col(alias) for key, alias in zip(keys, aliases)]
        frame = frame.join(functions.broadcast(own) if is_small else own, matches, "left").drop(*aliases)
    return frame
