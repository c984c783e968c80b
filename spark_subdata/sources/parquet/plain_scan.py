"""Recognising a classic DataFrame that only reads columns of Parquet files, from Spark's own plan of it."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple

from ...engine.runners.session import setting
from ..files.hadoop import hadoop_settings

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_SQL = "org.apache.spark.sql."
_PROJECT = _SQL + "catalyst.plans.logical.Project"
_ALIAS = _SQL + "catalyst.expressions.Alias"
_ATTRIBUTE = _SQL + "catalyst.expressions.AttributeReference"
_LOGICAL_RELATION = _SQL + "execution.datasources.LogicalRelation"
_FILE_RELATION = _SQL + "execution.datasources.HadoopFsRelation"
_PARQUET = _SQL + "execution.datasources.parquet.ParquetFileFormat"  # Delta's is a subclass.
_LISTED_FILES = _SQL + "execution.datasources.InMemoryFileIndex"
_FILE_SCAN = _SQL + "execution.FileSourceScanExec"
# With these, Spark reads other values from the same files.
_CHANGING_SETTINGS = {
    "spark.sql.parquet.datetimeRebaseModeInRead": "legacy",
    "spark.sql.parquet.int96RebaseModeInRead": "legacy",
    "spark.sql.parquet.int96TimestampConversion": "true",
    "spark.sql.parquet.fieldId.read.enabled": "true",
}
_STORE_SETTINGS = r"fs\.(s3a?|gs|azure)\..*(endpoint|root\.url)$"
_PUBLIC_ENDPOINT = re.compile(r"(amazonaws\.com|googleapis\.com)/?$")


class NotPlainError(Exception):
    """Spark must read this DataFrame itself. The message says why."""


class Split(NamedTuple):
    """The bytes of a file that one of the DataFrame's partitions reads."""

    uri: str
    start: int
    length: int
    file_size: int


class PlainScan(NamedTuple):
    root: str
    stored_names: list[str]  # Of each of the DataFrame's columns.
    partition_names: list[str]
    partitions: list[list[Split]]


def require(holds: object, doubt: str) -> None:
    if not holds:
        raise NotPlainError(doubt)


def _class_of(java_object: Any) -> str:
    return java_object.getClass().getName()


def _items(sequence: Any) -> list[Any]:
    return [sequence.apply(i) for i in range(sequence.size())]


def describe_scan(frame: DataFrame) -> PlainScan:
    """Raises ``NotPlainError``, or any other error, unless it is one."""
    require(hasattr(frame, "_jdf"), "Spark Connect shows no plan")
    # A new plan, because the frame's own may date from before a cache.
    execution = frame.select("*")._jdf.queryExecution()
    plan = execution.optimizedPlan()
    is_projected = _class_of(plan) == _PROJECT
    leaf = plan.child() if is_projected else plan
    require(_class_of(leaf) == _LOGICAL_RELATION, "it does more than read columns")
    require(leaf.catalogTable().isEmpty(), "it is a catalog table")
    relation = leaf.relation()
    require(_class_of(relation) == _FILE_RELATION and _class_of(relation.fileFormat()) == _PARQUET, "it is not Parquet")
    index = relation.location()
    require(_class_of(index) == _LISTED_FILES and index.rootPaths().size() == 1, "it is not one plain folder")
    require(relation.options().keys().mkString(",") in ("", "path"), "it has reader options")
    root = index.rootPaths().head().toUri().toString()
    _require_usual_settings(frame.sparkSession, root)

    stored_names = _projected_names(plan, leaf) if is_projected else frame.columns
    scan = execution.sparkPlan().collectLeaves().head()
    require(_class_of(scan) == _FILE_SCAN, "another engine scans it")
    partitions = [
        [Split(file.urlEncodedPath(), file.start(), file.length(), file.fileSize()) for file in partition.files()]
        for partition in _items(scan.inputRDD().filePartitions())
    ]
    return PlainScan(root, stored_names, list(relation.partitionSchema().fieldNames()), partitions)


def _require_usual_settings(spark: SparkSession, root: str) -> None:
    for name, changing in _CHANGING_SETTINGS.items():
        require((setting(spark, name) or "").lower() != changing, f"{name} is {changing}")
    if not root.startswith("file:"):
        endpoints = hadoop_settings(spark).getValByRegex(_STORE_SETTINGS).values()
        require(all(map(_PUBLIC_ENDPOINT.search, endpoints)), "Spark has an endpoint that pyarrow does not know of")


def _projected_names(project: Any, leaf: Any) -> list[str]:
    """The stored names of the projected columns. They are matched by expression id, since aliases can swap names."""
    by_id = {column.exprId().id(): column.name() for column in _items(leaf.output())}
    names = []
    for expression in _items(project.projectList()):
        column = expression.child() if _class_of(expression) == _ALIAS else expression
        require(_class_of(column) == _ATTRIBUTE, "it computes a column")
        names.append(by_id[column.exprId().id()])
    return names
