"""Which of a block's standardised columns repeat earlier ones."""

from collections.abc import Callable

import numpy as np

from .cholesky import Cholesky

_MAX_FACTORED_COLUMNS = 4_000
# An earlier column with a smaller coefficient takes no part in a collinear one.
_NEGLIGIBLE_COEFFICIENT = 1e-6
# Two columns are twins if this many random projections of them agree to this many decimals.
_PROJECTIONS = 3
_DECIMALS = 7


def collinear_columns(columns: np.ndarray) -> dict[int, np.ndarray]:
    """Each collinear row of ``columns``, with the earlier ones that it is made of. Rows of zeros are passed over.

    With few observations any column is a mix of others, so then only a multiple of a single one counts.
    """
    size, n = columns.shape
    if is_factored(size, n):
        return combinations_in(columns @ columns.T)
    return twins_by_projection(lambda directions: columns @ directions, n)


def is_factored(size: int, observations: int) -> bool:
    """Whether any combination counts, and not only twins."""
    return observations >= 2 * size and size <= _MAX_FACTORED_COLUMNS


def combinations_in(gram: np.ndarray) -> dict[int, np.ndarray]:
    """The same from the Gram matrix of standardised columns."""
    cholesky = Cholesky(gram)
    dropped = np.flatnonzero(~cholesky.kept & (np.diag(gram) > 0))
    return {int(j): np.flatnonzero(np.abs(cholesky.solve(gram[j])) > _NEGLIGIBLE_COEFFICIENT) for j in dropped}


def twins_by_projection(project: Callable[[np.ndarray], np.ndarray], observations: int) -> dict[int, np.ndarray]:
    """``project`` multiplies the standardised columns by some directions."""
    if observations <= _PROJECTIONS:
        return {}
    projections = project(np.random.default_rng(0).standard_normal((observations, _PROJECTIONS)))
    nonzero = np.flatnonzero(projections.any(axis=1))
    signatures = np.round(np.abs(projections[nonzero]), _DECIMALS)
    _, first, group = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
    earliest = nonzero[first[group.ravel()]]
    return {int(j): np.array([twin]) for j, twin in zip(nonzero, earliest) if j != twin}
