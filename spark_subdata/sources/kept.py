"""Keeping a DataFrame's columns on the executors, as Arrow, so that its query and the JVM's hand-over run once."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ..design.columns.kinds import is_binary, is_text
from ..engine.runners.session import is_connect
from ..engine.runners.stored import keep_setting, release, stored
from .spark_rows import from_piece, to_pieces

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# A cheap query's columns are kept between passes only if Spark takes it to be this large.
MIN_KEPT_BYTES = 16 << 20
# Larger values are slower for the JVM to hold and to copy.
_PIECE_BYTES = 400 << 10
# Spark 3.5 hands Python a number of rows, however large.
PIECES_PER_BATCH = 64
_PIECE_SCHEMA = pa.schema({"rows": pa.int64(), "piece": pa.binary()})

# Measured nanoseconds for each value: to hand it over from the query, to store it, and to hand it over once stored.
_NUMBER_COST = 22
_STRING_COST = 190
_STORING_COST = 28
_STORED_COST = 15

# What makes a query costly to run again, or may give other rows or another order. A wrong guess costs only time.
_COSTLY_OR_UNSTABLE = re.compile(
    r"\b(Join|Aggregate|Window|Sort|\w*Limit|Sample|Repartition\w*|Rebalance\w*|Generate|\w*EvalPython|\w*InPandas"
    r"|\w*InArrow|JDBC\w*)\b|\] (csv|json|xml)\b|\b(randn?|uuid|shuffle|monotonically_increasing_id|UDF)\("
)


def keeping_pays(frame: DataFrame, types: Sequence[pa.DataType], scans: int, queries: int) -> bool:
    """Whether keeping columns of these types pays, for so many scans and ``queries`` that Spark answers by itself."""
    wanted = keep_setting(frame.sparkSession)
    if wanted == "false" or scans + queries < 2:
        return False
    if wanted == "true" or _COSTLY_OR_UNSTABLE.search(_plan_text(frame)):
        return True
    hand_over = sum(_STRING_COST if is_text(each) or is_binary(each) else _NUMBER_COST for each in types)
    saves_time = (scans - 1) * hand_over > (_STORING_COST + scans * _STORED_COST) * len(types)
    return saves_time and _estimated_bytes(frame) >= MIN_KEPT_BYTES


def is_large_and_cheap(frame: DataFrame) -> bool:
    """Whether the query is worth planning for, and may be run again at little cost."""
    is_kept = keep_setting(frame.sparkSession) == "true"
    is_large = _estimated_bytes(frame) >= MIN_KEPT_BYTES
    return is_large and not is_kept and not _COSTLY_OR_UNSTABLE.search(_plan_text(frame))


def _plan_text(frame: Any) -> str:
    """The optimised plan, down to any cache. Empty where the platform does not tell."""
    with contextlib.suppress(Exception):
        if is_connect(frame.sparkSession):
            text = frame._explain_string(mode="extended").partition("== Optimized")[2].partition("== Physical")[0]
        else:
            text = frame._jdf.queryExecution().optimizedPlan().treeString()
        return text.partition("InMemoryRelation")[0]
    return ""


def _estimated_bytes(frame: Any) -> float:
    with contextlib.suppress(Exception):
        return float(str(frame._jdf.queryExecution().optimizedPlan().stats().sizeInBytes()))
    return float("inf")


def as_pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The rows in order, as a few large values."""
    for batch in batches:
        pieces = list(to_pieces(pa.Table.from_batches([batch]), _PIECE_BYTES))
        if pieces:
            yield pa.record_batch([[batch.num_rows] + [0] * (len(pieces) - 1), pieces], schema=_PIECE_SCHEMA)


def from_pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for piece in batch.column("piece"):
            yield from from_piece(piece.as_buffer())


class KeptColumns:
    """``pieces`` is stored by whatever first reads it."""

    def __init__(self, columns: Sequence[str], pieces: DataFrame) -> None:
        self.columns = set(columns)
        self.pieces = pieces

    @classmethod
    def of(cls, columns: Sequence[str], rows: DataFrame, encode: Any) -> KeptColumns | None:
        """Store the columns on the executors. Returns None if the platform has no checkpoints."""
        pieces = stored(rows.mapInArrow(encode, "rows long, piece binary"))
        return None if pieces is None else cls(columns, pieces)

    def count(self) -> int:
        return self.pieces.selectExpr("sum(rows)").collect()[0][0] or 0

    def first_batches(self, pieces: int) -> list[pa.RecordBatch]:
        return [batch for row in self.pieces.take(pieces) for batch in from_piece(bytes(row.piece))]

    def release(self) -> None:
        release(self.pieces)
