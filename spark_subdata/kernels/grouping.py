"""Rows by the group that they are assigned to."""

from collections.abc import Iterator

import numpy as np

# NumPy's stable sort is a radix sort on 16 bits.
_RADIX_LIMIT = 2**16


def groups(assigned: np.ndarray) -> Iterator[tuple[int, np.ndarray | None]]:
    """Each value with the indices that hold it, or with None where they all do."""
    if assigned.min() == assigned.max():
        yield int(assigned[0]), None
        return
    keys = assigned.astype(np.uint16) if assigned.max() < _RADIX_LIMIT else assigned
    order = np.argsort(keys, kind="stable")
    boundaries = np.flatnonzero(np.diff(assigned[order])) + 1
    for indices in np.split(order, boundaries):
        yield int(assigned[indices[0]]), indices
