"""Minimise loss + penalty along decreasing lambdas, by proximal Newton steps on a working set."""

from __future__ import annotations

import numpy as np

from ..losses.rows import Loss
from .descent import Penalty, audit, descend

# Violations of the optimality conditions, relative to the spread of the response.
PATH_TOLERANCE = 1e-4
FINAL_TOLERANCE = 1e-10
_MAX_STEPS = 100
_MAX_SWEEPS = 5_000


class PathSolver:
    """Holds every problem's current fit, which is the warm start of the next lambda."""

    def __init__(self, loss: Loss, penalty: Penalty, penalized: np.ndarray, level: float = 0.0) -> None:
        self.loss, self.penalty, self.penalized = loss, penalty, penalized
        self.beta = np.zeros((loss.problems, loss.size))
        self.beta[:, 0] = level
        self.values, self.pulls = loss.evaluate(self.beta, np.arange(loss.problems))
        self.spread = float(np.sqrt(2 * max(self.values[0], 0))) or 1.0
        self._working = np.flatnonzero(~penalized)
        self._hessians: np.ndarray | None = None
        self._lam = np.inf
        self.solve(np.inf, 1e-7 * self.spread)
        self.null_value = float(self.values[0])
        # The smallest lambda that keeps every penalised term at zero. Ridge has none, so it borrows one.
        self.lam_max = float(np.abs(self.pulls[0, penalized]).max(initial=0.0)) / max(penalty.l1_ratio, 1e-3)

    def move_to(self, beta: np.ndarray) -> None:
        """Start problem 0 from here."""
        self.beta[0] = beta
        self.values[:1], self.pulls[:1] = self.loss.evaluate(self.beta[:1], np.arange(1))
        self._enlist(beta != 0, everyone=True)
        self._hessians, self._lam = None, np.inf

    def path_tolerance(self, lam: float) -> float:
        return max(min(PATH_TOLERANCE * self.spread, 0.05 * lam * self.penalty.l1_ratio or np.inf), 1e-9 * self.spread)

    def _enlist(self, wanted: np.ndarray, everyone: bool = False) -> None:
        """Add the wanted coordinates with the strongest pull, and a few runners-up so that growth is rare."""
        outside = self.loss.scaling.inverse > 0
        outside[self._working] = False
        if not (wanted := wanted & outside).any():
            return
        strength = np.where(wanted, 1e9 * everyone + 1.0, 1e-9) * (np.abs(self.pulls).max(axis=0) + everyone)
        count = max(int(wanted.sum()), len(self._working) // 8)
        count = count if everyone else min(count, max(32, len(self._working)))
        candidates = np.flatnonzero(outside)
        self._working = np.append(self._working, candidates[np.argsort(-strength[candidates])[:count]])
        if len(self._working) > 0.7 * self.loss.size:
            self._working = np.arange(self.loss.size)
        self._hessians = None

    def solve(self, lam: float, tolerance: float, problems: int | None = None) -> bool:
        """Solve the first ``problems`` (by default all) at ``lam``, and say whether they converged."""
        shape = self.penalty.shape(lam) if lam < np.inf else Penalty().shape(1e290)
        active = np.arange(problems or self.loss.problems)
        if lam < self._lam < np.inf:  # The strong rule. The optimality check below catches what it misses.
            self._enlist(np.abs(self.pulls[active]).max(axis=0) > (2 * lam - self._lam) * self.penalty.l1_ratio)
        self._lam = lam
        stiffness, own = np.ones(self.loss.problems), np.arange(0)
        costs, violations = audit(self.beta, self.pulls, self.penalized, shape)
        for _ in range(_MAX_STEPS):
            if not len(active := active[violations[active] > tolerance]):
                return True
            self._enlist(np.abs(self.pulls[active]).max(axis=0) > shape[0])
            if fresh := self._hessians is None:
                self._hessians = self.loss.hessians(self._working, self.beta, own)
            trial, reached = self._propose(active, shape, stiffness, violations, tolerance)
            values, pulls = self.loss.evaluate(trial, active)
            new_costs, new_violations = audit(trial, pulls, self.penalized, shape)
            before = self.values[active] + costs[active]
            better = (values + new_costs <= before + 1e-13 * self.spread**2) | self.loss.is_quadratic
            slow = ~better | (new_violations > np.maximum(0.3 * violations[active], tolerance))
            moved = active[better]
            self.beta[moved], self.values[moved], self.pulls[moved] = trial[better], values[better], pulls[better]
            costs[moved], violations[moved] = new_costs[better], new_violations[better]
            if not reached:
                return False
            if slow.any() and not self.loss.is_quadratic:
                # First renew the shared Hessian, then use each problem's own, then shorten the step.
                stiffness[active[~better]] *= 3.0 if fresh else 1.0
                own, self._hessians = active[~better] if fresh else np.arange(0), None
            stiffness[moved] = np.maximum(stiffness[moved] / 2, 1.0)
        return False

    def _propose(
        self, active: np.ndarray, shape: tuple, stiffness: np.ndarray, violations: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, bool]:
        assert self._hessians is not None
        working, trial, reached = self._working, self.beta[active], True
        penalized = self.penalized[working]
        for i, m in enumerate(active):
            beta, pull = trial[i, working], self.pulls[m, working]
            # A rough model is not worth solving finely.
            aim = 0.9 * tolerance if self.loss.is_quadratic else max(0.5 * tolerance, 0.02 * violations[m])
            reached &= descend(self._hessians[m], stiffness[m], beta, pull, penalized, shape, aim, _MAX_SWEEPS)
            trial[i, working] = beta
        return trial, reached

    def degrees_of_freedom(self) -> float:
        """Of problem 0: the terms in use, each counted by how little a ridge holds it back."""
        used, l2 = np.flatnonzero(self.beta[0, self._working]), self.penalty.shape(self._lam)[1]
        if l2 == 0 or self._hessians is None:
            return float(len(used))
        hessian = self._hessians[0][np.ix_(used, used)]
        ridged = hessian + np.diag(l2 * self.penalized[self._working[used]] + 1e-12)
        return float(np.trace(np.linalg.solve(ridged, hessian)))
