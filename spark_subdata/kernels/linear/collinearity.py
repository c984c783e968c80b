"""Which of a block's standardised columns repeat earlier ones."""

import numpy as np

from .least_squares import Cholesky

_MAX_FACTORED = 4_000


def collinear_columns(columns: np.ndarray) -> dict[int, np.ndarray]:
    """Each collinear row of ``columns``, with the earlier ones that it is made of. Rows of zeros are passed over.

    With few observations any column is a mix of others, so then only a multiple of a single one counts.
    """
    size, n = columns.shape
    if n >= 2 * size and size <= _MAX_FACTORED:
        gram = columns @ columns.T
        factor = Cholesky(gram)
        dropped = np.flatnonzero(~factor.kept & (np.diag(gram) > 0))
        return {int(j): np.flatnonzero(np.abs(factor.solve(gram[j])) > 1e-6) for j in dropped}
    seen = columns @ np.random.default_rng(0).standard_normal((n, 3))
    live = np.flatnonzero(seen.any(axis=1) & (n > 3))
    _, first, group = np.unique(np.round(np.abs(seen[live]), 7), axis=0, return_index=True, return_inverse=True)
    twins = live[first[group.ravel()]]
    return {int(j): np.array([twin]) for j, twin in zip(live[live != twins], twins[live != twins])}
