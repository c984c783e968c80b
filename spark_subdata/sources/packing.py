"""A DataFrame's columns on their way out of the JVM. Those of one primitive type travel as one array."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ..design.columns.zones import with_arrow_zones
from ..kernels.matrix.transpose import copy_columns

if TYPE_CHECKING:
    from pyspark.sql import Column

_PACKABLE = ("double", "float", "bigint", "int", "smallint", "tinyint")
_MIN_PACKED = 3
_VECTORS_PREFIX = "vectors_"
_VECTOR_FIELDS = [
    pa.field("type", pa.int8(), nullable=False),
    pa.field("size", pa.int32()),
    pa.field("indices", pa.list_(pa.field("element", pa.int32(), nullable=False))),
    pa.field("values", pa.list_(pa.field("element", pa.float64(), nullable=False))),
]

# The columns in the groups that each travel as one.
Packs = list[list[str]]


def pack_by_type(spark_types: Mapping[str, str]) -> Packs:
    by_type = defaultdict(list)
    for name, spark_type in spark_types.items():
        by_type[spark_type].append(name)
    packs = []
    for spark_type, names in by_type.items():
        is_packed = spark_type in _PACKABLE and len(names) >= _MIN_PACKED
        packs += [names] if is_packed else [[name] for name in names]
    return packs


def packed_vectors(name: str) -> Column:
    """A dense ML vector's indices are null, and the JVM takes quadratic time to write a run of null lists to Arrow."""
    from pyspark.sql import functions

    vectors = functions.unwrap_udt(name)
    indices = functions.coalesce(vectors["indices"], functions.array().cast("array<int>"))
    return vectors.withField("indices", indices).alias(_VECTORS_PREFIX + name)


def _unpacked_vectors(array: pa.StructArray) -> pa.StructArray:
    """With null indices again for a dense vector, which is one without a size."""
    layout, size, indices, values = map(array.field, range(len(_VECTOR_FIELDS)))
    if size.null_count:
        is_dense = size.is_null().to_numpy(zero_copy_only=False)
        indices = indices.take(pa.array(np.arange(len(array)), mask=is_dense))
    parts = [part.cast(field.type) for part, field in zip((layout.fill_null(0), size, indices, values), _VECTOR_FIELDS)]
    return pa.StructArray.from_arrays(parts, fields=_VECTOR_FIELDS, mask=array.is_null() if array.null_count else None)


def unpack(data: pa.RecordBatch, packs: Packs, order: list[str]) -> pa.RecordBatch:
    arrays = {}
    for names, alias, array in zip(packs, data.schema.names, data.columns):
        if len(names) == 1:
            is_vector = alias.startswith(_VECTORS_PREFIX)
            arrays[names[0]] = _unpacked_vectors(array) if is_vector else with_arrow_zones(array)
            continue
        flat = array.flatten()
        values = _by_column((flat.fill_null(0) if flat.null_count else flat).to_numpy(), len(names))
        nulls = _by_column(flat.is_null().to_numpy(zero_copy_only=False), len(names)) if flat.null_count else None
        for j, name in enumerate(names):
            arrays[name] = pa.array(values[:, j], mask=None if nulls is None else nulls[:, j])
    return pa.RecordBatch.from_arrays([arrays[name] for name in order], names=order)


def _by_column(flat: np.ndarray, width: int) -> np.ndarray:
    matrix = np.empty((len(flat) // width, width), flat.dtype, order="F")
    copy_columns(matrix, flat.reshape(matrix.shape))
    return matrix


def joined(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """Neighbours joined into batches of up to this many rows, since Python pays for each batch."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        if held and sum(map(len, held)) + len(batch) > rows:
            yield from _as_one(held)
            held = []
        held.append(batch)
    yield from _as_one(held)


def _as_one(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    return batches if len(batches) <= 1 else pa.Table.from_batches(batches).combine_chunks().to_batches()
