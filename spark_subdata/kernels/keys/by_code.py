"""Sums over the rows that share a code. A negative code is none. Matrices here are in row order."""

from collections.abc import Iterator

import numpy as np

from ..jit import contiguous, kernel, prefetch

# NumPy's stable sort is a radix sort on 16 bits.
_RADIX_LIMIT = 2**16
_ROWS_AHEAD = 32


def totals_by_code(codes: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Sum one value for each row, by code."""
    totals = np.zeros(size)
    _add_values(totals, contiguous(codes), contiguous(values))
    return totals


def means_by_code(codes: np.ndarray, rows: np.ndarray, weight: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rows' weighted means by code, given each code's total weight. A code with no weight gets zeros."""
    means = np.zeros((len(weights), rows.shape[1]))
    add_by_code(means, codes, rows, weight)
    means *= reciprocal(weights)[:, None]
    return means


def reciprocal(values: np.ndarray) -> np.ndarray:
    """One over each value, and zero where a value is not positive."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


@kernel
def fetch_ahead(by_code: np.ndarray, codes: np.ndarray, i: int) -> None:
    """Ask for both ends of the line that a later row needs. With many codes, waiting for memory is the whole cost."""
    start = by_code.shape[1] * np.int64(codes[min(i + _ROWS_AHEAD, len(codes) - 1)])
    prefetch(by_code, start)
    prefetch(by_code, start + by_code.shape[1] - 1)


@kernel
def _add_values(totals: np.ndarray, codes: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(codes)):
        if codes[i] >= 0:
            totals[np.uint32(codes[i])] += values[i]


@kernel
def add_lines_by_code(
    sums: np.ndarray, places: np.ndarray, codes: np.ndarray, lines: np.ndarray, weight: np.ndarray
) -> None:
    """``sums[code, places] += weight * row``, where the rows come as a line for each column and all have a code."""
    for i in range(len(codes)):
        fetch_ahead(sums, codes, i)
        code = np.uint32(codes[i])
        for j in range(len(lines)):
            sums[code, places[j]] += weight[i] * lines[j, i]


@kernel
def add_by_code(sums: np.ndarray, codes: np.ndarray, rows: np.ndarray, weight: np.ndarray) -> None:
    """``sums[code] += weight * row``."""
    for i in range(len(codes)):
        fetch_ahead(sums, codes, i)
        if codes[i] >= 0:
            code = np.uint32(codes[i])
            scale = weight[i]
            for j in range(rows.shape[1]):
                sums[code, j] += scale * rows[i, j]


@kernel
def add_products_by_code(sums: np.ndarray, codes: np.ndarray, rows: np.ndarray, weight: np.ndarray) -> None:
    """``sums[code] += weight * outer(row, row)``, of which only the lower triangle is kept, line after line."""
    for i in range(len(codes)):
        own, row = sums[np.uint32(codes[i])], rows[i]
        for j in range(len(row)):
            if row[j] != 0:
                scaled = weight[i] * row[j]
                line = own[j * (j + 1) // 2 :]
                for k in range(j + 1):
                    line[k] += scaled * row[k]


@kernel
def subtract_by_code(rows: np.ndarray, codes: np.ndarray, values: np.ndarray) -> None:
    """``row -= values[code]``."""
    for i in range(len(codes)):
        fetch_ahead(values, codes, i)
        if codes[i] >= 0:
            code = np.uint32(codes[i])
            for j in range(rows.shape[1]):
                rows[i, j] -= values[code, j]


@kernel
def widen_by_code(low: np.ndarray, high: np.ndarray, codes: np.ndarray, values: np.ndarray) -> None:
    """Make each code's bounds take in its rows' values."""
    for i in range(len(codes)):
        if codes[i] >= 0:
            code = np.uint32(codes[i])
            low[code] = min(low[code], values[i])
            high[code] = max(high[code], values[i])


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
