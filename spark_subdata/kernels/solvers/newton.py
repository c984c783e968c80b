"""Maximum likelihood by safeguarded Newton steps. Each step needs only sums over rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..families.base import Family
from ..jit import kernel, plain
from ..linear.least_squares import Cholesky, LinearPredictor, restricted
from ..linear.moments import cross_products
from ..matrix.coded import Coded, Matrix

MAX_STEPS = 50
# Standard errors are taken one step before the end, so a step this small leaves them six digits.
_TOLERANCE = 5e-7
_LONGEST_MOVE = 3.0
_COLLAPSE = 300.0


class Sample(Protocol):
    x: Any
    y: np.ndarray
    weight: np.ndarray | None
    offset: np.ndarray | None


@kernel
def _predict(columns: np.ndarray, origin: np.ndarray, coef: np.ndarray) -> np.ndarray:
    eta = np.full(columns.shape[1], coef[0])
    for j in range(len(columns)):
        values, centre, slope = columns[j], origin[j], coef[j + 1]
        if slope != 0:
            for i in range(len(eta)):
                eta[i] += (values[i] - centre) * slope
    return eta


def predict(line: LinearPredictor, x: Matrix) -> np.ndarray:
    if isinstance(x, Coded):
        origin = np.zeros(x.width)
        origin[x.dense_at] = line.origin[x.dense_at]
        coef = line.about(origin).coef
        return predict(LinearPredictor(origin[x.dense_at], coef[np.append(0, x.dense_at + 1)]), x.dense) + x.coded_sum(
            coef[1:]
        )
    return _predict(plain(x.T), plain(line.origin), plain(line.coef))


def prior_weights(rows: Sample) -> np.ndarray:
    return np.ones(len(rows.y)) if rows.weight is None else rows.weight


def with_offset(eta: np.ndarray | float, rows: Sample) -> np.ndarray:
    return eta + (np.zeros(len(rows.y)) if rows.offset is None else rows.offset)


def weighted(values: np.ndarray, rows: Sample) -> np.ndarray:
    """Each row's value times its weight. A row of weight zero counts for nothing, even if undefined."""
    return values if rows.weight is None else np.where(rows.weight > 0, values, 0.0) * rows.weight


@dataclass
class LikelihoodSums:
    """What a Newton step needs, about the line's origin and with the intercept first."""

    deviance: float
    pearson: float
    gradient: np.ndarray
    expected: np.ndarray
    observed: np.ndarray | None  # None where it equals the expected information.
    score_products: np.ndarray | None  # The middle of the sandwich.

    @classmethod
    def of(cls, family: Family, line: LinearPredictor, rows: Sample, robust: bool) -> LikelihoodSums:
        size = len(line.coef)
        found = family.derivatives(rows.y, with_offset(predict(line, rows.x), rows))
        with np.errstate(all="ignore"):
            deviance = float(weighted(found.deviance, rows).sum())
        if not np.isfinite(deviance):
            return cls(np.inf, 0.0, np.zeros(size), np.zeros((size, size)), None, None)
        information = np.maximum(weighted(found.expected, rows), 1e-200)
        score = weighted(found.score, rows)
        # With the working residual as a last column, one product also gives the gradient.
        products = cross_products(rows.x, score / information, information, np.append(line.origin, 0.0))

        def products_with(weight: np.ndarray) -> np.ndarray:
            return cross_products(rows.x, None, weight, line.origin)

        return cls(
            deviance,
            float(products[-1, -1]),
            products[:-1, -1],
            products[:-1, :-1],
            None if family.is_canonical else products_with(weighted(found.observed, rows)),
            products_with(score**2) if robust else None,
        )

    def __add__(self, other: LikelihoodSums) -> LikelihoodSums:
        pairs = zip(vars(self).values(), vars(other).values())
        return LikelihoodSums(*(None if a is None or b is None else a + b for a, b in pairs))  # type: ignore[arg-type]

    @property
    def curvature(self) -> np.ndarray:
        return self.expected if self.observed is None else self.observed


@dataclass
class Start:
    """Where to begin, where to go if that proves worse than no slopes at all, and the scale of things."""

    line: LinearPredictor
    null_line: LinearPredictor
    kept: np.ndarray  # The columns that are not collinear, with the intercept first.
    information: np.ndarray  # Roughly, about the line's origin.
    indicators: np.ndarray
    reach: np.ndarray  # A typical change in each column, over the natural unit of the linear predictor.
    row_deviance: float  # What a typical row adds to the deviance, in size.


@dataclass
class Optimum:
    line: LinearPredictor
    kept: np.ndarray
    sums: LikelihoodSums
    deviance: float
    converged: bool
    diverging: np.ndarray  # The coefficients that are heading for infinity, or else still moving.
    separated: bool = False


def _newton_factor(sums: LikelihoodSums, kept: np.ndarray) -> Cholesky:
    factor = restricted(sums.curvature, kept)
    if sums.observed is not None and factor.rank < kept.sum():  # Not concave here: use Fisher scoring.
        return restricted(sums.expected, kept)
    return factor


def _variances(information: np.ndarray, kept: np.ndarray) -> np.ndarray:
    factor = restricted(information, kept)
    return np.where(factor.kept, np.diag(factor.inverse()), np.inf)[kept]


def _overshot(sums: LikelihoodSums, information: np.ndarray, kept: np.ndarray) -> bool:
    """Whether some term's rows have lost nearly all their weight at one stroke.

    A rare level can be thrown far out while the deviance as a whole still falls. No Newton step would
    bring it back, and it would pass for separation.
    """
    return bool((_variances(sums.expected, kept) > _COLLAPSE * _variances(information, kept)).any())


def _restrained(sums: LikelihoodSums, start: Start, step: np.ndarray) -> np.ndarray:
    """The step with any leap of an indicator cut short, so that the other terms need not wait for it."""
    leaping = start.indicators & (np.abs(step) * start.reach > _LONGEST_MOVE)
    if not leaping.any():
        return step
    ridge = leaping * np.abs(sums.gradient) * start.reach / _LONGEST_MOVE
    return restricted(sums.expected + np.diag(ridge), start.kept).solve(sums.gradient)


def maximize(
    evaluate: Callable[[LinearPredictor], LikelihoodSums], start: Start, null_deviance: Callable[[], float]
) -> Optimum | None:
    """None if no line with a possible mean is found. ``null_deviance`` is asked after one evaluation."""
    line, sums, kept = start.line, evaluate(start.line), start.kept
    if not sums.deviance < 1.001 * null_deviance() or _overshot(sums, start.information, kept):
        line, sums = start.null_line, evaluate(start.null_line)
    if not np.isfinite(sums.deviance):
        return None
    fraction, last_change = 1.0, np.inf
    for _ in range(MAX_STEPS):
        factor = _newton_factor(sums, kept)
        step = factor.solve(sums.gradient)
        gain, moves = float(step @ sums.gradient), np.abs(step) * start.reach
        lost = kept & ~factor.kept  # Their rows' weights have vanished.
        drift = np.sqrt(max(gain, 0) / sums.expected[0, 0]) * start.reach[0]
        change = max(moves.max(), drift)
        # Rounding keeps nearly collinear slopes moving after the predictor has stopped.
        if change < _TOLERANCE or drift < 1e-11:
            final = LinearPredictor(line.origin, line.coef + step)
            return Optimum(final, kept, sums, sums.deviance - gain, not lost.any(), lost, bool(lost.any()))
        # Under separation the steps stay large while what they gain dwindles.
        if gain < 1e-3 * start.row_deviance and change > max(0.1, last_change / 2):
            return Optimum(line, kept, sums, sums.deviance, False, lost | (moves > change / 10), True)
        trial = LinearPredictor(line.origin, line.coef + fraction * _restrained(sums, start, step))
        found = evaluate(trial)
        if found.deviance > sums.deviance + 1e-11 * abs(sums.deviance) or _overshot(found, sums.expected, kept):
            fraction, last_change = fraction / 3, np.inf
        else:
            last_change = change if fraction == 1 else np.inf
            line, sums, fraction = trial, found, min(1.0, 3 * fraction)
    return Optimum(line, kept, sums, sums.deviance, False, moves > change / 10)
