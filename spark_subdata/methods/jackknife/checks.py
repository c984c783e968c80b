"""The jackknife's warnings."""

import math

import numpy as np

from ...errors import listing
from ...results.fits.jackknife import GroupEstimates
from ..common.doubts import flagged

_MIN_GROUP_ROWS = 30
# In standard errors.
_MAX_REMAINING_BIAS = 0.25


def precision_doubts(groups: list[GroupEstimates], precision: float | None) -> list[str]:
    """About a standard error above the one asked for."""
    worst = math.sqrt(max(np.nan_to_num(np.diag(group.cov)).max() for group in groups))
    if precision is None or worst <= precision:
        return []
    return [
        f"The largest standard error is {worst:.3g}, above precision={precision:g}: "
        "the table is too small for it, or the tails are too heavy."
    ]


def estimate_doubts(names: list[str], groups: list[GroupEstimates]) -> list[str]:
    """About undefined values, small groups and bias."""
    return _undefined_doubts(names, groups) + _small_group_doubts(groups) + _bias_doubts(names, groups)


def _undefined_doubts(names: list[str], groups: list[GroupEstimates]) -> list[str]:
    subsamples = sum(group.values.shape[1] for group in groups)
    undefined = np.sum([np.isnan(group.values).sum(axis=1) for group in groups], axis=0)
    return [
        f"{name} is undefined in {count:,} of {subsamples:,} subsamples, as after a division by zero. "
        "They are left out, which may bias the estimate. Raise size."
        for name, count in zip(names, undefined)
        if count
    ]


def _small_group_doubts(groups: list[GroupEstimates]) -> list[str]:
    small = [group.label or "the table" for group in groups if group.rows < _MIN_GROUP_ROWS]
    if not small:
        return []
    return [f"There are fewer than {_MIN_GROUP_ROWS} rows in {listing(small)}, too few for these intervals."]


@np.errstate(all="ignore")
def _bias_doubts(names: list[str], groups: list[GroupEstimates]) -> list[str]:
    # What the jackknife leaves of the bias is about its correction over n.
    remaining = np.array(
        [np.abs(each.estimate - each.plain) / each.size / np.sqrt(np.diag(each.cov)) for each in groups]
    )
    biased = flagged(names, (np.isfinite(remaining) & (remaining > _MAX_REMAINING_BIAS)).any(axis=0))
    return [f"The subsamples are too small to remove the bias of {listing(biased)}. Raise size."] if biased else []
