"""Array and ML vector columns as matrices. Those with a sparse vector among them stay sparse."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy

from ...errors import SubdataError
from .kinds import numbers

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# An array with a number or a vector for each row, or a sparse matrix.
Numeric: TypeAlias = Any

_SPARSE_LAYOUT = 0


def is_sparse(column: Numeric) -> bool:
    return not isinstance(column, np.ndarray)


def as_csr(column: Numeric) -> csr_matrix:
    return column if is_sparse(column) else scipy.sparse.csr_matrix(column)


def as_array(column: Numeric) -> np.ndarray:
    return column.toarray() if is_sparse(column) else column


def stored_values(column: Numeric) -> np.ndarray:
    """A column's values that are not zero, and perhaps some zeros too."""
    return column.data if is_sparse(column) else column


def has_no_nan(column: Numeric) -> np.ndarray:
    """Flag the rows that have no NaN."""
    if is_sparse(column):
        return ~np.isnan(column @ np.zeros(column.shape[1]))
    return column == column if column.ndim == 1 else ~np.isnan(column).any(axis=1)


def vector_lengths(array: pa.Array) -> np.ndarray:
    """Each row's length, and -1 for null."""
    if pa.types.is_struct(array.type):
        _, size, _, values = array.flatten()
        lengths = pc.coalesce(size, pc.list_value_length(values).cast(size.type)) if size.null_count else size
    else:
        lengths = pc.list_value_length(array)
    return (lengths.fill_null(-1) if lengths.null_count else lengths).to_numpy()


def first_vector_length(arrays: Iterable[pa.Array]) -> int | None:
    """The length of the first vector, or None if every row is null."""
    for array in arrays:
        lengths = vector_lengths(array)
        if (lengths >= 0).any():
            return int(lengths[lengths >= 0][0])
    return None


def vectors(array: pa.Array, name: str, width: int) -> Numeric:
    """The column as an (n, width) matrix, with a NaN in null rows."""
    lengths = vector_lengths(array)
    present = lengths >= 0
    differs = present & (lengths != width)
    if differs.any():
        raise SubdataError(
            f"Column {name!r} holds vectors of length {width} and {lengths[differs][0]}. "
            "Give every row the same length."
        )
    if not present.all():
        return _with_nan_rows(vectors(array.filter(pa.array(present)), name, width), present)
    if not pa.types.is_struct(array.type):
        return numbers(array.flatten()).reshape(len(array), width)
    return _ml_vectors(array, name, width)


def _with_nan_rows(matrix: Numeric, present: np.ndarray) -> Numeric:
    """One NaN for each, so that a checksum is the same whether or not the batch is sparse."""
    rows, width = matrix.shape
    if is_sparse(matrix):
        nan_row = scipy.sparse.csr_matrix(([np.nan], [0], [0, 1]), (1, width))
        return scipy.sparse.vstack([matrix, nan_row], format="csr")[np.where(present, np.cumsum(present) - 1, rows)]
    whole = np.zeros((len(present), width))
    whole[:, 0] = np.nan
    whole[present] = matrix
    return whole


def _ml_vectors(array: pa.StructArray, name: str, width: int) -> Numeric:
    layout, _, indices, values = array.flatten()
    has_indices = layout.to_numpy() == _SPARSE_LAYOUT
    if not has_indices.any():
        return vectors(values, name, width)
    counts = pc.list_value_length(values).to_numpy()
    starts = np.zeros(len(array) + 1, np.int32)
    np.cumsum(counts, out=starts[1:])
    listed = indices if has_indices.all() else indices.filter(pa.array(has_indices))
    positions = listed.flatten().to_numpy()
    is_in_range = not len(positions) or 0 <= positions.min() <= positions.max() < width
    if not (is_in_range and np.array_equal(pc.list_value_length(listed).to_numpy(), counts[has_indices])):
        raise SubdataError(f"Column {name!r} holds a sparse vector whose indices do not fit it. Build it again.")
    if not has_indices.all():
        of_all = np.arange(starts[-1]) - np.repeat(starts[:-1], counts)
        of_all[np.repeat(has_indices, counts)] = positions
        positions = of_all
    return scipy.sparse.csr_matrix((numbers(values.flatten()), positions, starts), (len(array), width), copy=True)
