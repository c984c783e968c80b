"""Writing through Spark Connect, which can neither name a file nor move one. Each file is a folder of one part."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from ..spark_rows import rows_to_spark
from .connect import escape_wildcards
from .hadoop import as_os_error
from .location import Location
from .parquet_output import Rows, as_frame

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# In a spare copy, this is written last. It holds the folder's other files.
_WHOLE = "_whole"


def _session(target: Location) -> SparkSession:
    assert target.only_through is not None
    return target.only_through


@as_os_error()
def write_file(target: Location, content: bytes) -> None:
    """Text, or else Parquet if the name says so."""
    spark = _session(target)
    if target.name.endswith(".parquet"):
        rows_to_spark(spark, pq.read_table(pa.BufferReader(content))).write.mode("overwrite").parquet(target.uri)
        return
    line = spark.createDataFrame([(content.decode().removesuffix("\n"),)], "value string")
    line.coalesce(1).write.mode("overwrite").text(target.uri)


def write_folder(target: Location, files: Mapping[str, bytes], rows: Rows | None) -> None:
    """Rows on the driver may be the only ones left of what they replace, so a spare copy is made first."""
    if not isinstance(rows, pa.Table):
        _overwrite(target, files, None if rows is None else as_frame(rows))
        return
    spare = target.hidden_sibling("next")
    texts = {name: content.decode() for name, content in files.items()}
    _overwrite(spare, {_WHOLE: json.dumps(texts).encode()}, rows_to_spark(_session(target), rows))
    recover(target)


def recover(target: Location) -> None:
    """Finish a write of which there is a whole spare copy."""
    spare = target.hidden_sibling("next")
    marker = spare / _WHOLE
    parts = marker.entries()
    if not parts:
        return
    texts = json.loads(marker.at(parts[0].path).read_bytes())
    rows = _session(target).read.parquet(escape_wildcards(spare.uri))
    _overwrite(target, {name: text.encode() for name, text in texts.items()}, rows)
    _overwrite(spare, {}, None)


@as_os_error()
def _overwrite(folder: Location, files: Mapping[str, bytes], rows: DataFrame | None) -> None:
    if rows is None:
        # With a partition column and no rows, Spark empties the folder and writes no part.
        nothing = _session(folder).range(0).selectExpr("id", "'' AS value")
        nothing.write.partitionBy("id").option("partitionOverwriteMode", "static").mode("overwrite").text(folder.uri)
    else:
        rows.write.mode("overwrite").parquet(folder.uri)
    for name, content in files.items():
        write_file(folder / name, content)
