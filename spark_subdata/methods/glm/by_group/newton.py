"""Newton's steps for a batch of groups side by side, by the shared policy. Each group stops on its own."""

import enum
import functools

import numpy as np

from ....design.encoding.terms import Design
from ....estimation.newton import (
    NEWTON_STEPS,
    STEP_SHRINKAGE,
    TOLERANCE,
    has_risen,
    moving_coefficients,
    shows_separation,
)
from ....kernels.families.base import Family
from ....kernels.jit import contiguous
from ....kernels.keys.by_code import reciprocal
from ....kernels.likelihood.many_fits import inverses
from .groups import Groups, Measures, sizes

# A longer step may throw a rare term far out while the deviance still falls. It may always double the coefficients.
_MAX_SIZE = 5.0
# A term of so many levels is mostly zeros, which its mean would fill in.
_MIN_SPARSE_COLUMNS = 8
_SHARE_ROUNDING = 1e-12


class Status(enum.IntEnum):
    """The outcome of a group's fit. Where several apply, the last counts."""

    OK = 0
    COLLINEAR = 1
    NOT_CONVERGED = 2
    SEPARATED = 3
    TOO_FEW_ROWS = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("gjk,gk->gj", matrices, vectors)


class GroupFits:
    """Every array has a first axis for the groups. Coefficients are about ``origin``, with the intercept first."""

    @np.errstate(all="ignore")
    def __init__(self, groups: Groups, family: Family, design: Design, needs_residuals: bool) -> None:
        intercept = design.intercept
        self._groups = groups
        self.family = family
        everyone = np.ones(groups.count, bool)
        self.rows, self.observations, weight, offsets, sums = groups.sum(
            functools.partial(sizes, groups.count), everyone
        )
        means = sums * reciprocal(weight)[:, None]
        self.weight, self.mean_response = weight, means[:, -1]
        self.origin = means[:, :-1] * intercept
        for term, span in design.spans:
            if span.stop - span.start >= _MIN_SPARSE_COLUMNS and any(part.levels for part in term):
                self.origin[:, span] = 0.0
        self.measures = Measures(family, self.origin)
        nudges = 0.5 / (self.observations + 1)
        mean_responses = np.array(list(map(family.interior_mean, means[:, -1].tolist(), nudges.tolist())))
        at_mean = np.nan_to_num(family.eta(mean_responses), posinf=0.0)
        self.coef = np.zeros((groups.count, means.shape[1]))
        self.coef[:, 0] = (at_mean - offsets * reciprocal(weight)) * intercept

        start = functools.partial(self.measures.at_start, mean_responses, self.coef[:, 0])
        self.expected, fourth_powers = groups.sum(start, everyone)
        allowed = _allowed(means[:, :-1], design)
        if (order := design.priority) is not None:
            in_order = contiguous(self.expected[:, order[:, None], order])
            allowed[:, order] = inverses(in_order, contiguous(allowed[:, order]))[1]
        inverse, self.kept = inverses(self.expected, allowed)
        self.response_squares = self.expected[:, -1, -1].copy()  # About the start, and in the predictor's unit.
        self._step = times(inverse, self.expected[:, :-1, -1])
        self.observed = self.expected if family.is_canonical else self.expected.copy()
        squares = np.einsum("gjj->gj", self.expected)[:, 1:-1]
        unit = np.where(family.link.has_units & (at_mean != 0), np.abs(at_mean), 1.0)
        self._scales = np.column_stack([everyone, np.sqrt(fourth_powers * reciprocal(squares))]) / unit[:, None]
        residual_squares = self.expected[:, -1, -1] - np.einsum("gj,gj->g", self._step, self.expected[:, :-1, -1])
        self._row_deviance = (residual_squares if family.has_free_scale else weight) * reciprocal(self.observations)

        is_whole = (self.kept | design.named_references)[:, int(not intercept) :].all(axis=1)
        self.status = np.where(is_whole, Status.OK, Status.COLLINEAR)
        self.status[(self.residual_df < needs_residuals) | (self.observations == 0)] = Status.TOO_FEW_ROWS
        self.deviance = np.full(groups.count, np.inf)
        self.diverging = np.zeros(self.coef.shape, bool)
        self._iterate(self.status != Status.TOO_FEW_ROWS)

    @property
    def residual_df(self) -> np.ndarray:
        return self.observations - self.kept.sum(axis=1)

    def _iterate(self, active: np.ndarray) -> None:
        previous_size = np.full(len(active), np.inf)
        for _ in range(NEWTON_STEPS):
            if not active.any():
                return
            trial = self.coef + self._step
            deviance, expected, *observed = self._groups.sum(functools.partial(self.measures.at, trial), active)
            is_better = ~has_risen(deviance, self.deviance)
            self._step[active & ~is_better] /= STEP_SHRINKAGE
            previous_size[~is_better] = np.inf
            moved = np.flatnonzero(active & is_better)
            self.coef[moved] = trial[moved]
            self.deviance[moved] = deviance[moved]
            self.expected[moved] = expected[moved]
            if observed:
                self.observed[moved] = observed[0][moved]
            size, is_done = self._next_steps(moved, previous_size[moved])
            previous_size[moved] = size
            active[moved[is_done]] = False
        self.status[active] = Status.NOT_CONVERGED

    def _next_steps(self, moved: np.ndarray, previous_size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find these groups' next steps. Returns the steps' sizes, and which groups have ended."""
        allowed, scales = self.kept[moved], self._scales[moved]
        inverse, kept = inverses(self.observed[moved], allowed)
        not_concave = np.flatnonzero((kept != allowed).any(axis=1))  # There it is Fisher scoring.
        inverse[not_concave], kept[not_concave] = inverses(self.expected[moved[not_concave]], allowed[not_concave])
        gradient = self.expected[moved, :-1, -1]
        step = times(inverse, gradient)
        size = np.abs(step * scales).max(axis=1)

        weightless = allowed & ~kept
        gain = np.einsum("gj,gj->g", step, gradient)
        is_final = (size < TOLERANCE) | self.family.is_linear
        diverges = ~is_final & shows_separation(size, previous_size, gain, self._row_deviance[moved])
        is_separated = weightless.any(axis=1) | diverges
        self.status[moved[is_separated]] = Status.SEPARATED
        is_moving = moving_coefficients(step, scales, self.origin[moved], size)
        self.diverging[moved] = weightless | (is_moving & (is_separated & ~is_final)[:, None])
        self.coef[moved[is_final]] += step[is_final]
        limit = np.maximum(_MAX_SIZE, np.abs(self.coef[moved] * scales).max(axis=1))
        self._step[moved] = step * (limit / np.maximum(size, limit))[:, None]
        return size, is_final | is_separated


def _allowed(means: np.ndarray, design: Design) -> np.ndarray:
    """A group that lacks a factor's reference level takes its own first level for that, as a fit of it alone would."""
    allowed = np.ones((len(means), means.shape[1] + 1), bool)
    allowed[:, 0] = design.intercept
    for (factor, *others), span in design.spans:
        if others or factor.omitted is None or not factor.names:
            continue
        shares = means[:, span]
        lacking = np.flatnonzero(shares.sum(axis=1) > 1 - _SHARE_ROUNDING)
        allowed[lacking, 1:] &= design.places_in(factor) != np.argmax(shares[lacking] > 0, axis=1)[:, None]
    return allowed
