"""A penalty at one lambda, in the form that compiled code takes.

Here and in the solvers, ``gradient`` is that of the mean log-likelihood: the loss's downhill slope.
"""

from typing import NamedTuple

import numpy as np

from ..jit import kernel

# A size that no coefficient reaches.
NEVER = 1e300


class Shape(NamedTuple):
    """The slope at |b| is ``l1 + l2 * |b|`` up to ``taper_from``, and falls linearly to zero at ``flat_from``."""

    l1: float
    l2: float
    flat_from: float
    taper_from: float


@kernel
def penalty_cost(b: float, shape: Shape) -> float:
    """The penalty on one coefficient."""
    size = abs(b)
    if size <= shape.taper_from:
        return shape.l1 * size + shape.l2 * size * size / 2
    into_taper = min(size, shape.flat_from) - shape.taper_from
    taper_length = shape.flat_from - shape.taper_from
    return shape.l1 * (shape.taper_from + into_taper - into_taper * into_taper / (2 * taper_length))


@kernel
def violation(b: float, gradient: float, shape: Shape, penalized: bool) -> float:
    """How far the gradient is from being balanced by the penalty."""
    if not penalized:
        return abs(gradient)
    if b == 0:
        return max(abs(gradient) - shape.l1, 0.0)
    size = abs(b)
    if size <= shape.taper_from:
        slope = shape.l1 + shape.l2 * size
    else:
        slope = shape.l1 * max(shape.flat_from - size, 0.0) / (shape.flat_from - shape.taper_from)
    return abs(gradient - (slope if b > 0 else -slope))


@kernel
def minimize_coordinate(b: float, gradient: float, curvature: float, shape: Shape) -> float:
    """The coefficient's new value. Of two minima it takes the one downhill from ``b``, so paths do not leap."""
    target = curvature * b + gradient
    sign = 1.0 if target > 0 else -1.0
    size = sign * target
    shrunk = max(size - shape.l1, 0.0) / (curvature + shape.l2)
    if shape.taper_from == NEVER:
        return sign * shrunk
    # The objective's slope at each end of the taper.
    at_taper = curvature * shape.taper_from - size + shape.l1
    at_flat = curvature * shape.flat_from - size
    if at_taper >= 0 and at_flat >= 0:
        return sign * shrunk
    if at_taper <= 0 and at_flat <= 0:
        return sign * size / curvature
    stationary = shape.taper_from + (shape.flat_from - shape.taper_from) * at_taper / (at_taper - at_flat)
    if at_taper < 0:
        return sign * stationary
    return sign * (size / curvature if sign * b > stationary else shrunk)


@kernel
def costs_and_violations(
    beta: np.ndarray, gradients: np.ndarray, penalized: np.ndarray, shape: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of ``beta``: its penalty, and its worst violation of the optimality conditions."""
    costs = np.zeros(len(beta))
    worst = np.zeros(len(beta))
    for m in range(len(beta)):
        for j in range(beta.shape[1]):
            if penalized[j]:
                costs[m] += penalty_cost(beta[m, j], shape)
            worst[m] = max(worst[m], violation(beta[m, j], gradients[m, j], shape, penalized[j]))
    return costs, worst
