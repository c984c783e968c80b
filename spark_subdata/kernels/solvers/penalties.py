"""The penalties, and the piecewise shape by which the kernels know them."""

import abc
from typing import ClassVar, NamedTuple

import numpy as np

from ...errors import SubdataError, check_choice, check_number
from ..jit import kernel

# A size that no coefficient reaches.
NEVER = 1e300

_DEFAULT_L1_RATIO = 0.5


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
    """The penalty of each row of ``beta``, and its worst violation of the optimality conditions."""
    costs = np.zeros(len(beta))
    worst = np.zeros(len(beta))
    for m in range(len(beta)):
        for j in range(beta.shape[1]):
            if penalized[j]:
                costs[m] += penalty_cost(beta[m, j], shape)
            worst[m] = max(worst[m], violation(beta[m, j], gradients[m, j], shape, penalized[j]))
    return costs, worst


class Penalty(abc.ABC):
    is_convex: ClassVar[bool]
    # How much further down its grid of lambdas must reach than the lasso's.
    grid_depth: ClassVar[float] = 1.0
    # The slope at zero, as a share of lambda.
    l1_ratio = 1.0

    @abc.abstractmethod
    def shape(self, lam: float) -> Shape: ...


class ElasticNet(Penalty):
    """``lam * (l1_ratio * |b| + (1 - l1_ratio) * b^2 / 2)``."""

    is_convex = True

    def __init__(self, l1_ratio: float) -> None:
        self.l1_ratio = l1_ratio

    def shape(self, lam: float) -> Shape:
        lam = float(lam)
        return Shape(lam * self.l1_ratio, lam * (1 - self.l1_ratio), NEVER, NEVER)


class Lasso(ElasticNet):
    """``lam * |b|``."""

    def __init__(self) -> None:
        super().__init__(l1_ratio=1.0)


class Ridge(ElasticNet):
    """``lam * b^2 / 2``."""

    grid_depth = 1e-2

    def __init__(self) -> None:
        super().__init__(l1_ratio=0.0)


class FoldedConcave(Penalty):
    """The lasso near zero, and flat from ``gamma * lam`` on."""

    is_convex = False
    default_gamma: ClassVar[float]
    # Where the slope starts to fall, in lambdas.
    taper_from: ClassVar[float]

    def __init__(self, gamma: float | None) -> None:
        self.gamma = check_number("gamma", self.default_gamma if gamma is None else gamma, 1 + self.taper_from)

    def shape(self, lam: float) -> Shape:
        lam = float(lam)
        if lam == 0:
            return Lasso().shape(0.0)
        return Shape(lam, 0.0, self.gamma * lam, self.taper_from * lam)


class Scad(FoldedConcave):
    default_gamma = 3.7
    taper_from = 1.0


class Mcp(FoldedConcave):
    default_gamma = 3.0
    taper_from = 0.0


_FOLDED_CONCAVE = {"scad": Scad, "mcp": Mcp}


def make_penalty(name: str, gamma: float | None = None, l1_ratio: float | None = None) -> Penalty:
    """The penalty that these arguments of ``sd.penalized`` ask for, once checked."""
    check_choice("penalty", name, ("lasso", "elasticnet", "ridge", *_FOLDED_CONCAVE))
    if gamma is not None and name not in _FOLDED_CONCAVE:
        raise SubdataError("gamma= belongs to the scad and mcp penalties. Leave it out.")
    if l1_ratio is not None and name != "elasticnet":
        raise SubdataError("l1_ratio= belongs to the elasticnet penalty. Leave it out.")
    if name in _FOLDED_CONCAVE:
        return _FOLDED_CONCAVE[name](gamma)
    if name == "elasticnet":
        return ElasticNet(check_number("l1_ratio", _DEFAULT_L1_RATIO if l1_ratio is None else l1_ratio, 0, 1, "[]"))
    return Lasso() if name == "lasso" else Ridge()
