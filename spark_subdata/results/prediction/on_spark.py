"""Predictions as SQL expressions, step by step in helper columns that are dropped at the end."""

from __future__ import annotations

import itertools
import json
import zlib
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ...design import sql
from ...design.columns.categories import Level
from ...design.columns.kinds import find_field, is_binary, is_text
from ...design.columns.marks import BY_BYTES, SPARK_SCHEMA, collation_of
from ...design.columns.nested import with_nested_fields
from ...design.columns.tables import arrow_field
from ...design.columns.units import CLOCK_READINGS, DATES, INSTANTS
from ...errors import SubdataError
from ...kernels.linear.predictor import LinearPredictor
from .predictor import UNDECIDED_MOVE, Predictor

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_MAX_INTERVAL_TERMS = 1_000
_SEARCHED_LEVELS = 8
_LEVELS_PER_BUCKET = 2
_HELPER = "_sd_"
_SPARK_TIMES = {DATES: "date", INSTANTS: "timestamp_ltz", CLOCK_READINGS: "timestamp_ntz"}


def predict_on_spark(predictor: Predictor, frame: DataFrame) -> DataFrame:
    """The frame with the output columns, which are null where there is no prediction."""
    from pyspark.sql import functions

    own_columns = frame.columns
    predictor, frame = _with_fitted_inputs(predictor, frame)
    frame, inputs = _with_inputs(predictor, frame, _arrow_schema(frame))
    shared = _shared_summands(predictor, inputs)
    if predictor.effects:
        frame, effects = predictor.effects.joined_to(frame, predictor.renamed, f"{_HELPER}effect")
        shared.append(effects)
    link = predictor.family.link.name
    etas = [sql.total(_summands(predictor, coef, inputs) + shared) for coef in predictor.coefficients]
    # Each step is a projection, with a helper column for each of its names.
    steps = [
        {f"eta{k}": eta for k, eta in enumerate(etas)},
        {f"finite{k}": sql.finite(f"{_HELPER}eta{k}") for k in range(len(etas))},
    ]
    finite = [f"{_HELPER}finite{k}" for k in range(len(etas))]
    outputs = [sql.mean(link, eta) for eta in finite]
    if predictor.gives_shares:
        steps.append({"top": f"greatest({', '.join(finite)})"})
        steps.append({"total": sql.total([f"exp({eta} - {_HELPER}top)" for eta in finite])})
        outputs = [f"exp({eta} - {_HELPER}top) / {_HELPER}total" for eta in finite]
    if predictor.critical:
        steps += [{name: text} for name, text in _interval_steps(predictor, predictor.critical, inputs).items()]
        ends = f"{sql.mean(link, f'{_HELPER}low')}, {sql.mean(link, f'{_HELPER}high')}"
        outputs += [f"least({ends})", f"greatest({ends})"]
    for step in steps:
        frame = frame.selectExpr("*", *(f"{text} AS {_HELPER}{name}" for name, text in step.items()))
    for name, text in zip(predictor.output_columns, outputs):
        frame = frame.withColumn(name, functions.expr(sql.finite(text)))
    return frame.drop(*(name for name in frame.columns if name.startswith(_HELPER) and name not in own_columns))


def _arrow_schema(frame: DataFrame) -> pa.Schema:
    return pa.schema([arrow_field(each) for each in frame.schema.fields], {SPARK_SCHEMA: frame.schema.json()})


def _with_fitted_inputs(predictor: Predictor, frame: DataFrame) -> tuple[Predictor, DataFrame]:
    """Add a helper column for each input that is a struct's field, or is not held as the fit saw it."""
    from pyspark.sql import functions

    schema, nested = with_nested_fields(_arrow_schema(frame))
    predictor = predictor.matched_to(schema)
    renamed = dict(predictor.renamed)
    for i, (name, in_table) in enumerate(renamed.items()):
        column = stored = functions.col(".".join(map(sql.identifier, nested.get(in_table, (in_table,)))))
        unit = predictor.units.get(name)
        if name in predictor.conversions:
            column = column.cast(_SPARK_TIMES[predictor.conversions[name].kind])
        elif unit and unit.collation != collation_of(schema, in_table) and is_text(schema.field(in_table).type):
            if not hasattr(functions, "collate"):
                raise SubdataError(f"The fit followed a collation of {name!r}, which needs Spark 4. Predict there.")
            column = functions.collate(column, unit.collation or BY_BYTES)
        if in_table in nested or column is not stored:
            renamed[name] = f"{_HELPER}field{i}"
            frame = frame.withColumn(renamed[name], column)
    return replace(predictor, renamed=renamed), frame


def _shared_summands(predictor: Predictor, inputs: sql.SqlInputs) -> list[str]:
    """What every linear predictor has besides its terms: any offset, and a null for a row that is undecided."""
    summands = [sql.expression(predictor.offset, inputs.numbers)] if predictor.offset else []
    for change in predictor.undecided:
        move = sql.total(_summands(predictor, change, inputs))
        summands.append(f"IF(abs({move}) > {sql.literal(UNDECIDED_MOVE)}, NULL, 0D)")
    return summands


def _summands(predictor: Predictor, coef: np.ndarray, inputs: sql.SqlInputs) -> list[str]:
    """``coef`` is about the estimates' origin."""
    coef = LinearPredictor(predictor.leading.origin, coef).about(np.zeros(predictor.design.width)).coef
    of_terms = (sql.contributions(term, coef[1:][span].tolist(), inputs) for term, span in predictor.used_terms)
    return [sql.literal(coef[0]), *itertools.chain(*of_terms)]


def _with_references(predictor: Predictor, frame: DataFrame) -> tuple[DataFrame, dict[str, str]]:
    """The frame, and how SQL refers to each input in it."""
    from pyspark.sql import functions

    types = dict(frame.dtypes)
    references = {}
    for i, name in enumerate(predictor.encoder.inputs.names):
        in_table = predictor.name_in_table(name)
        references[name] = sql.identifier(in_table)
        is_vector = types[in_table] == "vector"
        # Spark substitutes ${...} even inside a quoted name, and SQL cannot look into an ML vector.
        if "${" in in_table or is_vector:
            column = functions.col(references[name])
            if is_vector:
                from pyspark.ml.functions import vector_to_array

                column = functions.when(column.isNotNull(), vector_to_array(column))
            references[name] = f"{_HELPER}input{i}"
            frame = frame.withColumn(references[name], column)
    return frame, references


def _with_inputs(predictor: Predictor, frame: DataFrame, schema: pa.Schema) -> tuple[DataFrame, sql.SqlInputs]:
    """The frame with a helper column for each vector and each level's index, and the SQL for every input."""
    types = dict(frame.dtypes)
    frame, references = _with_references(predictor, frame)
    helpers: dict[str, str] = {}

    def helper(text: str) -> str:
        name = f"{_HELPER}helper{len(helpers)}"
        helpers[name] = text
        return name

    as_numbers: dict[object, str] = {}
    for name, width in predictor.encoder.inputs.numeric.items():
        reference = references[name]
        if width is None:
            as_numbers[name] = sql.number(reference, types[predictor.name_in_table(name)])
        else:
            as_numbers[name] = helper(f"IF(size({reference}) = {width}, CAST({reference} AS ARRAY<DOUBLE>), NULL)")

    def level_index(name: str, levels: tuple[Level, ...]) -> str:
        column = find_field(schema, predictor.name_in_table(name))
        if (is_text(column.type) or is_binary(column.type)) != isinstance(levels[0], str):
            raise SubdataError(f"Column {name!r} has another type than at the fit. Cast it back.")
        return _level_index(references[name], column.type, types[column.name], levels)

    codes = {name: helper(level_index(name, levels)) for name, levels in predictor.encoder.design.levels.items()}
    for name, level in predictor.encoder.inputs.matches:
        is_level = f"CAST(isnotnull({level_index(name, (level,))}) AS DOUBLE)"
        as_numbers[name, level] = helper(f"IF(isnull({references[name]}), NULL, {is_level})")
    frame = frame.selectExpr("*", *(f"{text} AS {name}" for name, text in helpers.items()))
    return frame, sql.SqlInputs(as_numbers, codes)


def _level_index(value: str, arrow_type: pa.DataType, spark_type: str, levels: tuple[Level, ...]) -> str:
    hashes = None
    if isinstance(levels[0], int) and pa.types.is_integer(arrow_type):
        value = hash_of_value = f"CAST({value} AS BIGINT)"
        hashes = list(map(int, levels))
    elif is_binary(arrow_type) or spark_type == "string":  # Under a collation, equal texts differ in their bytes.
        value, hash_of_value = f"CAST({value} AS STRING)", f"crc32(CAST({value} AS BINARY))"
        hashes = [zlib.crc32(str(level).encode()) for level in levels]
    elif not is_text(arrow_type):
        value = sql.number(value, spark_type)
        levels = tuple(map(float, levels))
    if hashes is None or len(levels) <= _SEARCHED_LEVELS:
        return f"CAST(nullif(array_position({sql.array(levels)}, {value}), 0) - 1 AS INT)"
    # Spark searches an array or a map from its start, so the levels are dealt into short ones.
    count = len(levels) // _LEVELS_PER_BUCKET | 1
    buckets = [np.flatnonzero(own).tolist() or [0] for own in np.array(hashes) % count == np.arange(count)[:, None]]
    bucket = f"CAST(pmod({hash_of_value}, {count}) AS INT)"
    names, codes = (
        f"get(array({', '.join(sql.array([by_code[code] for code in own]) for own in buckets)}), {bucket})"
        for by_code in (levels, range(len(levels)))
    )
    return f"CAST(get({codes}, CAST(array_position({names}, {value}) AS INT) - 1) AS INT)"


def _interval_steps(predictor: Predictor, critical: float, inputs: sql.SqlInputs) -> dict[str, str]:
    """The variance is summed over the pairs of a row's entries, of which a categorical has only one."""
    estimates = predictor.estimates
    if len(estimates.covered) > _MAX_INTERVAL_TERMS:
        raise SubdataError(f"Intervals on Spark take at most {_MAX_INTERVAL_TERMS:,} terms. Use pandas data.")
    # A coefficient without a variance, and a reference level, go to a last row and column of zeros.
    size = len(estimates.covered) + 1
    place_of = np.full(len(estimates.coef) + 1, size - 1)
    place_of[estimates.covered] = np.arange(size - 1)
    to_constant = np.eye(size + 1)[:, [*range(size), place_of[0]]]
    places, values = [str(size)], ["1D"]
    for term, span in predictor.used_terms:
        for entry in sql.entries(term, inputs):
            columns = span.start + entry.columns
            own = place_of[np.where(entry.columns < 0, -1, columns + 1)]
            places.append(f"CAST({sql.looked_up(own.tolist(), entry.place)} AS INT)")
            centre = 0.0 if entry.place else estimates.origin[columns[0]]
            values.append(f"{entry.value or '1D'} - {sql.literal(centre)}")
            if entry.place:  # These columns' origin is the same for every row, so it joins the constant.
                to_constant[own[entry.columns >= 0], size] = -estimates.origin[columns[entry.columns >= 0]]
    cov = to_constant.T @ np.pad(estimates.cov, (0, 2)) @ to_constant
    at, row, eta, margin = (f"{_HELPER}{name}" for name in ("at", "row", "finite0", "margin"))
    flat = f"from_json('{json.dumps(cov.ravel().tolist())}', 'array<double>')"
    line = f"transform({at}, _k -> get({flat}, _j * {size + 1} + _k))"
    variance = f"greatest(0D, {sql.dot(row, f'transform({at}, _j -> {sql.dot(line, row)})')})"
    crosses_turn = f"{margin} >= abs({eta})" if predictor.family.link.turns_at_zero else "false"
    return {
        "at": f"array({', '.join(places)})",
        "row": f"array({', '.join(values)})",
        "margin": f"{sql.literal(critical)} * sqrt({variance} + {sql.literal(predictor.residual_variance)})",
        "low": f"IF({crosses_turn}, NULL, {eta} - {margin})",
        "high": f"IF({crosses_turn}, NULL, {eta} + {margin})",
    }
