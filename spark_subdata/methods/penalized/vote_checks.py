"""Tests of what a vote takes for granted: that the blocks agree, and that no term that matters lost."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...design.terms import INTERCEPT
from ...errors import listing
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.least_squares import least_squares, normal_equations
from ...kernels.linear.moments import Moments, sum_moments
from ..common.doubts import DOUBT_LEVEL
from ..common.likelihood import LikelihoodFit

# A term with less of its information left by the others is collinear with them.
_MIN_OWN_INFORMATION = 1e-9
_MIN_BLOCK_DF = 30
# A column with a smaller share in a collinear one takes no part in it.
_NEGLIGIBLE_SHARE = 1e-6


def omission_doubts(refit: LikelihoodFit, names: list[str], candidates: int) -> list[str]:
    """Score tests of the refit's last columns, which it held at zero, corrected for all the candidates."""
    optimum = refit.optimum
    held = slice(len(optimum.kept) - len(names), None)
    information = optimum.sums.expected
    gradient = optimum.sums.gradient
    on_the_others = Cholesky(information, among=optimum.kept).solve(information[:, held])
    score = gradient[held] - gradient @ on_the_others
    whole_information = np.diag(information)[held]
    own_information = whole_information - (information[:, held] * on_the_others).sum(axis=0)
    with np.errstate(all="ignore"):
        squares = np.nan_to_num(np.abs(score**2 / (own_information * refit.covariance.scale)))
    is_testable = own_information > _MIN_OWN_INFORMATION * whole_information
    p_values = np.where(is_testable, special.chdtrc(1, squares) * candidates, 1.0)
    missed = _most_significant(names, p_values)
    if not missed:
        return []
    return [
        f"The vote left out {listing(missed)}, though all rows together show an effect (p = {p_values.min():.2g}). "
        "Related terms' estimates may be biased. Use fewer blocks or a lower vote, or list them in unpenalized=."
    ]


class _BlockEstimate(NamedTuple):
    coef: np.ndarray
    precision: np.ndarray


def disagreement_doubts(
    by_block: dict[int, Moments], sizes: dict[int, int], intercept: bool, names: list[str], candidates: int
) -> list[str]:
    """Cochran's Q for each term, on the blocks' unpenalised one-step estimates, corrected for all the candidates."""
    centre = sum_moments(by_block.values()).mean[:-1] * intercept
    found = [_block_estimate(moments, sizes[block], centre, intercept) for block, moments in by_block.items()]
    estimates = [each for each in found if each]
    if len(estimates) < 2:
        return []
    coef = np.array([each.coef for each in estimates])
    precision = np.array([each.precision for each in estimates])
    mean = (precision * coef).sum(axis=0) / np.maximum(precision.sum(axis=0), np.finfo(float).tiny)
    q = (precision * (coef - mean) ** 2).sum(axis=0)
    df = (precision > 0).sum(axis=0) - 1
    p_values = np.where(df > 0, special.chdtrc(np.maximum(df, 1), q), 1.0) * (candidates + 1)
    differing = _most_significant([INTERCEPT, *names], p_values)
    if not differing:
        return []
    return [
        f"The blocks disagree on {listing(differing)} more than chance allows (p = {p_values.min():.2g}), so one "
        "model does not describe them all. Add terms for the difference, or fit them separately."
    ]


def _block_estimate(moments: Moments, rows: int, centre: np.ndarray, intercept: bool) -> _BlockEstimate | None:
    """None for a block too small to give a variance."""
    moments = moments.about(np.append(centre, moments.origin[-1]))
    fit = least_squares(moments, intercept)
    df = rows - fit.cholesky.rank
    if df < _MIN_BLOCK_DF or fit.rss <= 0:
        return None
    # A coefficient that absorbs a column collinear in this block means something else here.
    products = normal_equations(moments, intercept).products[:-1, :-1]
    lacking = ~fit.cholesky.kept
    lengths = np.sqrt(np.diag(products))
    shares = np.abs(fit.cholesky.solve(products[:, lacking])) * lengths[:, None]
    absorbs = (shares > _NEGLIGIBLE_SHARE * lengths[lacking]).any(axis=1)
    variance = np.where(lacking | absorbs, np.inf, np.diag(fit.cholesky.inverse()) * fit.rss / (df - 2))
    return _BlockEstimate(fit.predictor.coef, 1 / variance)


def _most_significant(names: list[str], p_values: np.ndarray) -> list[str]:
    return [names[j] for j in np.argsort(p_values) if p_values[j] < DOUBT_LEVEL]
