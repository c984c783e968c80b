"""Coordinate descent on a penalised quadratic.

A penalty is the tuple (l1, l2, flat_from, taper_from). Its slope at |b| is l1 up to ``taper_from``, falls
linearly to zero at ``flat_from``, and has l2 * |b| added. Lasso, elastic net, ridge, SCAD and MCP are all
of this form.
"""

from dataclasses import dataclass

import numpy as np

from ..jit import kernel, vector_kernel

Shape = tuple[float, float, float, float]

_NEVER = 1e300
_HISTORY = 5


@dataclass(frozen=True)
class Penalty:
    name: str = "lasso"
    gamma: float = 0.0
    l1_ratio: float = 1.0

    @property
    def is_convex(self) -> bool:
        return self.name not in ("scad", "mcp")

    def shape(self, lam: float) -> Shape:
        lam = float(lam)
        if self.is_convex or lam == 0:
            return lam * self.l1_ratio, lam * (1 - self.l1_ratio), _NEVER, _NEVER
        return lam, 0.0, self.gamma * lam, lam if self.name == "scad" else 0.0


@kernel
def _cost(b: float, shape: Shape) -> float:
    l1, l2, flat_from, taper_from = shape
    size = abs(b)
    if size <= taper_from:
        return l1 * size + l2 * size * size / 2
    into = min(size, flat_from) - taper_from
    return l1 * (taper_from + into - into * into / (2 * (flat_from - taper_from)))


@kernel
def _violation(b: float, pull: float, shape: Shape, penalized: bool) -> float:
    """How far ``pull``, the loss's downhill slope, is from being balanced by the penalty."""
    l1, l2, flat_from, taper_from = shape
    if not penalized:
        return abs(pull)
    if b == 0:
        return max(abs(pull) - l1, 0.0)
    size = abs(b)
    slope = l1 + l2 * size if size <= taper_from else l1 * max(flat_from - size, 0.0) / (flat_from - taper_from)
    return abs(pull - (slope if b > 0 else -slope))


@kernel
def _minimize_coordinate(b: float, pull: float, curvature: float, shape: Shape) -> float:
    """Where SCAD or MCP leaves two minima, this takes the one downhill from ``b``, so paths do not leap."""
    l1, l2, flat_from, taper_from = shape
    target = curvature * b + pull
    sign, size = (1.0, target) if target > 0 else (-1.0, -target)
    inner = max(size - l1, 0.0) / (curvature + l2)
    if taper_from == _NEVER:
        return sign * inner
    at_taper, at_flat = curvature * taper_from - size + l1, curvature * flat_from - size
    if at_taper >= 0 and at_flat >= 0:
        return sign * inner
    if at_taper <= 0 and at_flat <= 0:
        return sign * size / curvature
    between = taper_from + (flat_from - taper_from) * at_taper / (at_taper - at_flat)
    if at_taper < 0:
        return sign * between
    return sign * (size / curvature if sign * b > between else inner)


@vector_kernel
def _subtract(pull: np.ndarray, amount: float, row: np.ndarray) -> None:
    for i in range(len(pull)):
        pull[i] -= amount * row[i]


@kernel
def audit(beta: np.ndarray, pull: np.ndarray, penalized: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """For each row of ``beta``: its penalty, and its worst violation of the optimality conditions."""
    costs, worst = np.zeros(len(beta)), np.zeros(len(beta))
    for m in range(len(beta)):
        for j in range(beta.shape[1]):
            if penalized[j]:
                costs[m] += _cost(beta[m, j], shape)
            worst[m] = max(worst[m], _violation(beta[m, j], pull[m, j], shape, penalized[j]))
    return costs, worst


@kernel
def _extrapolate(betas: np.ndarray, pulls: np.ndarray, penalized: np.ndarray, shape: Shape) -> bool:
    """Anderson acceleration: put a better mix of the recent sweeps in row 0, if there is one."""
    count, size = len(betas) - 1, betas.shape[1]
    system = np.zeros((count, count + 1))
    for a in range(count):
        for b in range(count):
            for j in range(size):
                system[a, b] += (betas[a + 1, j] - betas[a, j]) * (betas[b + 1, j] - betas[b, j])
        system[a, a] *= 1 + 1e-10
        system[a, count] = 1.0
    for a in range(count):
        if not system[a, a] > 0:
            return False
        for b in range(count):
            ratio = system[b, a] / system[a, a] if b != a else 0.0
            for c in range(count + 1):
                system[b, c] -= ratio * system[a, c]
    total = 0.0
    for a in range(count):
        system[a, count] /= system[a, a]
        total += system[a, count]
    change = 0.0
    for j in range(size):
        beta = pull = 0.0
        for a in range(count):
            beta += system[a, count] / total * betas[a + 1, j]
            pull += system[a, count] / total * pulls[a + 1, j]
        change -= (beta - betas[count, j]) * (pull + pulls[count, j]) / 2
        if penalized[j]:
            change += _cost(beta, shape) - _cost(betas[count, j], shape)
        betas[0, j], pulls[0, j] = beta, pull
    return change < 0


@kernel
def descend(
    hessian: np.ndarray,
    stiffness: float,
    beta: np.ndarray,
    pull: np.ndarray,
    penalized: np.ndarray,
    shape: Shape,
    tolerance: float,
    max_sweeps: int,
) -> bool:
    """Minimise ``-pull @ d + stiffness * d @ hessian @ d / 2 + penalty(beta + d)``; say if that was reached.

    ``beta`` and ``pull`` are updated in place. ``hessian`` may be larger than needed: its corner is used.
    """
    size = len(beta)
    betas, pulls = np.empty((_HISTORY + 1, size)), np.empty((_HISTORY + 1, size))
    for sweep in range(max_sweeps):
        for j in range(size):
            curvature = stiffness * hessian[j, j]
            if curvature <= 1e-12 * stiffness or _violation(beta[j], pull[j], shape, penalized[j]) <= tolerance / 4:
                continue
            if penalized[j]:
                new = _minimize_coordinate(beta[j], pull[j], curvature, shape)
            else:
                new = beta[j] + pull[j] / curvature
            _subtract(pull, stiffness * (new - beta[j]), hessian[j])
            beta[j] = new
        worst, slot = 0.0, sweep % (_HISTORY + 1)
        for j in range(size):
            betas[slot, j], pulls[slot, j] = beta[j], pull[j]
            if hessian[j, j] > 1e-12:
                worst = max(worst, _violation(beta[j], pull[j], shape, penalized[j]))
        if worst <= tolerance:
            return True
        if slot == _HISTORY and _extrapolate(betas, pulls, penalized, shape):
            for j in range(size):
                beta[j], pull[j] = betas[0, j], pulls[0, j]
    return False


@kernel
def gram_pull(gram: np.ndarray, target: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """``target - gram @ beta``, reading only the rows where ``beta`` is not zero."""
    pull = target.copy()
    for j in range(len(beta)):
        if beta[j] != 0:
            _subtract(pull, beta[j], gram[j])
    return pull
