"""Coordinate descent on a penalised quadratic."""

import numpy as np

from ..jit import kernel
from ..linear.gradients import subtract_scaled
from .penalties import Shape, minimize_coordinate, penalty_cost, violation

# Anderson acceleration mixes this many sweeps, with this ridge on their system.
_HISTORY = 5
_HISTORY_RIDGE = 1e-10
# A standardised column with less curvature has no weight left.
_MIN_CURVATURE = 1e-12


@kernel
def _mixing_weights(betas: np.ndarray) -> np.ndarray:
    """The weights, adding to one, of the shortest mix of the sweeps' moves. Empty if there are none."""
    count = len(betas) - 1
    system = np.zeros((count, count + 1))
    for a in range(count):
        for b in range(count):
            for j in range(betas.shape[1]):
                system[a, b] += (betas[a + 1, j] - betas[a, j]) * (betas[b + 1, j] - betas[b, j])
        system[a, a] *= 1 + _HISTORY_RIDGE
        system[a, count] = 1.0
    # Gauss-Jordan by hand, because numba's own solver is slow to compile and raises if singular.
    for a in range(count):
        if not system[a, a] > 0:
            return np.empty(0)
        for b in range(count):
            ratio = system[b, a] / system[a, a] if b != a else 0.0
            for c in range(count + 1):
                system[b, c] -= ratio * system[a, c]
    weights = np.empty(count)
    total = 0.0
    for a in range(count):
        weights[a] = system[a, count] / system[a, a]
        total += weights[a]
    for a in range(count):
        weights[a] /= total
    return weights


@kernel
def _extrapolate(betas: np.ndarray, gradients: np.ndarray, penalized: np.ndarray, shape: Shape) -> bool:
    """Anderson acceleration: put a mix of the recent sweeps in row 0, and say whether it beats the last."""
    weights = _mixing_weights(betas)
    if len(weights) == 0:
        return False
    objective_change = 0.0
    for j in range(betas.shape[1]):
        beta = 0.0
        gradient = 0.0
        for a in range(len(weights)):
            beta += weights[a] * betas[a + 1, j]
            gradient += weights[a] * gradients[a + 1, j]
        objective_change -= (beta - betas[-1, j]) * (gradient + gradients[-1, j]) / 2
        if penalized[j]:
            objective_change += penalty_cost(beta, shape) - penalty_cost(betas[-1, j], shape)
        betas[0, j] = beta
        gradients[0, j] = gradient
    return objective_change < 0


@kernel
def descend(
    hessian: np.ndarray,
    damping: float,
    beta: np.ndarray,
    gradient: np.ndarray,
    penalized: np.ndarray,
    shape: Shape,
    tolerance: float,
    max_sweeps: int,
) -> bool:
    """Minimise ``-gradient @ d + damping * d @ hessian @ d / 2 + penalty(beta + d)``; say if that was reached.

    ``beta`` and ``gradient`` are updated in place. ``hessian`` may be larger than needed: its corner is used.
    """
    size = len(beta)
    betas = np.empty((_HISTORY + 1, size))
    gradients = np.empty((_HISTORY + 1, size))
    for sweep in range(max_sweeps):
        for j in range(size):
            curvature = damping * hessian[j, j]
            if curvature <= _MIN_CURVATURE * damping:
                continue
            if violation(beta[j], gradient[j], shape, penalized[j]) <= tolerance / 4:
                continue
            if penalized[j]:
                new = minimize_coordinate(beta[j], gradient[j], curvature, shape)
            else:
                new = beta[j] + gradient[j] / curvature
            subtract_scaled(gradient, damping * (new - beta[j]), hessian[j])
            beta[j] = new

        slot = sweep % (_HISTORY + 1)
        worst = 0.0
        for j in range(size):
            betas[slot, j] = beta[j]
            gradients[slot, j] = gradient[j]
            if hessian[j, j] > _MIN_CURVATURE:
                worst = max(worst, violation(beta[j], gradient[j], shape, penalized[j]))
        if worst <= tolerance:
            return True
        if slot == _HISTORY and _extrapolate(betas, gradients, penalized, shape):
            for j in range(size):
                beta[j] = betas[0, j]
                gradient[j] = gradients[0, j]
    return False
