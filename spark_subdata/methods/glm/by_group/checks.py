"""The checks of ``sd.glm`` for a batch of groups with independent rows, side by side."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....design.columns.keys import Key
from ....doubts import ConvergenceWarning, Doubt, MissingResultWarning, validity_bits
from ....engine.keyed.rows import KeyedRows
from ....estimation.audit import (
    FRACTIONAL_TRIALS,
    Audit,
    Worst,
    beside_units,
    correlation_audit,
    is_overdispersed,
    level_numbers,
    looks_like_units,
    unit_factors,
    variance_audit,
)
from ....estimation.checks import (
    MAX_SKEWNESS,
    bias_doubts,
    bias_of_dummies,
    collinear_doubts,
    convergence_doubts,
    flagged,
    skew_doubts,
    withheld_doubts,
)
from ....estimation.newton import Numbers
from ....estimation.skew import ColumnTotals, arm_skewness, can_be_skewed
from ....kernels.families.binomial import Binomial
from ....kernels.keys.by_code import add_by_code
from ....kernels.likelihood import many_fits
from ....kernels.likelihood.unit_ratios import UNIT_SUMS, add_unit_sums, unit_ratios
from ....kernels.likelihood.variance_ratios import MAX_LEVERAGE, WEIGHT_POWERS, variance_ratios
from .errors import FittedGroups, GroupErrors
from .groups import Measures
from .newton import Status

TOO_FEW_ROWS = Doubt(MissingResultWarning, "The group has too few rows for its terms.")
# Rows are audited in pieces that stay in the cache.
_PIECE_ROWS = 1 << 14


class _Doubts:
    """Each group's doubts as one text. Groups that have the same trouble share the work of wording it."""

    def __init__(self, count: int) -> None:
        self.texts = np.full(count, "", object)
        self.chances = np.ones(count)
        self.classes = np.zeros(count, np.int64)

    def add(
        self, flags: Numbers, facts: np.ndarray, words: Callable[[int], list[Doubt]], chances: Numbers = 0.0
    ) -> None:
        """``words(group)`` gives the doubts of a flagged group, which depend only on its row of ``facts``."""
        groups = np.flatnonzero(flags)
        if not len(groups):
            return
        _, first, kinds = np.unique(facts[groups], axis=0, return_index=True, return_inverse=True)
        by_kind = [words(group) for group in groups[first]]
        texts = np.array([" ".join(doubts) for doubts in by_kind], object)[kinds.ravel()]
        self.texts[groups] += np.where((self.texts[groups] != "") & (texts != ""), " ", "").astype(object) + texts
        classes = np.zeros_like(self.classes)
        classes[groups] = np.array(list(map(validity_bits, by_kind)))[kinds.ravel()]
        self.classes |= classes
        self.chances = np.where(classes > 0, np.minimum(self.chances, chances), self.chances)


@np.errstate(all="ignore")
def independent_errors(fitted: FittedGroups) -> GroupErrors:
    fits, design, estimator = fitted.fits, fitted.design, fitted.estimator
    names = design.coefficient_names()
    variances, is_zero, powers = fitted.independent_variances()
    has_error = fitted.has_error & ~is_zero
    std_error = np.where(has_error, np.sqrt(np.maximum(variances, 0.0)), np.nan)

    doubts = _Doubts(fitted.groups.count)
    doubts.add(~fitted.is_fitted, fits.status, lambda g: unfitted_doubts(fitted, g))
    is_collinear = fitted.is_fitted & (~fits.kept & ~design.named_references)[:, 1:].any(axis=1)
    doubts.add(is_collinear, fits.kept, lambda g: collinear_doubts(design, ~fits.kept[g]))
    endings = np.column_stack([fits.status, fits.diverging])
    has_not_ended = fitted.is_fitted & (fits.status > Status.COLLINEAR)
    doubts.add(has_not_ended, endings, lambda g: convergence_doubts(fitted.ending(g), design.coefficient_names()))
    doubts.add(is_zero.any(axis=1), is_zero, lambda g: withheld_doubts(flagged(names, is_zero[g])))
    bias = np.zeros(len(std_error))
    if isinstance(fits.family, Binomial):
        bias = bias_of_dummies(design, fitted.estimate, std_error, fits.weight)
    _audit(fitted, has_error, bias > 0, doubts)
    if powers is not None:
        totals = ColumnTotals.of(fitted.information, fits.origin)
        is_skewed = has_error[:, 1:] & (arm_skewness(design, totals, fits.observations, powers) > MAX_SKEWNESS)
        is_skewed &= can_be_skewed(fits.family, estimator.dispersion)[:, None]
        doubts.add(is_skewed.any(axis=1), is_skewed, lambda g: skew_doubts(design.names, is_skewed[g]))
    doubts.add(bias > 0, bias.round(3), lambda g: bias_doubts(design, bias[g]))
    df = None if estimator.test_df is None else np.broadcast_to(estimator.test_df[:, None], std_error.shape)
    return GroupErrors(fitted.estimate, std_error, df, doubts.texts, doubts.chances, doubts.classes)


def unfitted_doubts(fitted: FittedGroups, g: int) -> list[Doubt]:
    if fitted.fits.status[g] == Status.TOO_FEW_ROWS:
        return [TOO_FEW_ROWS]
    return [
        Doubt(
            ConvergenceWarning,
            f"The {fitted.fits.family.link.name} link finds no possible mean for these rows. Use another link.",
        )
    ]


def _audit(fitted: FittedGroups, has_error: np.ndarray, is_biased: np.ndarray, doubts: _Doubts) -> None:
    """Audit the groups on all their rows, by one sum."""
    fits, design, estimator = fitted.fits, fitted.design, fitted.estimator
    family, names = fits.family, design.coefficient_names()
    is_audited = has_error.any(axis=1) & (fits.residual_df > 0) & (estimator.pearson > estimator.rounding)
    factors = unit_factors(design, fits.observations.min())
    judged = np.flatnonzero(beside_units(design, factors))
    factors = factors if len(judged) else []
    checks_variance = not estimator.kind.is_sandwich
    if not (is_audited.any() and (checks_variance or factors)):
        return
    scales = np.broadcast_to(estimator.scale, len(is_audited))
    given = (fits.measures, fits.coef, fitted.inverse, fitted.loadings, scales, checks_variance, factors, judged)
    of_variance, of_weights, *of_units = fitted.groups.sum(_AuditSums(*given), is_audited)

    def add(worst: Worst, places: np.ndarray, audit: Callable[[str, float, int], Audit], more: Numbers = 0) -> None:
        # A doubt shows two digits of the ratio of the errors.
        facts = np.column_stack(np.broadcast_arrays(worst.place, _two_digits(np.sqrt(worst.ratio)), more))
        flags = is_audited & (worst.place >= 0)
        doubts.add(
            flags, facts, lambda g: audit(names[places[worst.place[g]]], worst.ratio[g], g).doubts, worst.p_value
        )

    for (key, _), sums in zip(factors, of_units):
        is_judged = (
            has_error[:, judged]
            & looks_like_units(np.count_nonzero(sums[:, :, 1, 0], axis=1), fits.observations)[:, None]
        )
        is_judged &= ~is_biased[:, None]
        found = unit_ratios(sums)
        worst = Worst.among(
            found._replace(ratio=np.where(is_judged, found.ratio, 1.0)), is_judged.sum(axis=1) * len(factors)
        )
        add(worst, judged, functools.partial(_correlated, key))
    if not checks_variance:
        return
    cannot_be_trials = is_audited & (of_weights[:, 0] > 0) & (of_weights[:, 1] == 0)
    doubts.add(cannot_be_trials, cannot_be_trials, lambda _: Audit(FRACTIONAL_TRIALS).doubts)
    is_audited &= ~cannot_be_trials
    found = variance_ratios(of_variance.swapaxes(1, 2), family.has_identical_errors)
    worst = Worst.among(found._replace(ratio=np.where(has_error, found.ratio, 1.0)), has_error.sum(axis=1))
    overdispersed = is_overdispersed(family, estimator.dispersion)
    add(
        worst,
        np.arange(len(names)),
        lambda term, ratio, g: variance_audit(term, ratio, family, overdispersed[g]),
        overdispersed,
    )


def _correlated(key: Key, term: str, ratio: float, group: int) -> Audit:
    return correlation_audit(key, term, ratio)


def _two_digits(values: np.ndarray) -> np.ndarray:
    unit = 10 ** (np.floor(np.log10(values)) - 1)
    return np.nan_to_num(np.round(values / unit) * unit)


@dataclass(frozen=True)
class _AuditSums:
    """For each group: its ``ratio_sums``, its rows of fractional weight and of fractional response, and unit sums."""

    measures: Measures
    coef: np.ndarray
    inverses: np.ndarray
    loadings: np.ndarray
    scales: np.ndarray
    checks_variance: bool
    factors: list[tuple[Key, slice]]
    judged: np.ndarray

    @np.errstate(all="ignore")
    def __call__(self, rows: KeyedRows) -> list[np.ndarray]:
        count, size = self.coef.shape
        of_variance = np.zeros((count, size, len(WEIGHT_POWERS)))
        of_weights = np.zeros((count, 2))
        of_units = [
            np.zeros((count, span.stop - span.start + 1, UNIT_SUMS, len(self.judged))) for _, span in self.factors
        ]
        rows = rows if rows.weight is None or rows.weight.all() else rows.take(np.flatnonzero(rows.weight))
        for at in range(0, len(rows), _PIECE_ROWS):
            self._add(rows.between(at, at + _PIECE_ROWS), of_variance, of_units)
        if rows.weight is not None and isinstance(self.measures.family, Binomial):
            flags = np.column_stack([rows.weight / rows.observations % 1 != 0, rows.values[:, -1] % 1 != 0])
            add_by_code(of_weights, rows.codes[0], 1.0 * flags, np.ones(len(rows)))
        of_variance[:, :, WEIGHT_POWERS == 0] = of_variance[:, :1, WEIGHT_POWERS == 0]
        return [of_variance, of_weights, *of_units]

    @functools.cached_property
    def _judged_loadings(self) -> np.ndarray:
        return self.loadings.take(self.judged, axis=2)

    def _add(self, rows: KeyedRows, of_variance: np.ndarray, of_units: list[np.ndarray]) -> None:
        groups, frequency = rows.codes[0], rows.observations
        found = self.measures.derivatives(self.coef, rows)
        information = found.expected / frequency
        pearson = found.score / frequency / np.sqrt(information * self.scales[groups])
        if self.checks_variance:
            of_rows = np.array([information, pearson * pearson, frequency])
            many_fits.add_ratio_sums(
                of_variance, rows.values, groups, self.measures.origin, self.loadings, self.inverses, of_rows
            )
        for (_, span), sums in zip(self.factors, of_units):
            leverage = np.minimum(self.measures.leverages(rows, self.inverses, information), MAX_LEVERAGE)
            loadings = self.measures.transformed(rows, self._judged_loadings) * np.sqrt(information)[:, None]
            units = groups * np.int32(sums.shape[1]) + level_numbers(rows.values[:, span])
            add_unit_sums(sums.reshape(-1, *sums.shape[2:]), units, loadings, pearson, leverage, frequency)
