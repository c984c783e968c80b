"""A table made tile by tile, on the executors where there is Spark."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from ..design.columns.tables import UserFrame
from ..engine.runners.session import active_session
from ..engine.runners.spark import SparkRunner

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_PARTITION_VALUES = 16_000_000


@dataclass(frozen=True)
class Tiling:
    """``make_tile(i)`` gives the rows from ``i * tile_rows`` on, with one array row for each of ``names``."""

    make_tile: Callable[[int], np.ndarray]
    names: list[str]
    rows: int
    tile_rows: int
    values: int  # Roughly, in the whole table.

    @property
    def tiles(self) -> int:
        return math.ceil(self.rows / self.tile_rows)

    def batches(self, tile_numbers: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in tile_numbers:
            for tile in batch.column(0).to_pylist():
                columns = self.make_tile(tile)
                ids = tile * self.tile_rows + np.arange(columns.shape[1])
                yield pa.RecordBatch.from_arrays([pa.array(each) for each in (ids, *columns)], ["id", *self.names])


def generate(tiling: Tiling, spark: SparkSession | None) -> UserFrame:
    """The whole table, with an id column first."""
    session = active_session(spark)
    if session is None:
        columns = np.hstack([tiling.make_tile(tile) for tile in range(tiling.tiles)])
        frame = pd.DataFrame(columns.T, columns=tiling.names, copy=False)
        frame.insert(0, "id", np.arange(len(frame)))
        return frame
    partitions = max(SparkRunner(session).cores or 1, math.ceil(tiling.values / _PARTITION_VALUES))
    schema = ", ".join(["id long", *(f"{name} double" for name in tiling.names)])
    return session.range(0, tiling.tiles, 1, min(tiling.tiles, partitions)).mapInArrow(tiling.batches, schema)
