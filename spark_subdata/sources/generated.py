"""A table made tile by tile, on the executors where there is Spark."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..engine.runners.spark import SparkRunner, active_session

_PARTITION_VALUES = 16_000_000


def generate(
    make_tile: Callable[[int], np.ndarray], tiles: int, tile_rows: int, names: list[str], spark: Any, values: int
) -> Any:
    """``make_tile(i)`` gives rows from ``i * tile_rows`` on, one array row per column. An id column comes first."""
    session = active_session(spark)
    if session is None:
        frame = pd.DataFrame(np.hstack([make_tile(tile) for tile in range(tiles)]).T, columns=names, copy=False)
        frame.insert(0, "id", np.arange(len(frame)))
        return frame

    def make(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for tile in batch.column(0).to_pylist():
                columns = make_tile(tile)
                ids = tile * tile_rows + np.arange(columns.shape[1])
                yield pa.RecordBatch.from_arrays([pa.array(each) for each in (ids, *columns)], ["id", *names])

    partitions = min(tiles, max(SparkRunner(session).cores or 1, math.ceil(values / _PARTITION_VALUES)))
    schema = ", ".join(["id long", *(f"{name} double" for name in names)])
    return session.range(0, tiles, 1, partitions).mapInArrow(make, schema)
