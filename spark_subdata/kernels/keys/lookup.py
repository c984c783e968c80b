"""Going from each row's index in a dictionary to its entry's value."""

import numpy as np

from ..jit import kernel, read_only

UNKNOWN = np.uint32(2**32 - 1)
_EVERY_ROW = np.empty(0, np.uint64)


def look_up(table: np.ndarray, entries: np.ndarray, selected: np.ndarray | None, out: np.ndarray) -> bool:
    """Write ``table[entries[selected]]``, all uint32, and say whether none is ``UNKNOWN``."""
    rows = _EVERY_ROW if selected is None else selected.view(np.uint64)
    return _look_up(table, read_only(entries), rows, out) != UNKNOWN


def look_up_words(table: np.ndarray, entries: np.ndarray, out: np.ndarray) -> None:
    """Write ``table[entries]``, of uint64."""
    _look_up(table, read_only(entries), _EVERY_ROW, out)


@kernel
def _look_up(table: np.ndarray, entries: np.ndarray, rows: np.ndarray, out: np.ndarray) -> np.uint32:
    largest = np.uint32(0)
    for i in range(len(out)):
        value = table[entries[rows[i]] if len(rows) else entries[i]]
        out[i] = value
        largest = max(largest, value)
    return largest
