"""Minimise loss + penalty along decreasing lambdas, by proximal Newton steps on a working set."""

from dataclasses import dataclass

import numpy as np

from ..linear.cholesky import SINGULARITY_GUARD
from ..losses.base import Loss
from .descent import descend
from .penalties import Lasso, Penalty, Shape, costs_and_violations

# A fit that needs more is reported as not converged.
DESCENT_SWEEPS = 5_000
# Violations of the optimality conditions, relative to the spread of the response.
_PATH_TOLERANCE = 1e-4
_NULL_TOLERANCE = 1e-7
_MIN_TOLERANCE = 1e-9
# Along the path the tolerance is also at most this share of the lasso's lambda.
_LAMBDA_TOLERANCE = 0.05
_OBJECTIVE_ROUNDING = 1e-13
_MAX_STEPS = 100
# A step that leaves more than this share of the violation calls for a better Hessian.
_SLOW_PROGRESS = 0.3
_DAMPING_GROWTH = 3.0

# The working set grows by at least an eighth, and by at most its own size or this many.
_MAX_EARLY_GROWTH = 32
# Puts every wanted coordinate ahead of the runners-up.
_PRIORITY_GAP = 1e9
# Past this share of all coordinates, it takes them all.
_WHOLE_SET_SHARE = 0.7
# Ridge has no lambda that keeps every term at zero, so it borrows that of an elastic net with this ratio.
_MIN_L1_RATIO = 1e-3
_ALL_AT_ZERO = Lasso().shape(1e290)
_NO_PROBLEMS = np.arange(0)


@dataclass
class _Search:
    """The state of one solve. Arrays have an entry for every problem."""

    shape: Shape
    tolerance: float
    costs: np.ndarray
    violations: np.ndarray
    damping: np.ndarray
    needs_own_hessian: np.ndarray  # The problems that the shared Hessian has failed.


class PathSolver:
    """Holds every problem's current fit, which is the warm start of the next lambda."""

    def __init__(self, loss: Loss, penalty: Penalty, penalized: np.ndarray, intercept: float = 0.0) -> None:
        self.loss = loss
        self.penalty = penalty
        self._penalized = penalized
        self._working = np.flatnonzero(~penalized)
        self._hessians: np.ndarray | None = None
        self._lam = np.inf
        self.beta = np.zeros((loss.problems, loss.size))
        self.beta[:, 0] = intercept
        self.values, self._gradients = loss.evaluate(self.beta, np.arange(loss.problems))
        self.spread = float(np.sqrt(2 * max(self.values[0], 0))) or 1.0

        self.solve(np.inf, _NULL_TOLERANCE * self.spread)
        self.null_value = float(self.values[0])
        steepest = float(np.abs(self._gradients[0, penalized]).max(initial=0.0))
        # The smallest lambda that keeps every penalised term at zero.
        self.lam_max = steepest / max(penalty.l1_ratio, _MIN_L1_RATIO)

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of problem 0 at its current fit."""
        return self._gradients[0].copy()

    def move_to(self, beta: np.ndarray) -> None:
        """Start problem 0 from here."""
        self.beta[0] = beta
        self.values[:1], self._gradients[:1] = self.loss.evaluate(self.beta[:1], np.arange(1))
        self._enlist(beta != 0, everyone=True)
        self._hessians = None
        self._lam = np.inf

    def path_tolerance(self, lam: float) -> float:
        """A tolerance fine enough for choosing lambda."""
        by_lambda = _LAMBDA_TOLERANCE * lam * self.penalty.l1_ratio or np.inf
        return max(min(_PATH_TOLERANCE * self.spread, by_lambda), _MIN_TOLERANCE * self.spread)

    def solve(self, lam: float, tolerance: float, problems: int | None = None) -> bool:
        """Solve the first ``problems`` (by default all) at ``lam``, and say whether they converged."""
        active = np.arange(problems or self.loss.problems)
        if lam < self._lam < np.inf:  # The strong rule. The optimality check below catches what it misses.
            self._enlist(self._steepness(active) > (2 * lam - self._lam) * self.penalty.l1_ratio)
        self._lam = lam
        shape = self.penalty.shape(lam) if lam < np.inf else _ALL_AT_ZERO
        costs, violations = costs_and_violations(self.beta, self._gradients, self._penalized, shape)
        search = _Search(shape, tolerance, costs, violations, np.ones(self.loss.problems), _NO_PROBLEMS)
        for _ in range(_MAX_STEPS):
            active = active[search.violations[active] > tolerance]
            if not len(active):
                return True
            if not self._step(search, active):
                return False
        return False

    def _step(self, search: _Search, active: np.ndarray) -> bool:
        """One proximal Newton step of each active problem. False if coordinate descent ran out of sweeps."""
        self._enlist(self._steepness(active) > search.shape.l1)
        is_fresh = self._hessians is None
        if self._hessians is None:
            self._hessians = self.loss.hessians(self._working, self.beta, search.needs_own_hessian)
        trial, reached = self._propose(search, active, self._hessians)
        better, slow = self._accept(search, active, trial)
        if reached and slow.any() and not self.loss.is_quadratic:
            # First renew the shared Hessian, then use each problem's own and shorten its step.
            search.needs_own_hessian = active[~better] if is_fresh else _NO_PROBLEMS
            search.damping[search.needs_own_hessian] *= _DAMPING_GROWTH
            self._hessians = None
        moved = active[better]
        search.damping[moved] = np.maximum(search.damping[moved] / 2, 1.0)
        return reached

    def _propose(self, search: _Search, active: np.ndarray, hessians: np.ndarray) -> tuple[np.ndarray, bool]:
        """The minimum of each active problem's quadratic model, and whether all were reached."""
        trial = self.beta[active]
        penalized = self._penalized[self._working]
        sweeps = DESCENT_SWEEPS
        reached = True
        for i, m in enumerate(active):
            beta = trial[i, self._working]
            gradient = self._gradients[m, self._working]
            aim = self._model_tolerance(search.tolerance, search.violations[m])
            reached &= descend(hessians[m], search.damping[m], beta, gradient, penalized, search.shape, aim, sweeps)
            trial[i, self._working] = beta
        return trial, reached

    def _model_tolerance(self, tolerance: float, worst: float) -> float:
        """An exact model is solved to just inside the tolerance. A rough one is not worth solving finely."""
        return 0.9 * tolerance if self.loss.is_quadratic else max(0.5 * tolerance, 0.02 * worst)

    def _accept(self, search: _Search, active: np.ndarray, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take the trials that lower the objective. Returns which did, and which made slow progress or none."""
        values, gradients = self.loss.evaluate(trial, active)
        costs, violations = costs_and_violations(trial, gradients, self._penalized, search.shape)
        before = self.values[active] + search.costs[active]
        better = (values + costs <= before + _OBJECTIVE_ROUNDING * self.spread**2) | self.loss.is_quadratic
        slow = ~better | (violations > np.maximum(_SLOW_PROGRESS * search.violations[active], search.tolerance))
        moved = active[better]
        self.beta[moved] = trial[better]
        self.values[moved] = values[better]
        self._gradients[moved] = gradients[better]
        search.costs[moved] = costs[better]
        search.violations[moved] = violations[better]
        return better, slow

    def _steepness(self, problems: np.ndarray | slice) -> np.ndarray:
        """Each coordinate's largest gradient among these problems."""
        return np.abs(self._gradients[problems]).max(axis=0)

    def _enlist(self, wanted: np.ndarray, everyone: bool = False) -> None:
        """Add the steepest wanted coordinates, or ``everyone`` wanted, and a few runners-up so that growth is rare."""
        outside = self.loss.standardization.usable
        outside[self._working] = False
        wanted = wanted & outside
        if not wanted.any():
            return
        count = max(int(wanted.sum()), len(self._working) // 8)
        if not everyone:
            count = min(count, max(_MAX_EARLY_GROWTH, len(self._working)))
        steepness = self._steepness(slice(None))
        if everyone:  # A term in use is wanted even where its gradient is zero.
            priority = np.where(wanted, _PRIORITY_GAP + 1.0, 1 / _PRIORITY_GAP) * (steepness + 1)
        else:
            priority = np.where(wanted, 1.0, 1 / _PRIORITY_GAP) * steepness
        candidates = np.flatnonzero(outside)
        self._working = np.append(self._working, candidates[np.argsort(-priority[candidates])[:count]])
        if len(self._working) > _WHOLE_SET_SHARE * self.loss.size:
            self._working = np.arange(self.loss.size)
        self._hessians = None

    def degrees_of_freedom(self) -> float:
        """The terms that problem 0 uses, each counted by how little a ridge holds it back."""
        used = np.flatnonzero(self.beta[0, self._working])
        l2 = self.penalty.shape(self._lam).l2
        if l2 == 0 or self._hessians is None:
            return float(len(used))
        hessian = self._hessians[0][np.ix_(used, used)]
        ridged = hessian + np.diag(l2 * self._penalized[self._working[used]] + SINGULARITY_GUARD)
        return float(np.trace(np.linalg.solve(ridged, hessian)))
