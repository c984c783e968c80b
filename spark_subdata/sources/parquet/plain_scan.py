"""Recognising a classic DataFrame that only reads and filters Parquet files, from Spark's own plan of it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from ...engine.runners.session import setting
from ..files.hadoop import hadoop_settings
from ..filters.conditions import Literal
from .catalyst import SQL, class_of, constant, items, kind_of, require

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_PROJECT = SQL + "catalyst.plans.logical.Project"
_FILTER = SQL + "catalyst.plans.logical.Filter"
_LOGICAL_RELATION = SQL + "execution.datasources.LogicalRelation"
_FILE_RELATION = SQL + "execution.datasources.HadoopFsRelation"
_PARQUET = SQL + "execution.datasources.parquet.ParquetFileFormat"  # Delta's is a subclass.
_FILE_LISTS = (SQL + "execution.datasources.InMemoryFileIndex", SQL + "execution.datasources.CatalogFileIndex")
_FILE_SCAN = SQL + "execution.FileSourceScanExec"
# These decide which files and columns there are, or how files are written. None changes a value.
_HARMLESS_OPTIONS = {
    "path", "paths", "basepath", "mergeschema", "recursivefilelookup", "pathglobfilter", "modifiedbefore",
    "modifiedafter", "compression", "serialization.format",
}  # fmt: skip
# With these, Spark reads other values from the same files.
_CHANGING_SETTINGS = {
    "spark.sql.parquet.datetimeRebaseModeInRead": "legacy",
    "spark.sql.parquet.int96RebaseModeInRead": "legacy",
    "spark.sql.parquet.int96TimestampConversion": "true",
    "spark.sql.parquet.fieldId.read.enabled": "true",
}
_STORE_SETTINGS = r"fs\.(s3a?|gs|azure)\..*(endpoint|root\.url)$"
_PUBLIC_ENDPOINT = re.compile(r"(amazonaws\.com|googleapis\.com)/?$")


class Split(NamedTuple):
    """The bytes of a file that one of the DataFrame's partitions reads."""

    uri: str
    start: int
    length: int
    file_size: int


class PlainScan(NamedTuple):
    stored_names: list[str | None]  # Of each of the DataFrame's columns. A computed one has none.
    partitions: list[list[Split]]
    # Each file's partition values by their columns' stored names, as Spark has them from a folder or a catalog.
    partition_values: dict[str, dict[str, Literal | None]]
    filter: Any  # The plan's own expression, if there is one.
    name_of: Callable[[Any], str]  # An attribute's stored name.


def describe_scan(frame: DataFrame) -> PlainScan:
    """Raises ``NotPlainError``, or any other error, unless it is one."""
    require(hasattr(frame, "_jdf"), "Spark Connect shows no plan")
    # A new plan, because the frame's own may date from before a cache.
    execution = frame.select("*")._jdf.queryExecution()
    plan = execution.optimizedPlan()
    is_projected = class_of(plan) == _PROJECT
    below = plan.child() if is_projected else plan
    is_filtered = class_of(below) == _FILTER
    leaf = below.child() if is_filtered else below
    require(class_of(leaf) == _LOGICAL_RELATION, f"its plan has the step {leaf.nodeName()}")
    relation = leaf.relation()
    require(class_of(relation) == _FILE_RELATION and class_of(relation.fileFormat()) == _PARQUET, "it is not Parquet")
    require(class_of(relation.location()) in _FILE_LISTS, "its files are listed by a log")
    for option in relation.options().keys().mkString("\n").splitlines():
        require(option.lower() in _HARMLESS_OPTIONS, f"it has the reader option {option}")

    # Attributes are matched by their ids, since aliases can swap names.
    by_id = {column.exprId().id(): column.name() for column in items(leaf.output())}

    def name_of(attribute: Any) -> str:
        return by_id[attribute.exprId().id()]

    stored_names: list[str | None] = list(by_id.values())
    if is_projected:
        columns = [each.child() if kind_of(each) == "Alias" else each for each in items(plan.projectList())]
        stored_names = [name_of(each) if kind_of(each) == "AttributeReference" else None for each in columns]
    scan = execution.sparkPlan().collectLeaves().head()
    require(class_of(scan) == _FILE_SCAN, "another engine scans it")
    partitions, partition_values = _files(scan, relation.partitionSchema())
    require(partition_values, "it has no files")
    _require_usual_settings(frame.sparkSession, next(iter(partition_values)))
    return PlainScan(stored_names, partitions, partition_values, below.condition() if is_filtered else None, name_of)


def _files(scan: Any, partition_schema: Any) -> tuple[list[list[Split]], dict[str, dict[str, Literal | None]]]:
    types = {each.name(): each.dataType() for each in partition_schema.fields()}
    partitions: list[list[Split]] = []
    by_folder: dict[str, dict[str, Literal | None]] = {}
    by_file = {}
    for partition in items(scan.inputRDD().filePartitions()):
        partitions.append([])
        for file in partition.files():
            split = Split(file.urlEncodedPath(), file.start(), file.length(), file.fileSize())
            partitions[-1].append(split)
            folder = split.uri.rpartition("/")[0]
            if folder not in by_folder:
                by_folder[folder] = _values(file.partitionValues(), types)
            by_file[split.uri] = by_folder[folder]
    require(len(set(itertools.chain(*partitions))) == sum(map(len, partitions)), "it reads a file twice")
    return partitions, by_file


def _values(row: Any, types: dict[str, Any]) -> dict[str, Literal | None]:
    return {
        name: None if row.isNullAt(i) else constant(row.get(i, data_type), data_type)
        for i, (name, data_type) in enumerate(types.items())
    }


def _require_usual_settings(spark: SparkSession, uri: str) -> None:
    for name, changing in _CHANGING_SETTINGS.items():
        require((setting(spark, name) or "").lower() != changing, f"{name} is {changing}")
    if not uri.startswith("file:"):
        endpoints = hadoop_settings(spark).getValByRegex(_STORE_SETTINGS).values()
        require(all(map(_PUBLIC_ENDPOINT.search, endpoints)), "Spark has an endpoint that pyarrow does not know of")
