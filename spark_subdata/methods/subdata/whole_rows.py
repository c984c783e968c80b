"""Selected rows with all their columns. A fit reads only its own, so the others may cost a pass."""

from collections.abc import Callable

import numpy as np

from ...design.encoding.rows import Rows
from ...engine.source import Source, append_columns
from ...errors import announce
from ...results.fits.subdata import WholeRows
from .selected_rows import SelectedRows


def when_needed(source: Source, fetch: Callable[[], WholeRows]) -> Callable[[], WholeRows]:
    """Put off fetching the rows, unless they are in memory, where the user could change them meanwhile."""
    if source.route != "memory" or not source.may_change_unseen:
        return fetch
    rows = fetch()
    return lambda: rows


def whole_rows(
    source: Source,
    fitted: SelectedRows,
    read_again: Callable[[], SelectedRows | None],
    weights_of: Callable[[SelectedRows], np.ndarray | None],
) -> WholeRows:
    """In table order, with any weights in a last column."""
    selected = fitted
    if not set(source.carried_columns) <= set(fitted.table.column_names):
        again = read_again()
        if again and np.array_equal(_sorted_values(again.rows), _sorted_values(fitted.rows)):
            selected = again
        else:
            announce(["The table's order is not repeatable, so the subdata has only the fitted columns. Pass key=."])
    order = np.argsort(selected.rows.position, kind="stable")
    names = [name for name in source.schema.names if name in selected.table.column_names]
    table = selected.table.select(names).take(order)
    weight_column = "weight"
    while weight_column in source.schema.names:
        weight_column += "_"
    weights = weights_of(selected)
    extra = {} if weights is None else {weight_column: weights[order]}
    positions = selected.rows.position[order]
    return WholeRows(append_columns(source.complete(table, positions), extra), source.deliver(table, positions, extra))


def _sorted_values(rows: Rows) -> np.ndarray:
    return np.sort(np.column_stack([rows.x.to_array(), rows.y]), axis=0)
