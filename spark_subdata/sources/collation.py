"""A collated column's levels. Of the strings that Spark holds equal, the least in bytes stands for all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def with_one_spelling(frame: DataFrame, columns: Sequence[str]) -> DataFrame:
    """``columns`` are plain identifiers."""
    from pyspark.sql import functions

    rows = frame
    for name in columns:
        least = functions.expr(f"min(collate({name}, 'UTF8_BINARY')) AS spelling")
        spellings = frame.groupBy(functions.col(name).alias("level")).agg(least)
        joined = rows.join(spellings, functions.expr(f"{name} = level"), "left")
        rows = joined.selectExpr(*(f"spelling AS {name}" if each == name else each for each in frame.columns))
    return rows
