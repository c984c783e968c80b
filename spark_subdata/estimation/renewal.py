"""The renewable estimator (Luo and Song, 2020): the new rows' exact likelihood plus the earlier rows' expansion.

The core's passes add the expansion to their sums. Here it is renewed after a fit, and checked.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ..design.encoding.rows import Rows
from ..doubts import BiasWarning, Doubt, LackOfFitWarning, VarianceWarning
from ..kernels.linear.cholesky import Cholesky
from ..results.history import MAX_CUBIC_COEFFICIENTS, MeatDrift, PastRows
from .checks import DOUBT_LEVEL
from .likelihood import LikelihoodFit

_SAMPLED_ROWS = 10_000
_DIFFERENCE_STEP = 1e-4
# The third derivatives may change the information in any direction by no more than these shares.
_TRUSTED_CHANGE = (-0.5, 1.0)
# Taken from a sample, they leave about this share of the error that they correct.
_SAMPLING_ERROR = 0.05
# In standard errors.
_MAX_EXPANSION_ERROR = 0.5
# Of the sandwich's trace. Its errors then change by half as much.
_MAX_MEAT_CHANGE = 0.08
# Of the fitted values, in residual standard deviations. Among many terms, the trace can hide the change in one.
_MAX_FITTED_MOVE = 0.2
# With fewer new rows for each term, or fewer events, the tail of Chow's statistic is too long for the usual level.
_ROWS_PER_TESTED_TERM = 50
_SMALL_BATCH_LEVEL = 1e-9
# A direction in which either side has a smaller share of the information is known to the other alone.
_ONE_SIDED = 1e-6


def with_third_order(fit: LikelihoodFit, past: PastRows) -> LikelihoodFit:
    """Correct the fit, by one Newton step, for how the earlier rows' curvature changed as the estimate moved."""
    optimum, past = fit.optimum, past.about(fit.optimum.origin)
    if past.third is None or not optimum.ending.converged:
        return fit
    step = optimum.coef - past.coef
    whitener = Cholesky(past.curvature).whitener()
    shares, axes = np.linalg.eigh(whitener.T @ (past.third @ step) @ whitener)
    axes = past.curvature @ whitener @ axes
    change = axes * np.clip(shares, *_TRUSTED_CHANGE) @ axes.T
    curvature = optimum.sums.curvature + change
    sums = replace(optimum.sums, **{"expected" if optimum.sums.observed is None else "observed": curvature})
    move = Cholesky(curvature, among=optimum.kept).solve(-change @ step / 2)
    return replace(fit, optimum=replace(optimum, coef=optimum.coef + move, sums=sums))


def renewed(fit: LikelihoodFit, earlier: PastRows | None, sample: Rows | None) -> PastRows:
    """The expansion of all the fit's rows. ``sample`` is of those that are not ``earlier``."""
    optimum, sums = fit.optimum, fit.optimum.sums
    # An iterated fit's sums are those before its last step, which takes the gradient to zero.
    has_stepped = optimum.ending.converged and not fit.family.is_linear
    gradient = np.zeros(len(optimum.coef)) if has_stepped else sums.gradient
    found = (optimum.deviance, sums.pearson, gradient, sums.expected, sums.observed)
    past = PastRows(optimum.origin, optimum.coef, fit.totals, *found)
    if fit.meat:
        past.meat, past.score_powers = fit.meat.products, fit.meat.powers
        past.high_leverage_rows = fit.high_leverage_rows + (earlier.high_leverage_rows if earlier else 0)
    earlier = earlier and earlier.about(past.origin)
    if earlier:
        _add_lag(past, earlier)
    if sample and sample.has_weight:
        rows = sample.take(np.flatnonzero(sample.prior_weights)[:_SAMPLED_ROWS])
        if fit.meat:
            _add_meat_drift(past, earlier, fit, rows)
        if not fit.family.is_linear:
            _add_third_derivatives(past, earlier, fit, rows)
    return past


def _add_lag(past: PastRows, earlier: PastRows) -> None:
    step = past.coef - earlier.coef
    before = np.zeros(len(step)) if earlier.lag is None else earlier.lag
    past.lag = before + earlier.expected @ step
    past.squared_lag = earlier.squared_lag + float(step @ (before + past.lag))


@np.errstate(all="ignore")
def _add_meat_drift(past: PastRows, earlier: PastRows | None, fit: LikelihoodFit, rows: Rows) -> None:
    """Each row's squared score counts by its leverage, so this notices outliers that a small batch fitted closely."""
    terms = fit.equations.at(past.coef, rows)
    slope = (terms.expected if terms.observed is None else terms.observed)[0, 0]
    whitener = Cholesky(past.expected, among=fit.optimum.kept).whitener()
    own_rows = fit.totals.rows - (earlier.totals.rows if earlier else 0)
    # Times the number of rows, a leverage is of the same size in every batch.
    norms = rows.x.squared_norms(whitener, past.origin) * fit.totals.rows
    weight = norms / terms.copies * own_rows / rows.frequencies.sum()
    score = terms.score[0]
    gradient = rows.x.gram(None, np.append(past.origin, 0.0), weight * score * slope)[-1, :-1]
    drift = MeatDrift(float(weight @ score**2), 0.0, gradient, rows.x.gram(weight * slope**2, past.origin))
    if earlier and (before := earlier.meat_drift):
        step = past.coef - earlier.coef
        moved = before.gradient - before.curvature @ step
        drift.trace += before.trace
        drift.change = before.change - float(step @ (before.gradient + moved))
        drift.gradient += moved
        drift.curvature += before.curvature
    past.meat_drift = drift


@np.errstate(all="ignore")
def _add_third_derivatives(past: PastRows, earlier: PastRows | None, fit: LikelihoodFit, rows: Rows) -> None:
    family = fit.family
    eta = rows.eta(fit.optimum.predictor)
    step = _DIFFERENCE_STEP * (np.abs(eta) if family.link.has_units else 1.0)
    above, below = (family.derivatives(rows.y, eta + each).observed for each in (step, -step))
    slope = np.nan_to_num(rows.weighted((above - below) / (2 * step)))
    information = np.nan_to_num(rows.weighted(family.derivatives(rows.y, eta).expected))
    if not information.sum() > 0:
        return
    steepness = float(np.abs(slope).sum() / information.sum())
    past.steepness = max(steepness, earlier.steepness if earlier else 0.0)
    if len(past.coef) > MAX_CUBIC_COEFFICIENTS or (earlier and earlier.third is None):
        return
    own_information = past.expected[0, 0] - (earlier.expected[0, 0] if earlier else 0.0)
    slope *= max(own_information, 0.0) / information.sum()
    lines = np.vstack([np.ones(len(rows)), (rows.x.to_array() - past.origin).T])
    third = np.stack([lines * (slope * line) @ lines.T for line in lines])
    past.third = third if earlier is None or earlier.third is None else third + earlier.third


def expansion_doubts(past: PastRows, fit: LikelihoodFit, is_indicator: np.ndarray) -> list[Doubt]:
    """Doubts about an estimate that has moved too far from where the earlier rows were expanded."""
    drift = past.meat_drift
    if not (past.lag is None or fit.family.is_linear):
        error = _expansion_error(past, is_indicator) / math.sqrt(fit.estimator.scale)
        if error > _MAX_EXPANSION_ERROR:
            return [
                Doubt(
                    BiasWarning,
                    "The estimate has moved too far for the earlier rows' expansion, so it may be off by some "
                    f"{error:.1f} standard errors. Fit all rows again.",
                )
            ]
    has_moved_far = past.squared_lag > _MAX_FITTED_MOVE**2 * past.pearson
    if drift and (has_moved_far or abs(drift.change) > _MAX_MEAT_CHANGE * drift.trace):
        return [
            Doubt(
                VarianceWarning,
                "The estimate has moved too far for the earlier rows' residuals, as outliers or a change can make "
                "it, so the sandwich's errors may be far off. Fit all rows again.",
            )
        ]
    return []


@np.errstate(all="ignore")
def _expansion_error(past: PastRows, is_indicator: np.ndarray) -> float:
    """The first term that the expansion leaves out, in standard errors: over all rows, or in the worst level."""
    assert past.lag is not None
    of_levels = (past.expected[0, 1:] + past.origin * past.expected[0, 0])[is_indicator]
    level_lags = (past.lag[1:] + past.origin * past.lag[0])[is_indicator] / of_levels
    information = np.append(past.expected[0, 0], of_levels)
    lags = np.append(np.sqrt(past.squared_lag / past.expected[0, 0]), np.abs(level_lags))
    errors = past.steepness * lags**2 * np.sqrt(information) / 2
    if past.third is not None:
        errors *= np.minimum(past.steepness * lags + _SAMPLING_ERROR, 1.0)
    return float(np.nan_to_num(errors, posinf=0.0).max())


def disagreement_doubts(fit: LikelihoodFit, earlier: PastRows) -> list[Doubt]:
    """Chow's test, from the earlier rows' score at the joint estimate. With a sandwich, both variances must agree."""
    optimum, earlier = fit.optimum, earlier.about(fit.optimum.origin)
    whitener = Cholesky(optimum.sums.curvature, among=optimum.kept).whitener()
    shares, axes = np.linalg.eigh(whitener.T @ earlier.curvature @ whitener)
    is_shared = np.minimum(shares, 1 - shares) > _ONE_SIDED
    shares, axes = shares[is_shared], whitener @ axes[:, is_shared]
    if not len(shares) or fit.estimator.is_exact or not fit.estimator.cautious_scale > 0:
        return []
    score = (earlier.gradient - earlier.curvature @ (optimum.coef - earlier.coef)) @ axes
    statistic = score**2 @ (1 / (shares * (1 - shares))) / fit.estimator.cautious_scale
    if fit.meat and earlier.meat is not None:
        of_earlier, of_new = (axes.T @ each @ axes for each in (earlier.meat, fit.meat.products - earlier.meat))
        variance = of_earlier * np.outer(1 - shares, 1 - shares) + of_new * np.outer(shares, shares)
        statistic = min(statistic, score @ Cholesky(variance).solve(score))
    p_value = float(special.chdtrc(len(shares), statistic))
    new_rows = (fit.totals.rows - earlier.totals.rows) * _informative_share(fit)
    if not p_value < (DOUBT_LEVEL if new_rows >= _ROWS_PER_TESTED_TERM * len(shares) else _SMALL_BATCH_LEVEL):
        return []
    return [
        Doubt(
            LackOfFitWarning,
            f"The new rows disagree with the earlier ones more than chance allows (p = {p_value:.2g}), so one model "
            "does not describe both. Check the new rows, or fit all rows with terms for what changes.",
        )
    ]


def _informative_share(fit: LikelihoodFit) -> float:
    return 1.0 if fit.family.has_free_scale else fit.family.information_share(fit.totals.mean)
