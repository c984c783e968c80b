"""A collated column's levels. Of the strings that Spark holds equal, the least in bytes stands for all."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from ..design.columns.categories import decoded
from ..design.columns.marks import BY_BYTES, collation_of
from ..design.columns.nested import Path
from ..design.sql import identifier
from ..engine.runners.session import major_version
from ..engine.runners.spark import explained_failure
from ..engine.source import Source
from ..errors import SubdataError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# They travel to every task.
_MAX_LEVELS_WITH_SPELLINGS = 1_000_000
_FIRST_SPARK_WITH_COLLATIONS = 4


class Respelling(NamedTuple):
    """Each spelling that does not stand for its level, and the one that does."""

    others: pa.Array
    chosen: pa.Array

    def applied_to(self, array: pa.Array) -> pa.Array:
        if not len(self.others):
            return array
        texts = decoded(array).cast(pa.string())
        respelt = pc.coalesce(self.chosen.take(pc.index_in(texts, self.others)), texts)
        return respelt.dictionary_encode() if pa.types.is_dictionary(array.type) else respelt.cast(array.type)


def require_collation(spark: SparkSession | None, schema: pa.Schema, name: str) -> None:
    """Refuse a collated column where there is no Spark to say which of its values are equal."""
    collation = collation_of(schema, name)
    if collation and (spark is None or major_version(spark) < _FIRST_SPARK_WITH_COLLATIONS):
        raise SubdataError(
            f"Column {name!r} has the collation {collation}, and only Spark {_FIRST_SPARK_WITH_COLLATIONS} knows "
            "which of its values are equal. Start such a SparkSession, or leave the column out."
        )


def find_respelling(source: Source, path: Path, spark: SparkSession) -> Respelling:
    """Find the spellings that a collated column, or a field within one, holds equal. Spark reads the column once."""
    from pyspark.sql import functions

    column, *fields = path
    values = (
        source.column_frame(column, spark).toDF("c").select(functions.col(".".join(["c", *map(identifier, fields)])))
    )
    spellings = functions.expr(f"collect_set(collate(level, '{BY_BYTES}')) AS spellings")
    levels = values.toDF("level").groupBy("level").agg(spellings).where("size(spellings) > 1")
    with explained_failure():
        found = [sorted(row.spellings) for row in levels.limit(_MAX_LEVELS_WITH_SPELLINGS + 1).collect()]
    if len(found) > _MAX_LEVELS_WITH_SPELLINGS:
        raise SubdataError(
            f"Over {_MAX_LEVELS_WITH_SPELLINGS:,} values of the collated {'.'.join(path)!r} have several spellings. "
            "Give each one spelling first, as with lower()."
        )
    others = [other for _, *of_level in found for other in of_level]
    chosen = [least for least, *of_level in found for _ in of_level]
    return Respelling(pa.array(others, pa.string()), pa.array(chosen, pa.string()))
