"""Which way a table is predicted for, and predicting for one in memory."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import special

from ...design.columns.layouts import plain_layouts
from ...design.columns.nested import picked, with_nested_fields
from ...design.columns.tables import is_spark_frame, to_frame, to_table
from ...design.columns.units import converted
from ...design.encoding.encoder import UncheckedRows
from ...doubts import Doubt, MissingResultWarning, announce
from ...engine.runners.base import Record
from ...engine.runners.local import LocalRunner
from ...engine.scan import long_batch_rows
from ...engine.source import Source
from ...errors import listing
from ...sources.collation import require_collation
from ...sources.derived import session_of, zone_of
from ...sources.files.parquet_output import as_frame
from ...sources.parquet.source import AddedColumns, ParquetSource
from ...sources.parquet.sparks_scan import as_sparks_scan
from ...sources.routes import Data, as_known_table
from ...sources.spark_rows import rows_to_spark
from .on_spark import predict_on_spark
from .predictor import UNDECIDED_MOVE, Predictor


def with_predictions(predictor: Predictor, data: Data) -> Any:
    """Add the predictor's output columns to the rows."""
    data = as_known_table(data)
    if isinstance(data, Source):
        return _for_source(predictor, data)
    if is_spark_frame(data):
        return predict_on_spark(predictor, data)
    if isinstance(data, pd.DataFrame):
        return data.assign(
            **predict_in_memory(predictor, None, plain_layouts(to_table(_inputs_among(predictor, data))))
        )
    table = plain_layouts(data)
    return to_frame(table).assign(**predict_in_memory(predictor, None, table))


def _inputs_among(predictor: Predictor, frame: pd.DataFrame) -> pd.DataFrame:
    """Only the columns that may be inputs, as Arrow takes long over objects. If one is lacking, the error needs all."""
    wanted = {predictor.name_in_table(name).casefold() for name in predictor.input_names}
    names = [str(name).casefold() for name in frame.columns]
    return frame.loc[:, [name in wanted for name in names]] if wanted and wanted <= set(names) else frame


def _for_source(predictor: Predictor, source: Source) -> Any:
    spark = session_of(source)
    schema = with_nested_fields(source.schema)[0]
    collated = predictor.matched_to(schema).collated_inputs(schema)
    for name in collated:
        require_collation(spark, schema, name)
    needs_join = predictor.effects is not None and not predictor.effects.is_on_driver
    # An interval costs far more in SQL than the other columns do in Python.
    if isinstance(source, ParquetSource) and not (source.keeps_arrow or predictor.critical):
        scan = as_sparks_scan(source)
        if scan is not None:
            return predict_on_spark(predictor, scan)
    if spark is not None and (collated or needs_join):
        rows = source.frame()
        return predict_on_spark(predictor, rows_to_spark(spark, rows) if isinstance(rows, pa.Table) else as_frame(rows))

    compute = functools.partial(
        predict_in_memory, predictor, zone_of(source), is_in_task=source.runner.spark is not None
    )
    added = AddedColumns(predictor.output_columns, compute)
    if isinstance(source, ParquetSource):
        # In the reader's own tasks, because Spark has no type for some values, such as nanoseconds.
        return source.frame(added)
    rows = source.frame()
    return added.added_to(rows) if isinstance(rows, pa.Table) else with_predictions(predictor, rows)


def predict_in_memory(
    predictor: Predictor, session_zone: str | None, table: pa.Table, is_in_task: bool = False
) -> dict[str, np.ndarray]:
    """Each output column, with NaN where there is no prediction. A Spark task has one core, and nobody to warn."""
    schema, nested = with_nested_fields(table.schema)
    predictor = predictor.matched_to(schema)
    encoder = predictor.encoder
    names = predictor.input_names
    paths = [nested.get(name, (name,)) for name in map(predictor.name_in_table, names)]
    inputs = table.select(list(dict.fromkeys(path[0] for path in paths)))
    outputs = np.empty((len(predictor.output_columns), len(table)))
    with_unknown_levels: set[str] = set()
    doubts: set[Doubt] = set()

    def predict_batch(_: int, numbered: tuple[int, pa.RecordBatch]) -> list[Record]:
        first, batch = numbered
        as_fitted = converted(picked(batch, paths, names), predictor.conversions, session_zone)
        rows = encoder.encode_unchecked(as_fitted)
        if predictor.effects:
            effects, about_effects = predictor.effects.looked_up(as_fitted)
            rows = rows._replace(offset=rows.offset + effects)
            doubts.update(about_effects)
        if (is_undecided := _undecided(predictor, rows) & rows.usable).any():
            rows = rows._replace(usable=rows.usable & ~is_undecided)
            doubts.add(
                Doubt(
                    MissingResultWarning,
                    "Rows with a combination of levels that the fit never saw have a null prediction.",
                )
            )
        with_unknown_levels.update(rows.with_unknown_levels)
        outputs[:, first : first + len(batch)] = _predict(predictor, rows)
        return []

    batches = list(filter(len, inputs.to_batches(long_batch_rows(encoder.row_values))))
    jobs = list(zip(itertools.accumulate(map(len, batches), initial=0), batches))
    # The first batch goes alone, as it fills the caches that the others share.
    alone = len(jobs) if is_in_task else 1
    for job in jobs[:alone]:
        predict_batch(0, job)
    LocalRunner().dispatch(jobs[alone:], predict_batch)
    if with_unknown_levels and not is_in_task:
        columns = listing(sorted(with_unknown_levels))
        announce(
            [
                Doubt(
                    MissingResultWarning,
                    f"Rows with a level of {columns} that the fit never saw have a null prediction.",
                )
            ]
        )
    announce(() if is_in_task else sorted(doubts))
    return dict(zip(predictor.output_columns, outputs))


@np.errstate(all="ignore")
def _undecided(predictor: Predictor, rows: UncheckedRows) -> np.ndarray:
    columns = predictor.used_columns
    origin = predictor.leading.origin[columns]
    moves = [rows.x.product(change[columns + 1], origin, change[0]) for change in predictor.undecided]
    return np.any(np.abs(moves) > UNDECIDED_MOVE, axis=0)


@np.errstate(all="ignore")
def _predict(predictor: Predictor, rows: UncheckedRows) -> np.ndarray:
    columns = predictor.used_columns
    origin = predictor.leading.origin[columns]
    lines = [rows.x.product(coef[columns + 1], origin, coef[0]) + rows.offset for coef in predictor.coefficients]
    for eta in lines:
        eta[~rows.usable | np.isinf(eta)] = np.nan
    if predictor.gives_shares:
        return special.softmax(lines, axis=0)
    outputs = list(map(predictor.family.mean, lines))
    if predictor.critical:
        variance = np.maximum(rows.x.quadratic(predictor.used_cov, origin), 0.0)
        ends = lines[0] + np.outer([-1, 1], predictor.critical * np.sqrt(variance + predictor.residual_variance))
        if predictor.family.link.turns_at_zero:
            ends[:, ends[0] * ends[1] <= 0] = np.nan
        outputs += list(np.sort(predictor.family.mean(ends), axis=0))
    return np.where(np.isfinite(outputs), outputs, np.nan)
