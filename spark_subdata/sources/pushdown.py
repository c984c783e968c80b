"""Having Spark sum a few numbers' products within each cell of the categoricals. No string then leaves the JVM."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from ..design import sql
from ..engine.source import CellMoments, GroupedRows, MomentRequest

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_CENTRING_ROWS = 100


class Aliases(NamedTuple):
    """What SQL calls the request's columns."""

    keys: Sequence[str]
    numbers: Sequence[str]  # As doubles.


def cell_moments(
    frame: DataFrame, aliases: Aliases, request: MomentRequest, collect: Callable[[DataFrame, int], pa.Table | None]
) -> CellMoments | None:
    """Have Spark sum the numbers within each cell. None if the cells are too many, or a sum is not finite."""
    is_missing = [f"coalesce(isnan({number}), false) OR {number} IS NULL" for number in aliases.numbers]
    complete = frame.where(f"NOT ({' OR '.join(is_missing)})")
    first = complete.selectExpr(*aliases.numbers).take(_CENTRING_ROWS)
    if not first:
        return None
    centre = np.sort(np.array(first), axis=0)[len(first) // 2]  # A constant column's own value.
    if not np.isfinite(centre).all():
        return None

    from pyspark.sql import functions

    size = len(centre)
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    rows = frame.selectExpr(
        *aliases.keys,
        " + ".join(f"IF({test}, {1 << j}, 0)" for j, test in enumerate(is_missing)) + " AS missing",
        f"rand({request.seed % 2**31}) AS draw",
        *(f"{number} - {sql.literal(float(c))} AS z{j}" for j, (number, c) in enumerate(zip(aliases.numbers, centre))),
    )
    # A row of the sample is a cell of its own.
    sampled = functions.expr(f"IF(draw < {sql.literal(request.sample_share)}, draw, 1D)")
    sums = [f"sum(z{j})" for j in range(size)] + [f"sum(z{j} * z{k})" for j, k in pairs]
    summed = rows.groupBy(*aliases.keys, "missing", sampled).agg(*map(functions.expr, ["count(*)", *sums]))
    table = collect(summed, request.max_cells)
    return None if table is None else _from_sums(table, request, centre, pairs)


def _from_sums(
    table: pa.Table, request: MomentRequest, centre: np.ndarray, pairs: list[tuple[int, int]]
) -> CellMoments | None:
    keys = table.columns[: len(request.keys)]
    missing, draw, counts, *sums = (column.to_numpy() for column in table.columns[len(keys) :])
    size = len(centre)
    averages = np.column_stack(sums) / counts[:, None]
    if not np.isfinite(averages[missing == 0]).all():
        return None
    means = np.nan_to_num(averages[:, :size])
    covariances = np.zeros((len(counts), size, size))
    for (j, k), products in zip(pairs, np.nan_to_num(averages[:, size:]).T):
        covariances[:, j, k] = covariances[:, k, j] = products - means[:, j] * means[:, k]
    values = [np.where(missing >> j & 1, np.nan, centre[j] + means[:, j]) for j in range(size)]
    cells = pa.table([*keys, *values], [*request.keys, *request.numbers])
    return CellMoments(GroupedRows(cells, counts), covariances, np.where(counts == 1, draw, 1.0))
