"""The check that a model's standard errors are those that the sandwich would give."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..design.encoding.rows import Rows
from ..design.encoding.terms import INTERCEPT
from ..kernels.families.base import Family
from ..kernels.likelihood.observations import MIN_INFORMATION
from ..kernels.likelihood.variance_ratios import variance_ratios
from ..kernels.matrix.base import Matrix
from ..results.estimates import Estimates

# Shared among the terms.
_AUDIT_LEVEL = 0.02
# Ratios of variances that matter. At the first, a 95% interval covers 92.6%.
_TOO_NARROW = 1.2
_TOO_WIDE = 0.5
# Residuals below this share of the response are rounding.
_ROUNDING = 1e-13
# Rows of more leverage share their residuals, as those of a small level do, and are no evidence either way.
_MAX_LEVERAGE = 0.15


@dataclass(frozen=True)
class Audit:
    """Why the model's standard errors cannot be trusted, or why that cannot be judged. With neither, they passed."""

    finding: str | None = None
    abstention: str | None = None
    remedy: str = "Pass cov='hc1'."


EXACT_FIT = Audit(abstention="the fit is exact, so there are no residuals to judge")


def audit_fit(
    family: Family,
    estimates: Estimates,
    scale: float,
    sample: Rows | None,
    all_rows: int,
    names: list[str],
    takes_frequencies: bool = False,
) -> Audit:
    """Check a likelihood fit against a uniform sample of the table's ``all_rows``. ``names`` are the slopes'."""
    if sample is None or not sample.has_weight:
        return Audit(abstention="no row with weight was sampled")
    is_whole = len(sample) >= all_rows
    rows = sample.take(np.flatnonzero(sample.prior_weights > 0))
    frequency = rows.frequencies
    weight = rows.prior_weights / frequency
    if family.cannot_be_trials(rows.y, weight):
        return Audit("The weights are fractional, so with a 0/1 response they cannot be numbers of trials")
    eta = rows.eta(estimates.predictor)
    found = family.derivatives(rows.y, eta)
    if not np.abs(rows.y - family.mean(eta)).max() > _ROUNDING * np.abs(rows.y).max():
        return EXACT_FIT
    information = np.maximum(weight * found.expected, MIN_INFORMATION)
    residuals = Residuals(
        squares=(weight * found.score) ** 2 / information,
        variance=information,
        information=information / scale,
        frequency=frequency,
        # A sample takes or leaves all of a row's copies together.
        copies=frequency if is_whole else np.ones(len(rows)),
    )
    audit = audit_residuals(family, estimates, rows.x, residuals, names)
    if takes_frequencies and (weight != 1).any() and (weight % 1 == 0).all():
        advice = "If a weight counts identical rows, pass it as freq_weights= instead."
        return replace(audit, remedy=f"{audit.remedy} {advice}")
    return audit


class Residuals(NamedTuple):
    """Each row's residual and weights, for one of the observations that the row stands for."""

    squares: np.ndarray  # Of the Pearson residuals, at unit scale.
    variance: np.ndarray  # Of the score under the model, up to a factor.
    information: np.ndarray  # In the units of the inverse of the estimates' covariance.
    frequency: np.ndarray
    copies: np.ndarray


def audit_residuals(family: Family, estimates: Estimates, x: Matrix, residuals: Residuals, names: list[str]) -> Audit:
    """Compare each estimate's variance under the model with the sandwich's, on these rows."""
    if not len(estimates.covered):
        return Audit(abstention="no term has a standard error")
    centred = np.empty((len(x), x.width + 1), order="F")
    centred[:, 0] = 1.0
    np.subtract(x.to_array(), estimates.origin, out=centred[:, 1:])
    if len(estimates.covered) <= x.width:
        centred = centred[:, estimates.covered]
    loadings = centred @ estimates.cov
    leverage = residuals.information * np.einsum("ij,ij->i", loadings, centred)
    is_evidence = leverage <= _MAX_LEVERAGE
    squares = residuals.squares / (1 - np.minimum(leverage, _MAX_LEVERAGE))
    if not squares[is_evidence].any():
        return Audit(abstention="every row has too much leverage for its residual to be evidence")
    overall = np.average(squares, weights=residuals.frequency * is_evidence)
    squares = np.where(is_evidence, squares / (overall if family.has_free_scale else 1.0), 1.0)
    if estimates.covered[0] == 0:
        loadings[:, 0] = loadings @ estimates.intercept_contrast()
    squared_loadings = np.square(loadings, out=loadings)
    squared_loadings *= (residuals.variance * residuals.frequency)[:, None]
    found = variance_ratios(squared_loadings, squares, residuals.copies, family.has_identical_errors)

    level = _AUDIT_LEVEL / len(found.ratio)
    too_narrow = (found.ratio > _TOO_NARROW) & (found.p_above < level)
    too_wide = (found.ratio < _TOO_WIDE) & (found.p_below < level)
    differing = np.flatnonzero(too_narrow if too_narrow.any() else too_wide)
    if not len(differing):
        return Audit()
    worst = differing[np.argmax(np.abs(np.log(np.maximum(found.ratio[differing], _ROUNDING))))]
    term = [INTERCEPT, *names][estimates.covered[worst]]
    is_overdispersed = not family.has_free_scale and overall > _TOO_NARROW
    cause = "The response is overdispersed" if is_overdispersed else "The variance is not as the model has it"
    return Audit(
        f"{cause}: the sandwich's standard error for {term!r} is about {math.sqrt(found.ratio[worst]):.2g} times "
        "the model's"
    )
