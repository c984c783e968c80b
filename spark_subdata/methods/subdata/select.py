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
    """Choose k informative rows, and return them whole with their types intact.

    Args:
        data: A Spark or pandas DataFrame, a pyarrow Table, ``sd.parquet`` or ``sd.csv``.
        columns: The columns to select on, in order of choosing. A formula stands for its terms.
        k: The number of rows. Above the row count, all rows come back.
        method: "iboss" takes each column's extremes in one pass, whatever the partitioning.
            "iboss-dc" does so within each block. "uniform" samples without replacement, and
            "leverage" and "shrinkage-leverage" with it; these three add ``weight_column``.
        key: Columns that identify a row. Ties are broken by its hash, else by the row's position.
            With a key, selecting from earlier subdata plus new rows equals selecting from all rows.
        blocks, by: The blocks of "iboss-dc". By default they are the files or partitions.
        alpha: The share of leverage in the probabilities of "shrinkage-leverage".
        missing: "drop" or "raise", for rows with a null or NaN in a used column.

    Returns:
        A Spark DataFrame if Spark ran the job, else a pandas DataFrame.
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
