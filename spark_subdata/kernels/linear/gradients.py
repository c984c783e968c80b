"""The gradient of a quadratic, kept up to date row by row of its matrix."""

import numpy as np

from ..jit import kernel, vector_kernel


@vector_kernel
def subtract_scaled(gradient: np.ndarray, amount: float, row: np.ndarray) -> None:
    """``gradient -= amount * row``, where ``row`` may be longer."""
    for i in range(len(gradient)):
        gradient[i] -= amount * row[i]


@kernel
def gram_gradient(gram: np.ndarray, target: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """``target - gram @ beta``, reading only the rows where ``beta`` is not zero."""
    gradient = target.copy()
    for j in range(len(beta)):
        if beta[j] != 0:
            subtract_scaled(gradient, beta[j], gram[j])
    return gradient
