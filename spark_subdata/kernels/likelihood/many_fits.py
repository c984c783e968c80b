"""The sums and solutions of many small fits at once. ``values`` is in row order, and its last column is not a term.

A term that lies at its origin is passed over, so a categorical whose origin is zero costs a row only its entry.
"""

import numpy as np

from ..jit import kernel, vector_kernel
from ..linear.cholesky import COLLINEAR
from .variance_ratios import MAX_LEVERAGE, SQUARE_CAP


@kernel
def predictors(values: np.ndarray, groups: np.ndarray, origin: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """Each row's linear predictor, from its group's origin and coefficients."""
    eta = np.empty(len(groups))
    for i in range(len(groups)):
        g = np.uint32(groups[i])
        total = coef[g, 0]
        for j in range(origin.shape[1]):
            total += (values[i, j] - origin[g, j]) * coef[g, j + 1]
        eta[i] = total
    return eta


@kernel
def products(
    values: np.ndarray, groups: np.ndarray, origin: np.ndarray, weight: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Each group's weighted Gram matrix of ``(1, terms - origin, last)``."""
    size = origin.shape[1] + 2
    sums = np.zeros((len(origin), size, size))
    row = np.ones(size)
    for i in range(len(groups)):
        g = np.uint32(groups[i])
        for j in range(size - 2):
            row[j + 1] = values[i, j] - origin[g, j]
        row[size - 1] = last[i]
        for j in range(size):
            if row[j] == 0:
                continue
            scaled = weight[i] * row[j]
            for k in range(j + 1):
                sums[g, j, k] += scaled * row[k]
    for gram in sums:
        for j in range(size):
            for k in range(j):
                gram[k, j] = gram[j, k]
    return sums


@kernel
def fourth_powers(values: np.ndarray, groups: np.ndarray, origin: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each group's weighted sums of them, about its origin."""
    sums = np.zeros(origin.shape)
    for i in range(len(groups)):
        g = np.uint32(groups[i])
        for j in range(origin.shape[1]):
            square = (values[i, j] - origin[g, j]) ** 2
            sums[g, j] += weight[i] * square * square
    return sums


@kernel
def quadratic_forms(values: np.ndarray, groups: np.ndarray, origin: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The quadratic form of each row's ``(1, terms - origin)`` in its group's matrix."""
    forms = np.zeros(len(groups))
    row = np.ones(origin.shape[1] + 1)
    for i in range(len(groups)):
        g = np.uint32(groups[i])
        for j in range(len(row) - 1):
            row[j + 1] = values[i, j] - origin[g, j]
        forms[i] = _quadratic(matrices, g, row)
    return forms


@vector_kernel
def _quadratic(matrices: np.ndarray, g: np.uint32, row: np.ndarray) -> float:
    total = 0.0
    for j in range(len(row)):
        if row[j] != 0:
            for k in range(len(row)):
                total += row[j] * matrices[g, j, k] * row[k]
    return total


@kernel
def transformed(values: np.ndarray, groups: np.ndarray, origin: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each row's ``(1, terms - origin)``, times its group's matrix."""
    result = np.empty((len(groups), matrices.shape[2]))
    for i in range(len(groups)):
        g = np.uint32(groups[i])
        for j in range(matrices.shape[2]):
            result[i, j] = matrices[g, 0, j]
        for k in range(origin.shape[1]):
            deviation = values[i, k] - origin[g, k]
            if deviation != 0:
                for j in range(matrices.shape[2]):
                    result[i, j] += deviation * matrices[g, k + 1, j]
    return result


@kernel
def add_ratio_sums(
    sums: np.ndarray,
    values: np.ndarray,
    groups: np.ndarray,
    origin: np.ndarray,
    loadings: np.ndarray,
    inverses: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Add to each group's ``ratio_sums`` of its rows' ``evidence``, all in one sweep.

    A row times its ``loadings`` is its say in each estimate. ``rows`` has a line each of the rows' information,
    squared Pearson residuals and frequencies. Sums that no estimate has a say in go to the first estimate's alone.
    """
    size = loadings.shape[1]
    row, says = np.ones(size), np.empty(size)
    for i in range(len(groups)):
        g = np.uint32(groups[i])
        information, square, frequency = rows[0, i], rows[1, i], rows[2, i]
        for j in range(size - 1):
            row[j + 1] = values[i, j] - origin[g, j]
        for j in range(size):
            says[j] = loadings[g, 0, j]
        for k in range(1, size):
            if row[k] != 0:
                for j in range(size):
                    says[j] += row[k] * loadings[g, k, j]
        leverage = information * _quadratic(inverses, g, row)
        per_free = 1 / (1 - leverage) if leverage <= MAX_LEVERAGE else 1.0
        square = square * per_free if leverage <= MAX_LEVERAGE else 1.0
        capped, each = min(square, SQUARE_CAP), per_free / frequency
        sums[g, 0, 0] += 1.0
        sums[g, 0, 1] += capped
        sums[g, 0, 2] += capped * capped
        sums[g, 0, 3] += capped * capped * capped
        for j in range(size):
            weight = says[j] * says[j] * information * frequency
            squared = weight * weight * each
            sums[g, j, 4] += weight
            sums[g, j, 5] += weight * square
            sums[g, j, 6] += weight * capped
            sums[g, j, 7] += squared
            sums[g, j, 8] += squared * square
            sums[g, j, 9] += squared * square * square
            sums[g, j, 10] += squared * capped
            sums[g, j, 11] += squared * capped * capped
            sums[g, j, 12] += squared * weight * each


@kernel
def inverses(matrices: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert each matrix's leading ``allowed`` columns by sweeping them in order. Also returns which were kept.

    A column that is collinear with earlier ones is passed over, and gets zeros.
    """
    size = allowed.shape[1]
    result = np.zeros((len(matrices), size, size))
    kept = np.zeros(allowed.shape, np.bool_)
    swept = np.empty((size, size))
    pivots = np.empty(size)
    for g in range(len(matrices)):
        for j in range(size):
            for k in range(size):
                swept[j, k] = matrices[g, j, k]
        for p in range(size):
            pivot = swept[p, p]
            kept[g, p] = allowed[g, p] and pivot > COLLINEAR * matrices[g, p, p] > 0
            if not kept[g, p]:
                continue
            for j in range(size):
                pivots[j] = swept[p, j]
            for j in range(size):
                for k in range(size):
                    swept[j, k] -= pivots[j] / pivot * pivots[k]
            for j in range(size):
                swept[p, j] = swept[j, p] = pivots[j] / pivot
            swept[p, p] = -1 / pivot
        for j in range(size):
            for k in range(size):
                if kept[g, j] and kept[g, k]:
                    result[g, j, k] = -swept[j, k]
    return result, kept
