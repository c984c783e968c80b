"""The checks on a sample of a fit's residuals: that their variance is the model's, and that they are independent."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design.columns.keys import Key
from ..design.encoding.rows import Rows
from ..design.encoding.terms import INTERCEPT, Design
from ..doubts import ClusterWarning, Doubt, ValidityWarning, VarianceWarning
from ..kernels.families.base import Family
from ..kernels.families.positive import Poisson
from ..kernels.likelihood.observations import MIN_INFORMATION
from ..kernels.likelihood.unit_ratios import UNIT_SUMS, add_unit_sums, unit_ratios
from ..kernels.likelihood.variance_ratios import MAX_LEVERAGE, VarianceRatios, evidence, ratio_sums, variance_ratios
from ..kernels.matrix.base import Matrix
from ..results.estimates import Estimates
from .newton import Numbers

# Of each check, shared among the terms.
AUDIT_LEVEL = 0.02
# Ratios of variances that matter. At the first, a 95% interval covers 92.6%.
_TOO_NARROW = 1.2
_TOO_WIDE = 0.5
# An audit does not vouch for a larger ratio, even if that is not significant.
_SUSPECT = 4.0
# Residuals below this share of the response are rounding.
_ROUNDING = 1e-13
# An effect with so many levels may be a panel's units. So may a categorical, if it has no more rows to a level.
MIN_UNITS = 8
_MAX_UNIT_ROWS = 500

_USUAL_REMEDY = "Pass cluster= if rows share a unit, such as a user, and else cov='hc1'."
_COUNT_REMEDY = "In sd.glm, family='quasipoisson' or 'negative_binomial' models the extra variance."
FRACTIONAL_TRIALS = "The weights are fractional, so with a 0/1 response they cannot be numbers of trials"


@dataclass(frozen=True)
class Audit:
    """Why the standard errors cannot be trusted, or why that cannot be judged. With neither, they passed."""

    finding: str | None = None
    abstention: str | None = None
    remedy: str = _USUAL_REMEDY
    category: type[ValidityWarning] = VarianceWarning

    @property
    def doubts(self) -> list[Doubt]:
        text = f"{self.finding}, so these standard errors mislead. {self.remedy}"
        return [Doubt(self.category, text)] if self.finding else []

    @property
    def notes(self) -> list[str]:
        return [f"The residuals could not be audited, because {self.abstention}."] if self.abstention else []


EXACT_FIT = Audit(abstention="the fit is exact, so there are no residuals to judge")
NO_SAMPLE = Audit(abstention="no row with weight was sampled")


class Residuals(NamedTuple):
    """Each row's residual and weights, for one of the observations that the row stands for."""

    pearson: np.ndarray  # At unit scale.
    variance: np.ndarray  # Of the score under the model, up to a factor.
    information: np.ndarray  # In the units of the inverse of the estimates' covariance.
    frequency: np.ndarray
    is_whole: bool = True  # A sample takes or leaves all of a row's copies together, so they count as one.
    of_effects: np.ndarray | float = 0.0  # The leverage that absorbed effects add.


class Units(NamedTuple):
    """An effect or a categorical within whose levels the residuals may be correlated."""

    key: Key
    codes: np.ndarray  # Each sampled row's level, or -1.
    share: float = 1.0  # Of a sampled level's rows, those that are in the sample.


class Auditor:
    """Some rows of a fit, whose ``estimates`` have the model's covariance. ``names`` are the slopes'."""

    def __init__(self, family: Family, estimates: Estimates, x: Matrix, residuals: Residuals, names: list[str]) -> None:
        self._family = family
        self._estimates = estimates
        self._residuals = residuals
        self._names = [INTERCEPT, *names]
        self._places = np.flatnonzero(estimates.has_error)
        self._x = x

    @cached_property
    def _loadings_and_leverages(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's say in each plain coefficient, in standard errors for each unit of its Pearson residual."""
        estimates, residuals, x = self._estimates, self._residuals, self._x
        centred = np.empty((len(x), x.width + 1), order="F")
        centred[:, 0] = 1.0
        np.subtract(x.to_array(), estimates.origin, out=centred[:, 1:])
        if len(estimates.covered) <= x.width:
            centred = centred[:, estimates.covered]
        loadings = centred @ estimates.cov
        leverage = residuals.information * np.einsum("ij,ij->i", loadings, centred) + residuals.of_effects
        if estimates.basis is not None or len(self._places) < len(estimates.covered):
            loadings = loadings @ estimates.gradients(self._places).T
        elif self._places[0] == 0:
            loadings[:, 0] = loadings @ estimates.gradients(self._places[:1])[0]
        loadings *= np.sqrt(residuals.variance / residuals.variance.mean())[:, None]
        loadings /= np.maximum(np.linalg.norm(loadings, axis=0), np.finfo(float).tiny)
        return loadings, leverage

    @property
    def _abstention(self) -> Audit | None:
        if not len(self._places):
            return Audit(abstention="no term has a standard error")
        if not self._residuals.pearson[self._loadings_and_leverages[1] <= MAX_LEVERAGE].any():
            return Audit(abstention="every row has too much leverage for its residual to be evidence")
        return None

    def of_variance(self) -> Audit:
        """Compare each estimate's variance under the model with the sandwich's."""
        if abstention := self._abstention:
            return abstention
        family, residuals = self._family, self._residuals
        loadings, leverage = self._loadings_and_leverages
        overall = residuals.frequency @ residuals.pearson**2 / (residuals.frequency @ np.maximum(1 - leverage, 0.0))
        squares = residuals.pearson**2 / (overall if family.has_free_scale else 1.0)
        lines = evidence(squares, leverage, residuals.frequency if residuals.is_whole else 1.0)
        sums = ratio_sums(loadings * loadings * residuals.frequency[:, None], lines)
        found = variance_ratios(sums, family.has_identical_errors)
        worst = Worst.among(found, len(self._places))
        if worst.place < 0:
            largest = np.argmax(np.nan_to_num(found.ratio))
            if not found.ratio[largest] > _SUSPECT:
                return Audit()
            return Audit(
                abstention=f"few rows decide {self._names[self._places[largest]]!r}. Its sandwich standard error is "
                f"{math.sqrt(found.ratio[largest]):.2g} times the model's, which may be chance"
            )
        return variance_audit(
            self._names[self._places[worst.place]], worst.ratio, family, is_overdispersed(family, overall)
        )

    def of_independence(self, all_units: Sequence[Units], is_judged: np.ndarray) -> Audit | None:
        """Compare the flagged coefficients' variances with those clustered by each of these. None if there are none."""
        judged = np.flatnonzero(is_judged[self._places])
        if not (all_units and len(judged)):
            return None
        if abstention := self._abstention:
            return abstention
        residuals = self._residuals
        loadings, leverage = self._loadings_and_leverages
        pearson = residuals.pearson / np.abs(residuals.pearson).max()
        copies = residuals.frequency
        if not residuals.is_whole:
            pearson, copies = pearson * np.sqrt(copies), np.ones(len(copies))
        leverage = np.minimum(leverage, MAX_LEVERAGE)
        found = []
        for units in all_units:
            sums = np.zeros((units.codes.max() + 1, UNIT_SUMS, len(judged)))
            add_unit_sums(sums, units.codes, loadings[:, judged], pearson, leverage, copies)
            found.append(Worst.among(unit_ratios(sums, units.share), len(judged) * len(all_units)))
        units, worst = max(zip(all_units, found), key=lambda pair: (pair[1].place >= 0) * pair[1].ratio)
        if worst.place < 0:
            return Audit()
        return correlation_audit(units.key, self._names[self._places[judged[worst.place]]], worst.ratio)


class Worst(NamedTuple):
    """The estimate whose variance differs most, among those where it surely does, for one fit or for a batch."""

    place: Numbers  # -1 if there is none.
    ratio: Numbers
    p_value: Numbers  # The least, times the number of tests.

    @classmethod
    def among(cls, found: VarianceRatios, tests: Numbers) -> Worst:
        tests = np.asarray(tests)[..., None]
        p_narrow = np.where(found.ratio > _TOO_NARROW, found.p_above * tests, np.inf)
        p_wide = np.where(found.ratio < _TOO_WIDE, found.p_below * tests, np.inf)
        p_values = np.where(p_narrow.min(axis=-1, keepdims=True) < AUDIT_LEVEL, p_narrow, p_wide)
        ratios = np.where(p_values < AUDIT_LEVEL, np.maximum(found.ratio, _ROUNDING), 1.0)
        place = np.argmax(np.abs(np.log(ratios)), axis=-1)
        ratio = np.take_along_axis(ratios, place[..., None], axis=-1)[..., 0]
        least = p_values.min(axis=-1)
        return cls(np.where(least < AUDIT_LEVEL, place, -1)[()], ratio[()], least)


def is_overdispersed(family: Family, dispersion: Numbers) -> Numbers:
    return (dispersion > _TOO_NARROW) & (not family.has_free_scale)


def variance_audit(term: str, ratio: float, family: Family, overdispersed: bool) -> Audit:
    cause = "The response is overdispersed" if overdispersed else "The variance is not as the model has it"
    finding = f"{cause}: the sandwich's standard error for {term!r} is about {math.sqrt(ratio):.2g} times the model's"
    if overdispersed and isinstance(family, Poisson):
        return Audit(finding, remedy=f"{_USUAL_REMEDY} {_COUNT_REMEDY}")
    return Audit(finding)


def correlation_audit(key: Key, term: str, ratio: float) -> Audit:
    finding = (
        f"The residuals are correlated within {':'.join(key)!r}: clustered by it, the standard error for {term!r} is "
        f"about {math.sqrt(ratio):.2g} times as large"
    )
    return Audit(finding, remedy=clustering_remedy(key), category=ClusterWarning)


def clustering_remedy(key: Key) -> str:
    return f"Pass cluster={key[0]!r}." if len(key) == 1 else "Join those columns into one, and pass it as cluster=."


def looks_like_units(levels: Numbers, rows: Numbers) -> Numbers:
    return levels >= np.maximum(MIN_UNITS, rows / _MAX_UNIT_ROWS)


def unit_factors(design: Design, rows: float) -> list[tuple[Key, slice]]:
    """The categoricals that look like a panel's units or periods, each with its columns."""
    return [
        ((part.column,), span)
        for (part, *others), span in design.spans
        if not others and part.levels and looks_like_units(len(part.levels), rows)
    ]


def beside_units(design: Design, factors: list[tuple[Key, slice]]) -> np.ndarray:
    """Flag the coefficients that a fit would still report if it absorbed these categoricals."""
    flags = np.ones(design.width, bool)
    for _, span in factors:
        flags[span] = False
    return np.append(not factors, flags)


def level_numbers(indicators: np.ndarray) -> np.ndarray:
    """Each row's level, from a categorical's columns. The reference has 0."""
    return (indicators @ np.arange(1, indicators.shape[1] + 1)).astype(np.int32)


def _auditor(
    family: Family, estimates: Estimates, scale: float, rows: Rows, is_whole: bool, names: list[str]
) -> Auditor | None:
    """None if the fit is exact."""
    frequency = rows.frequencies
    weight = rows.prior_weights / frequency
    eta = rows.eta(estimates.predictor)
    if not (scale > 0 and np.abs(rows.y - family.mean(eta)).max() > _ROUNDING * np.abs(rows.y).max()):
        return None
    found = family.derivatives(rows.y, eta)
    information = np.maximum(weight * found.expected, MIN_INFORMATION)
    residuals = Residuals(
        weight * found.score / np.sqrt(information), information, information / scale, frequency, is_whole
    )
    return Auditor(family, estimates, rows.x, residuals, names)


def _with_weight(sample: Rows) -> Rows:
    return sample.take(np.flatnonzero(sample.prior_weights > 0))


def audit_fit(
    family: Family,
    estimates: Estimates,
    scale: float,
    sample: Rows | None,
    all_rows: int,
    names: list[str],
    takes_frequencies: bool = False,
) -> Audit:
    """Check a likelihood fit's variance against a uniform sample of the table's ``all_rows``."""
    if sample is None or not sample.has_weight:
        return NO_SAMPLE
    rows = _with_weight(sample)
    weight = rows.prior_weights / rows.frequencies
    if family.cannot_be_trials(rows.y, weight):
        return Audit(FRACTIONAL_TRIALS)
    auditor = _auditor(family, estimates, scale, rows, len(sample) >= all_rows, names)
    audit = auditor.of_variance() if auditor else EXACT_FIT
    if takes_frequencies and (weight != 1).any() and (weight % 1 == 0).all():
        advice = "If a weight counts identical rows, pass it as freq_weights= instead."
        return replace(audit, remedy=f"{audit.remedy} {advice}")
    return audit


def audit_units(
    family: Family,
    estimates: Estimates,
    scale: float,
    sample: Rows | None,
    all_rows: int,
    design: Design,
    observations: int,
) -> Audit | None:
    """Check that a likelihood fit's residuals are independent within its ``unit_factors``. None if it has none."""
    factors = unit_factors(design, observations)
    if not factors or sample is None or not sample.has_weight:
        return NO_SAMPLE if factors else None
    rows = _with_weight(sample)
    auditor = _auditor(family, estimates, scale, rows, len(sample) >= all_rows, design.names)
    share = min(len(sample) / all_rows, 1.0)
    columns = np.arange(design.width)
    units = [Units(key, level_numbers(rows.x.take_columns(columns[span]).to_array()), share) for key, span in factors]
    return auditor.of_independence(units, beside_units(design, factors)) if auditor else EXACT_FIT
