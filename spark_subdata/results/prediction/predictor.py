"""Predictions: as SQL expressions on Spark, so that they need no Python worker, and by NumPy elsewhere."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...design import sql
from ...design.columns import Kind, find_field, is_present, is_text, kind_of, level_codes, numbers, vectors
from ...design.expressions import Expression
from ...design.tables import arrow_field, is_spark_frame, to_frame, to_table
from ...design.terms import Design, Part, Term, fill
from ...errors import SubdataError, announce, listing
from ...kernels.families.base import Family
from ..estimates import Estimates

_MAX_SQL_INTERVAL_TERMS = 1_000
_CHUNK_VALUES = 1 << 22


@dataclass
class Predictor:
    design: Design
    estimates: Estimates
    family: Family
    offset: Expression | None
    column: str = "prediction"
    # An interval is the linear predictor, give or take ``critical * sqrt(its variance + noise)``.
    critical: float | None = None
    noise: float = 0.0
    renamed: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def _terms(self) -> list[tuple[Term, slice]]:
        """Those with a coefficient. A sparse model does not need its other columns."""
        used = np.nan_to_num(self.estimates.coef) != 0
        used[self.estimates.covered] = True
        return [(term, span) for term, span in zip(self.design.terms, self.design.spans) if used[1:][span].any()]

    @cached_property
    def _parts(self) -> list[Part]:
        offset = [Part("offset", self.offset)] if self.offset else []
        return [part for term, _ in self._terms for part in term] + offset

    @cached_property
    def _numeric(self) -> dict[str, int | None]:
        return {name: p.width for p in self._parts if p.levels is None for name in p.expression.columns}

    @cached_property
    def _levels(self) -> dict[str, tuple]:
        return {p.expression.value: p.levels for p in self._parts if p.levels is not None}

    @property
    def _outputs(self) -> list[str]:
        return [self.column + suffix for suffix in (("", "_low", "_high") if self.critical else ("",))]

    def _check(self, schema: pa.Schema) -> None:
        for name, width in self._numeric.items():
            found, expected = kind_of(schema, self._source(name)), Kind.NUMBER if width is None else Kind.VECTOR
            if found is not expected:
                raise SubdataError(f"Column {name!r} was {expected.value} at the fit but is {found.value}. Cast it.")
        for name in self._levels:
            kind_of(schema, self._source(name))

    def _source(self, name: str) -> str:
        return self.renamed.get(name, name)

    def apply(self, data: Any) -> Any:
        if not isinstance(data, pd.DataFrame | pa.Table) and not is_spark_frame(data):
            if not callable(getattr(data, "frame", None)):
                raise SubdataError(f"Cannot predict for a {type(data).__name__}. Pass a table, as for the fit.")
            self._check(data.schema)
            data = data.frame()
        if is_spark_frame(data):
            return self._on_spark(data)
        if isinstance(data, pd.DataFrame):
            return data.assign(**self._in_memory(to_table(data)))
        return to_frame(data).assign(**self._in_memory(data))

    def _in_memory(self, table: pa.Table) -> dict[str, np.ndarray]:
        self._check(table.schema)
        # Only the terms in use are built, side by side.
        used = np.concatenate([np.arange(0), *(np.arange(span.start, span.stop) for _, span in self._terms)])
        estimates, unseen = self.estimates, set[str]()
        origin, coef = estimates.origin[used], np.nan_to_num(estimates.coef)
        places = np.searchsorted(np.append(0, used + 1), estimates.covered)
        results = [np.empty((len(self._outputs), 0))]
        for batch in table.to_batches(max(256, _CHUNK_VALUES // max(len(used), 1))):
            x, unusable, offset = self._matrix(batch, len(used), unseen)
            with np.errstate(all="ignore"):
                x = np.column_stack([np.ones(len(x)), x - origin])
                eta = np.where(unusable, np.nan, x @ coef[np.append(0, used + 1)] + offset)
                eta[np.isinf(eta)] = np.nan
                found = [self.family.mean(eta)]
                if self.critical:
                    variance = np.einsum("ij,ij->i", x[:, places] @ estimates.cov, x[:, places])
                    ends = eta + np.outer([-1, 1], self.critical * np.sqrt(variance + self.noise))
                    if self.family.link in ("inverse", "sqrt"):  # These turn at zero.
                        ends[:, ends[0] * ends[1] <= 0] = np.nan
                    found += list(np.sort(self.family.mean(ends), axis=0))
            results.append(np.where(np.isfinite(found), found, np.nan))
        if unseen:
            announce([f"Rows with a level of {listing(sorted(unseen))} that the fit never saw have a null prediction."])
        return dict(zip(self._outputs, np.hstack(results)))

    def _matrix(self, batch: pa.RecordBatch, width: int, unseen: set[str]) -> tuple[np.ndarray, np.ndarray, Any]:
        values, codes, unusable = {}, {}, np.zeros(batch.num_rows, bool)
        for name, length in self._numeric.items():
            array = batch.column(self._source(name))
            values[name] = numbers(array) if length is None else vectors(array, name, length)
        for name, levels in self._levels.items():
            array = batch.column(self._source(name))
            codes[name] = level_codes(array, name, levels)
            unusable |= codes[name] < 0
            if ((codes[name] < 0) & is_present(array)).any():
                unseen.add(name)
            codes[name] = np.maximum(codes[name], 0)
        x, at = np.empty((batch.num_rows, width), order="F"), 0
        for term, span in self._terms:
            fill(x[:, at : (at := at + span.stop - span.start)], term, values, codes)
        for column in values.values():
            unusable |= np.isnan(column).any(axis=tuple(range(1, column.ndim)))
        return x, unusable, self.offset.evaluate(values) if self.offset else 0.0

    def _on_spark(self, frame: Any) -> Any:
        from pyspark.sql import functions

        schema = pa.schema([arrow_field(each) for each in frame.schema.fields])
        self._check(schema)
        frame, numeric, codes = self._spark_inputs(frame, schema)
        coef = np.nan_to_num(self.estimates.plain_coef())
        summands = [sql.literal(coef[0]), *([sql.expression(self.offset, numeric)] if self.offset else [])]
        for term, span in self._terms:
            summands += sql.contributions(term, coef[1:][span].tolist(), numeric, codes)
        steps = {"eta": sql.total(summands), "finite": "IF(abs(_sd_eta) < double('inf'), _sd_eta, NULL)"}
        results = [sql.mean(self.family.link, "_sd_finite")]
        if self.critical:
            steps |= self._interval_steps(numeric, codes)
            results += [f"{pick}({sql.mean(self.family.link, '_sd_low')}, {sql.mean(self.family.link, '_sd_high')})"
                        for pick in ("least", "greatest")]  # fmt: skip
        for name, text in steps.items():
            frame = frame.selectExpr("*", f"{text} AS _sd_{name}")
        for name, text in zip(self._outputs, results):
            frame = frame.withColumn(name, functions.expr(f"IF(abs({text}) < double('inf'), {text}, NULL)"))
        return frame.drop(*(name for name in frame.columns if name.startswith("_sd_") and name not in schema.names))

    def _spark_inputs(self, frame: Any, schema: pa.Schema) -> tuple[Any, dict[str, str], dict[str, str]]:
        """The frame with helper columns, and SQL for each numeric column and each categorical's level index."""
        from pyspark.sql import functions

        types, references = dict(frame.dtypes), {}
        for i, name in enumerate(self._numeric | self._levels):
            references[name] = sql.identifier(source := self._source(name))
            # Spark substitutes ${...} even inside a quoted name, and SQL cannot look into an ML vector.
            if "${" in source or types[source] == "vector":
                column = functions.col(references[name])
                if types[source] == "vector":
                    from pyspark.ml.functions import vector_to_array

                    column = functions.when(column.isNotNull(), vector_to_array(column))
                frame, references[name] = frame.withColumn(f"_sd_input{i}", column), f"_sd_input{i}"
        helpers: list[str] = []
        numeric, codes = {}, {}
        for name, width in self._numeric.items():
            if width is None:
                numeric[name] = sql.number(references[name], types[self._source(name)])
            else:
                numeric[name] = f"_sd_helper{len(helpers)}"
                helpers.append(
                    f"IF(size({references[name]}) = {width}, CAST({references[name]} AS ARRAY<DOUBLE>), NULL)"
                )
        for name, levels in self._levels.items():
            found, value = find_field(schema, self._source(name)).type, references[name]
            if is_text(found) != isinstance(levels[0], str):
                raise SubdataError(f"Column {name!r} has another type than at the fit. Cast it back.")
            if isinstance(levels[0], int) and pa.types.is_integer(found):
                value = f"CAST({value} AS BIGINT)"
            elif not is_text(found):
                value, levels = sql.number(value, types[self._source(name)]), tuple(map(float, levels))
            codes[name] = f"_sd_helper{len(helpers)}"
            helpers.append(f"CAST(nullif(array_position({sql.array(levels)}, {value}), 0) - 1 AS INT)")
        return frame.selectExpr("*", *(f"{text} AS _sd_helper{i}" for i, text in enumerate(helpers))), numeric, codes

    def _interval_steps(self, numeric: dict[str, str], codes: dict[str, str]) -> dict[str, str]:
        estimates = self.estimates
        if len(estimates.covered) > _MAX_SQL_INTERVAL_TERMS:
            raise SubdataError(f"Intervals on Spark take at most {_MAX_SQL_INTERVAL_TERMS:,} terms. Use pandas data.")
        columns = {0: "1D"}
        for term, span in self._terms:
            for j, text in enumerate(sql.term_columns(term, numeric, codes), span.start):
                columns[j + 1] = f"{text} - {sql.literal(estimates.origin[j])}"
        cov = f"from_json('{json.dumps(estimates.cov.tolist())}', 'array<array<double>>')"
        variance = sql.dot("_sd_row", f"transform({cov}, _c -> {sql.dot('_c', '_sd_row')})")
        turns = "_sd_margin >= abs(_sd_finite)" if self.family.link in ("inverse", "sqrt") else "false"
        return {
            "row": f"array({', '.join(columns[j] for j in estimates.covered)})",
            "margin": f"{sql.literal(self.critical)} * sqrt({variance} + {sql.literal(self.noise)})",
            "low": f"IF({turns}, NULL, _sd_finite - _sd_margin)",
            "high": f"IF({turns}, NULL, _sd_finite + _sd_margin)",
        }
