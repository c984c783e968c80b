"""Which way a table is predicted for, and predicting for one in memory."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...design.columns.layouts import plain_layouts
from ...design.columns.nested import picked, with_nested_fields
from ...design.columns.tables import is_spark_frame, to_frame, to_table
from ...design.columns.units import converted
from ...design.encoding.encoder import UncheckedRows
from ...engine.source import Source
from ...errors import announce, listing
from ...sources.collation import require_collation
from ...sources.derived import session_of, zone_of
from ...sources.files.parquet_output import as_frame
from ...sources.parquet.source import AddedColumns, ParquetSource
from ...sources.routes import Data, as_known_table
from ...sources.spark_rows import rows_to_spark
from .on_spark import predict_on_spark
from .predictor import Predictor

_BATCH_VALUES = 1 << 22
_MIN_BATCH_ROWS = 256


def with_predictions(predictor: Predictor, data: Data) -> Any:
    """Add the predictor's output columns to the rows."""
    data = as_known_table(data)
    if isinstance(data, Source):
        return _for_source(predictor, data)
    if is_spark_frame(data):
        return predict_on_spark(predictor, data)
    if isinstance(data, pd.DataFrame):
        return data.assign(**predict_in_memory(predictor, None, plain_layouts(to_table(data))))
    table = plain_layouts(data)
    return to_frame(table).assign(**predict_in_memory(predictor, None, table))


def _for_source(predictor: Predictor, source: Source) -> Any:
    spark = session_of(source)
    schema = with_nested_fields(source.schema)[0]
    collated = predictor.matched_to(schema).collated_inputs(schema)
    for name in collated:
        require_collation(spark, schema, name)
    needs_join = predictor.effects is not None and not predictor.effects.is_on_driver
    if spark is not None and (collated or needs_join):
        rows = source.frame()
        return predict_on_spark(predictor, rows_to_spark(spark, rows) if isinstance(rows, pa.Table) else as_frame(rows))

    compute = functools.partial(predict_in_memory, predictor, zone_of(source), warns=source.runner.spark is None)
    added = AddedColumns(predictor.output_columns, compute)
    if isinstance(source, ParquetSource):
        # In the reader's own tasks, because Spark has no type for some values, such as nanoseconds.
        return source.frame(added)
    rows = source.frame()
    return added.added_to(rows) if isinstance(rows, pa.Table) else with_predictions(predictor, rows)


def predict_in_memory(
    predictor: Predictor, session_zone: str | None, table: pa.Table, warns: bool = True
) -> dict[str, np.ndarray]:
    """Each output column, with NaN where there is no prediction."""
    schema, nested = with_nested_fields(table.schema)
    predictor = predictor.matched_to(schema)
    encoder = predictor.encoder
    names = predictor.input_names
    paths = [nested.get(name, (name,)) for name in map(predictor.name_in_table, names)]
    inputs = table.select(list(dict.fromkeys(path[0] for path in paths)))
    outputs = [np.empty((len(predictor.output_columns), 0))]
    with_unknown_levels: set[str] = set()
    doubts: list[str] = []
    for batch in inputs.to_batches(max(_MIN_BATCH_ROWS, _BATCH_VALUES // max(encoder.design.width, 1))):
        as_fitted = converted(picked(batch, paths, names), predictor.conversions, session_zone)
        rows = encoder.encode_unchecked(as_fitted)
        if predictor.effects:
            effects, about_effects = predictor.effects.looked_up(as_fitted)
            rows = rows._replace(offset=rows.offset + effects)
            doubts += about_effects
        with_unknown_levels |= rows.with_unknown_levels
        outputs.append(_predict(predictor, rows))
    if with_unknown_levels and warns:
        columns = listing(sorted(with_unknown_levels))
        announce([f"Rows with a level of {columns} that the fit never saw have a null prediction."])
    announce(dict.fromkeys(doubts) if warns else ())
    return dict(zip(predictor.output_columns, np.hstack(outputs)))


@np.errstate(all="ignore")
def _predict(predictor: Predictor, rows: UncheckedRows) -> np.ndarray:
    estimates = predictor.estimates
    columns = np.array([j for _, span in predictor.used_terms for j in range(span.start, span.stop)], np.int64)
    coefficients = np.append(0, columns + 1)
    x = np.column_stack([np.ones(len(rows.x)), rows.x - estimates.origin[columns]])
    eta = x @ np.nan_to_num(estimates.coef)[coefficients] + rows.offset
    eta[~rows.usable | np.isinf(eta)] = np.nan
    outputs = [predictor.family.mean(eta)]
    if predictor.critical:
        covered = x[:, np.searchsorted(coefficients, estimates.covered)]
        variance = np.einsum("ij,ij->i", covered @ estimates.cov, covered)
        ends = eta + np.outer([-1, 1], predictor.critical * np.sqrt(variance + predictor.residual_variance))
        if predictor.family.link.turns_at_zero:
            ends[:, ends[0] * ends[1] <= 0] = np.nan
        outputs += list(np.sort(predictor.family.mean(ends), axis=0))
    return np.where(np.isfinite(outputs), outputs, np.nan)
