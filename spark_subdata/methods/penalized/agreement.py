"""The test of what a vote takes for granted: that the blocks agree."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...design.encoding.terms import INTERCEPT, Design
from ...doubts import Doubt, LackOfFitWarning
from ...errors import listing
from ...estimation.checks import DOUBT_LEVEL
from ...kernels.linear.least_squares import least_squares, normal_equations
from ...kernels.linear.moments import Moments, sum_moments
from .block_moments import BlockMoments
from .blocks import LocalFits
from .vote import Ballot

# The test for disagreement looks at as many blocks as have moments of this size in all.
COMPARED_MOMENTS_BYTES = 128 << 20
COMPARED_RUNNERS_UP = 20
_MIN_BLOCK_DF = 30
# A column with a smaller share in a collinear one takes no part in it.
_NEGLIGIBLE_SHARE = 1e-6


def may_disagree(local: LocalFits) -> bool:
    """Random blocks differ only by chance, so there is nothing to test."""
    return not local.blocking.is_random and len(local.by_block) > 1


def affordable_blocks(local: LocalFits, terms: int) -> list[int]:
    """The blocks to compare: all if their moments are small enough, and else evenly spaced ones."""
    blocks = list(local.by_block)
    affordable = max(2, COMPARED_MOMENTS_BYTES // Moments.nbytes(terms))
    return blocks[:: math.ceil(len(blocks) / affordable)]


def compared_columns(ballot: Ballot, winners: np.ndarray) -> np.ndarray:
    """The winners, and then the terms that came nearest to winning."""
    return np.append(winners, ballot.most_voted(winners, COMPARED_RUNNERS_UP))


def agreement_doubts(design: Design, local: LocalFits, moments: BlockMoments) -> list[Doubt]:
    """Doubts about blocks that disagree on the columns of these moments."""
    if not may_disagree(local):
        return []
    sizes = {block: fit.totals.rows for block, fit in local.by_block.items()}
    names = [design.names[j] for j in moments.columns]
    return _cochran_doubts(moments.by_block, sizes, design.intercept, names, design.width)


class _BlockEstimate(NamedTuple):
    coef: np.ndarray
    precision: np.ndarray


def _cochran_doubts(
    by_block: dict[int, Moments], sizes: dict[int, int], intercept: bool, names: list[str], candidates: int
) -> list[Doubt]:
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
        Doubt(
            LackOfFitWarning,
            f"The blocks disagree on {listing(differing)} more than chance allows (p = {p_values.min():.2g}), so one "
            "model does not describe them all. Add terms for the difference, or fit them separately.",
        )
    ]


def _block_estimate(moments: Moments, rows: int, centre: np.ndarray, intercept: bool) -> _BlockEstimate | None:
    """A block's least squares with its precision, or None for a block too small to give a variance."""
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
