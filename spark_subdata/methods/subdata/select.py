"""``sd.select``: IBOSS, its divide-and-conquer form, and the papers' random comparators."""

from collections.abc import Sequence
from typing import Any

from ...design.syntax.formula import parse_columns
from ...doubts import announce
from ...engine.dataset import Dataset
from ...engine.progress import reported
from ...errors import SubdataError
from ...sources.routes import Data, as_source
from .plan import plan_selection
from .request import SelectionRequest


@reported
def select(
    data: Data,
    columns: str | Sequence[str],
    *,
    k: int = 1000,
    method: str = "iboss",
    key: str | Sequence[str] | None = None,
    seed: int = 0,
    blocks: int | str | None = None,
    by: str | None = None,
    alpha: float = 0.9,
    weight_column: str = "weight",
    missing: str = "drop",
) -> Any:
    """Choose k informative rows without looking at a response, and return them whole (Wang, Yang and Stufken).

    With ``method="iboss"``, a unique ``key`` and numeric columns, selecting from earlier subdata plus new rows equals
    selecting from all rows.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        columns: The columns to select on, in the order of choosing. A formula stands for its terms.
        k: The number of rows. If the table has no more, all are taken.
        method: ``"iboss"`` takes each column's extremes in one pass, whatever the partitioning. ``"iboss-dc"`` does so
            within each block. ``"uniform"`` samples without replacement, and ``"leverage"`` and
            ``"shrinkage-leverage"`` sample with it.
        key: Columns that identify a row. Ties are broken by their hash, or without them by that of the row's position.
        seed: The seed of all random choices.
        blocks: For ``"iboss-dc"``: a number of random blocks, or ``"stored"`` for the files or partitions, which is the
            default.
        by: A column whose values make the blocks, in place of ``blocks``.
        alpha: The share of leverage in the probabilities of ``"shrinkage-leverage"``.
        weight_column: The name of the column that the three random methods add. It holds the number of rows that each
            stands for.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        The rows, as a Spark DataFrame if the table is one or is read with a Spark session, and else as pandas.

    Examples:
        >>> rows = sd.select(sd.datasets.flights(), ["dep_delay", "distance"], k=4, key="id")
        >>> rows[["dep_delay", "distance", "dest"]]
                dep_delay  distance dest
        7072       1301.0      4983  HNL
        19088        33.0        80  PHL
        89673       -43.0      1626  DEN
        175887       -3.0      4983  HNL
    """
    source = as_source(data)
    schema = source.schema
    request = SelectionRequest.of(schema, k=k, key=key, seed=seed, method=method, blocks=blocks, by=by, alpha=alpha)
    if request.is_random and weight_column in schema.names:
        raise SubdataError(f"The table already has a column {weight_column!r}. Pass another weight_column=.")
    formula = parse_columns(columns, schema, request.reserved)
    dataset = Dataset(source, formula, missing=missing, by=by, carry=source.carried_columns)
    dataset.expecting(request.scans).freeze()
    plan = plan_selection(dataset, request)
    selected, doubts = plan.select_whole_rows()
    announce(dataset.tally.doubts() + dataset.doubts + doubts)
    weights = plan.weights(selected)
    return source.deliver(selected.table, selected.rows.position, {} if weights is None else {weight_column: weights})
