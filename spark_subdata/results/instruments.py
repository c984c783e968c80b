"""The tests of a fit's instruments: the first stages, Anderson and Rubin's interval, and over-identification."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, special

from ..doubts import Doubt, InstrumentWarning
from ..errors import SubdataError, listing
from .inference import DEFAULT_LEVEL, WaldTest

# Instruments are weak below an F of the first number, plus the second for each of them. That follows Stock and Yogo's
# (2005) table for a 5% test that rejects in at most 10% of runs.
_WEAK_F = (14.0, 2.4)
# A direction with less than this share of the largest variance has none, give or take rounding.
_SINGULAR = 1e-12
# From this F, the residuals of a first stage are rounding.
_EXACT_F = 1e13
# An instrument is doubted if it rests on fewer rows or clusters than the first number, and on one under the second.
_FEW_UNITS = (11.0, 1.5)
# With fewer degrees of freedom, no statistic is large enough to reject.
_LEAST_DF = 0.1


def _whitened(values: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The values in units of their standard errors, or NaN if the covariance cannot carry so many."""
    variances, axes = np.linalg.eigh(cov)
    if not variances[0] > _SINGULAR * variances[-1]:
        return np.full(values.shape, np.nan)
    return (axes / np.sqrt(variances)).T @ values


def _left_over(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The weights on ``(values, others)`` that give what least squares on the others leaves of the values."""
    sizes = np.linalg.norm(others, axis=0)
    return np.append(1.0, -np.linalg.lstsq(others / sizes, values, rcond=None)[0] / sizes)


@dataclass
class Instruments:
    """The regressions on the instruments, which are orthonormal here, and free of the exogenous terms."""

    endogenous: list[str]
    names: list[str]
    slopes: np.ndarray  # A line for the fit's residual, and one for each endogenous term.
    cov: np.ndarray  # Of all those slopes, line by line.
    structural_cov: np.ndarray  # Of the first line, if the instruments explain nothing of the residual.
    # Under a sandwich, the sums of products of each row's or cluster's shares of the instruments' squares.
    overlaps: np.ndarray
    estimate: float  # Of the first endogenous term.
    df: float
    is_clustered: bool
    is_robust: bool

    @property
    @np.errstate(divide="ignore")
    def _units(self) -> np.ndarray:
        """The effective number of rows or clusters that each instrument rests on."""
        return 1 / np.diag(self.overlaps)

    def _unbiased(self) -> Instruments:
        """A fit on n units leaves their residuals (n - 1) / n of their variance, which this gives back."""
        allowed_for = self.df / (self.df + 1)
        left = np.clip((1 - np.diag(self.overlaps)) / allowed_for, _SINGULAR, 1.0)
        scales = np.tile(left**-0.5, len(self.slopes))
        return replace(self, cov=self.cov * np.outer(scales, scales))

    def _combined(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A combination of the lines of ``slopes``, and its covariance."""
        blocks = self.cov.reshape(2 * self.slopes.shape)
        return weights @ self.slopes, np.einsum("a,aibj,b->ij", weights, blocks, weights)

    def _chi_squared(self, weights: np.ndarray) -> float:
        slopes, cov = self._combined(weights)
        if slopes @ slopes > _EXACT_F * np.abs(np.trace(cov)):
            return math.inf
        return float(np.sum(_whitened(slopes, cov) ** 2))

    def _apart_from_the_others(self, line: int) -> np.ndarray:
        """The combination that is this endogenous term, less what the instruments explain of it through the others."""
        others = [each for each in range(1, len(self.slopes)) if each != line]
        weights = np.zeros(len(self.slopes))
        weights[[line, *others]] = _left_over(self.slopes[line], self.slopes[others].T)
        return weights

    @property
    def _spare(self) -> int:
        """How many instruments there are beyond one for each endogenous term."""
        return len(self.names) - len(self.endogenous)

    def first_stage(self) -> pd.DataFrame:
        count, lines = len(self.names), range(1, len(self.slopes))
        statistic = np.array([self._chi_squared(weights) for weights in np.eye(len(self.slopes))[1:]]) / count
        conditional = np.array([self._chi_squared(self._apart_from_the_others(line)) for line in lines])
        if self._units.min() < _FEW_UNITS[1]:  # Its residuals cancel, which leaves no variance to divide by.
            statistic, conditional = np.full((2, len(lines)), np.nan)
        columns = {
            "F": statistic,
            "df": count,
            "denominator_df": self.df,
            "p_value": special.fdtrc(count, self.df, statistic),
            "conditional_F": conditional / (1 + self._spare),
        }
        return pd.DataFrame(columns, pd.Index(self.endogenous, name="term"))

    def overidentification(self) -> WaldTest | None:
        if not self._spare:
            return None
        whitened = _whitened(self.slopes.T, self.structural_cov)
        statistic = math.nan
        if np.isfinite(whitened).all() and self._units.min() >= _FEW_UNITS[1]:
            statistic = float(np.sum((whitened @ _left_over(whitened[:, 0], whitened[:, 1:])) ** 2))
        return WaldTest(statistic, float(special.chdtrc(self._spare, statistic)), self._spare, "chi2")

    def anderson_rubin(self, level: float) -> list[tuple[float, float]]:
        """The values at which the instruments explain nothing of the response less the term's part, as intervals."""
        if len(self.endogenous) > 1:
            raise SubdataError("The Anderson-Rubin interval is for one endogenous term. Judge several by first_stage.")
        if not np.isfinite(self._chi_squared(np.array([1.0, 0.0]))):
            return [(math.nan, math.nan)]
        critical = self._critical_value(level)
        return [(-math.inf, math.inf)] if math.isinf(critical) else self._unbiased()._accepted(critical)

    def _critical_value(self, level: float) -> float:
        count = len(self.names)
        if not self.is_robust:
            return count * special.fdtri(count, self.df, level)
        # A sandwich from few units is itself noisy. Hotelling's distribution allows for that, at their number.
        units = count * (count + 1) / (self.overlaps.sum() + np.trace(self.overlaps))
        of_sandwich = min(self.df, units - 1)
        df = of_sandwich - count + 1
        if df < _LEAST_DF or self._units.min() < _FEW_UNITS[1]:
            return math.inf
        return count * special.fdtri(count, df, level) * of_sandwich / df

    def _accepted(self, critical: float) -> list[tuple[float, float]]:
        count = len(self.names)
        unit = math.sqrt(np.trace(self.cov[:count, :count])) / float(np.linalg.norm(self.slopes[1]))

        def is_inside(low: float, high: float) -> bool:
            middle = math.tan((math.atan(low) + math.atan(high)) / 2)
            return self._chi_squared(np.array([1.0, -unit * middle])) <= critical

        pieces: list[tuple[float, float]] = []
        for low, high in itertools.pairwise([-math.inf, *self._crossings(critical, unit), math.inf]):
            if is_inside(low, high):
                pieces.append((pieces.pop()[0] if pieces and pieces[-1][1] == low else low, high))
        return [(self.estimate + unit * low, self.estimate + unit * high) for low, high in pieces]

    def _crossings(self, critical: float, unit: float) -> list[float]:
        """The distances from the estimate, in this unit, at which the test may change its verdict.

        There ``critical * cov - slopes slopes'`` is singular. It is quadratic in the distance, so they are eigenvalues.
        """
        count = len(self.names)
        scales = np.repeat([1.0, -unit], count) / math.sqrt(np.trace(self.cov[:count, :count]))
        form = (critical * self.cov - np.outer(self.slopes, self.slopes)) * np.outer(scales, scales)
        (constant, across), (_, square) = (np.hsplit(half, 2) for half in np.vsplit(form, 2))
        zeros, identity = np.zeros((count, count)), np.eye(count)
        roots = linalg.eigvals(
            np.block([[zeros, identity], [-constant, -across - across.T]]), linalg.block_diag(identity, square)
        )
        return np.unique(roots.real[np.isfinite(roots) & (roots.imag == 0)]).tolist()

    @np.errstate(all="ignore")
    def _strengths(self) -> np.ndarray:
        """The lesser of each conditional F and its effective form (Montiel Olea and Pflueger, 2013)."""
        apart = [self._combined(self._apart_from_the_others(line)) for line in range(1, len(self.slopes))]
        effective = np.array([slopes @ slopes / np.abs(np.trace(cov)) for slopes, cov in apart])
        return np.fmin(self.first_stage()["conditional_F"].to_numpy(), effective * len(self.names) / (1 + self._spare))

    def doubts(self) -> list[Doubt]:
        doubts = []
        has_tests = self.first_stage()["F"].notna().all()
        if rare := [name for name, units in zip(self.names, self._units) if units < _FEW_UNITS[0]]:
            text = (
                f"The instruments {listing(rare)} rest on few {'clusters' if self.is_clustered else 'rows'}: as few as "
                f"{self._units.min():.1f} in effect. The first stage's F may be far too large, and the intervals may "
                "miss. Find instruments that vary more widely."
            )
            doubts.append(Doubt(InstrumentWarning, text))
        elif not has_tests:
            doubts.append(
                Doubt(
                    InstrumentWarning,
                    f"The covariance cannot carry a joint test of the {len(self.names):,} instruments, so their tests "
                    "are NaN. Use fewer instruments, or bring more clusters.",
                )
            )
        needed, strengths = _WEAK_F[0] + _WEAK_F[1] * (1 + self._spare), self._unbiased()._strengths()
        if weak := [name for name, strength in zip(self.endogenous, strengths) if strength < needed]:
            remedy = "Use fewer endogenous terms, or find"
            if len(self.endogenous) == 1:
                remedy = "Rely on fit.anderson_rubin(), or find" if has_tests else "Find"
            doubts.append(
                Doubt(
                    InstrumentWarning,
                    f"The instruments are weak for {listing(weak)}: the first stage's F is in effect "
                    f"{strengths.min():.3g}, and {needed:.3g} is needed. The estimates lean towards least squares, and "
                    f"their intervals may miss. {remedy} stronger instruments.",
                )
            )
        return doubts

    def facts(self) -> dict[str, str]:
        """What a summary says of them."""
        first_stage = ", ".join(f"{name} {value:.4g}" for name, value in self.first_stage()["F"].items())
        facts = {"Instruments": listing(self.names), "First-stage F": first_stage}
        if len(self.endogenous) == 1:
            pieces = " and ".join(f"[{low:.6g}, {high:.6g}]" for low, high in self.anderson_rubin(DEFAULT_LEVEL))
            facts["Anderson-Rubin 95%"] = pieces or "empty, so the instruments contradict each other"
        if test := self.overidentification():
            name = "Hansen's J" if self.is_robust else "Sargan's test"
            facts["Over-identification"] = f"{name} {test.statistic:.4g} on {test.df} df, p = {test.p_value:.3g}"
        return facts
