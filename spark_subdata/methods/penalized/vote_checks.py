"""Tests of what a vote takes for granted: that the blocks agree, and that no term that matters lost."""

import numpy as np
from scipy import special

from ...design.terms import INTERCEPT
from ...errors import listing
from ...kernels.families.base import Family
from ...kernels.linear.least_squares import least_squares, normal_equations, restricted
from ...kernels.linear.moments import Moments
from ..common.likelihood import Likelihood, scale_of

_LEVEL = 0.002


def omission_doubts(refit: Likelihood, family: Family, names: list[str], p: int) -> list[str]:
    """Score tests of the refit's last columns, which it held at zero, corrected for all p terms."""
    optimum, held = refit.optimum, slice(len(refit.optimum.kept) - len(names), None)
    information, gradient = optimum.sums.expected, optimum.sums.gradient
    explained = restricted(information, optimum.kept).solve(information[:, held])
    score, whole = gradient[held] - gradient @ explained, np.diag(information)[held]
    own = whole - (information[:, held] * explained).sum(axis=0)
    with np.errstate(all="ignore"):
        squares = score**2 / (own * scale_of(family, optimum.sums.pearson, refit.residual_df))
    p_values = np.where(own > 1e-9 * whole, special.chdtrc(1, np.nan_to_num(np.abs(squares))) * p, 1.0)
    missed = [names[j] for j in np.argsort(p_values) if p_values[j] < _LEVEL]
    if not missed:
        return []
    return [
        f"The vote left out {listing(missed)}, though all rows together show an effect (p = {p_values.min():.2g}). "
        "Related terms' estimates may be biased. Use fewer blocks or a lower vote, or list them in unpenalized=."
    ]


def disagreement_doubts(
    local: dict[int, Moments], sizes: dict[int, int], intercept: bool, names: list[str], p: int
) -> list[str]:
    """Cochran's Q for each term, on the blocks' unpenalised one-step estimates, corrected for all p terms."""
    first, *others = local.values()
    centre = sum(others, first).mean[:-1] * intercept
    estimates, precisions = [], []
    for block, moments in local.items():
        moments = moments.about(np.append(centre, moments.origin[-1]))
        fit = least_squares(moments, intercept)
        if (df := sizes[block] - fit.factor.rank) < 30 or fit.rss <= 0:
            continue
        # A coefficient that absorbs a column collinear in this block means something else here.
        products = normal_equations(moments, intercept).products[:-1, :-1]
        lacking, size = ~fit.factor.kept, np.sqrt(np.diag(products))
        absorbs = (np.abs(fit.factor.solve(products[:, lacking])) * size[:, None] > 1e-6 * size[lacking]).any(axis=1)
        variance = np.where(lacking | absorbs, np.inf, np.diag(fit.factor.inverse()) * fit.rss / (df - 2))
        estimates.append(fit.line.coef)
        precisions.append(1 / variance)
    if len(estimates) < 2:
        return []
    coef, precision = np.array(estimates), np.array(precisions)
    mean = (precision * coef).sum(axis=0) / np.maximum(precision.sum(axis=0), 1e-300)
    q, df = (precision * (coef - mean) ** 2).sum(axis=0), (precision > 0).sum(axis=0) - 1
    p_values = np.where(df > 0, special.chdtrc(np.maximum(df, 1), q), 1.0) * (p + 1)
    differing = [[INTERCEPT, *names][j] for j in np.argsort(p_values) if p_values[j] < _LEVEL]
    if not differing:
        return []
    return [
        f"The blocks disagree on {listing(differing)} more than chance allows (p = {p_values.min():.2g}), so one "
        "model does not describe them all. Add terms for the difference, or fit them separately."
    ]
