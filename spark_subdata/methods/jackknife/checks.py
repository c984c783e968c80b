"""The doubts about a jackknife's errors, and what is done about estimates that have no spread."""

import math

import numpy as np

from ...doubts import BiasWarning, Doubt, MissingResultWarning, SmallSampleWarning, UsageWarning, VarianceWarning
from ...errors import listing
from ...estimation.checks import flagged
from ...estimation.quantiles import QUANTILE_DOUBTS
from ...results.fits.jackknife import GroupEstimates
from ...results.inference import DEFAULT_LEVEL, critical_value
from .request import Found, Request

_MIN_GROUP_ROWS = 30
# In standard errors.
_MAX_REMAINING_BIAS = 0.25
_MAX_GAP_TO_POOLED = 0.75
# An estimate's error is too skewed above this: a few rows then give most of its variance.
_MAX_SKEWNESS = 0.7
# Among many groups some are skewed by chance.
_MAX_SKEWED_SHARE = 0.1

# Agresti and Coull's: the standard error of a share as if it had two more events and two more non-events.
_ADDED_EVENTS = 2
_ROUNDING = 1e-12


def precision_doubts(groups: list[GroupEstimates], precision: float | None) -> list[Doubt]:
    """Doubts about a standard error above the one asked for."""
    worst = math.sqrt(max(np.nan_to_num(np.diag(group.cov)).max() for group in groups))
    if precision is None or worst <= precision:
        return []
    return [
        Doubt(
            UsageWarning,
            f"The largest standard error is {worst:.3g}, above precision={precision:g}: "
            "the table is too small for it, or the tails are too heavy.",
        )
    ]


def quantile_doubts(names: list[str], groups: list[GroupEstimates]) -> list[Doubt]:
    return [
        doubt.about(listing(places))
        for test, doubt in QUANTILE_DOUBTS
        if (places := [_named(names[i], group) for group in groups for i, reaches in group.reaches if test(reaches)])
    ]


def _named(name: str, group: GroupEstimates) -> str:
    return name if group.label is None else f"{name} in {group.label}"


def small_group_doubts(groups: list[GroupEstimates]) -> list[Doubt]:
    small = [group.label for group in groups if group.rows < _MIN_GROUP_ROWS]
    if not small:
        return []
    where = listing(small) if any(small) else "the table"
    text = f"There are fewer than {_MIN_GROUP_ROWS} rows in {where}, too few for these intervals."
    return [Doubt(SmallSampleWarning, text)]


def pooled_doubts(names: list[str], groups: list[GroupEstimates]) -> list[Doubt]:
    """Doubts about pooled estimates that are undefined, or that rest on a few rows."""
    shapes = [group.shape for group in groups if group.shape]
    if not shapes:
        return []
    doubts = []
    undefined = flagged(names, np.any([np.isnan(group.estimate) & (group.rows > 1) for group in groups], axis=0))
    if undefined:
        doubts.append(
            Doubt(
                MissingResultWarning,
                f"Undefined, as after a division by zero, with or without some one row: {listing(undefined)}.",
            )
        )
    is_skewed = [(np.abs(shape.skewness) > _MAX_SKEWNESS) & np.isnan(shape.trials) for shape in shapes]
    skewed = flagged(names, np.mean(is_skewed, axis=0) > _MAX_SKEWED_SHARE)
    if skewed:
        has_unseen_rows = any(group.size < group.rows for group in groups)
        remedy = "Pass subsamples='all'" if has_unseen_rows else "Use more rows, or a log or signed_log of the inputs"
        doubts.append(
            Doubt(
                SmallSampleWarning, f"A few extreme rows decide {listing(skewed)}, so the intervals may miss. {remedy}."
            )
        )
    return doubts


@np.errstate(all="ignore")
def subsample_doubts(names: list[str], groups: list[GroupEstimates], pooled: list[np.ndarray]) -> list[Doubt]:
    """Doubts about undefined subsamples, and about bias. ``pooled`` are the values of all draws together."""
    subsamples = sum(group.values.shape[1] for group in groups)
    undefined = np.sum([np.isnan(group.values).sum(axis=1) for group in groups], axis=0)
    doubts = [
        Doubt(
            BiasWarning,
            f"{name} is undefined in {count:,} of {subsamples:,} subsamples, as after a division by zero. "
            "They are left out, which may bias the estimate. Raise size.",
        )
        for name, count in zip(names, undefined)
        if count
    ]
    errors = np.sqrt([np.diag(group.cov) for group in groups])
    estimates = np.array([group.estimate for group in groups])
    # What the jackknife leaves of the bias is about its correction over n.
    remaining = np.array([np.abs(group.estimate - group.plain) / group.size for group in groups])
    # The pooled value has a bias of its own: that of a subsample over their number.
    pooled_bias = np.array([(group.plain - group.estimate) / group.values.shape[1] for group in groups])
    gaps = np.abs(estimates - (pooled - pooled_bias))
    is_biased = (errors > 0) & ((remaining > _MAX_REMAINING_BIAS * errors) | (gaps > _MAX_GAP_TO_POOLED * errors))
    biased = flagged(names, is_biased.any(axis=0))
    if biased:
        doubts.append(
            Doubt(
                BiasWarning,
                f"The subsamples are too small to remove the bias of {listing(biased)}: the pooled draws disagree with "
                "them. Raise size, leave out size= and subsamples=, or pass subsamples='all'.",
            )
        )
    return doubts


def treat_shares_exactly(request: Request, found: Found) -> None:
    """Give each mean of a 0/1 column its trials, and an error above zero where it had no event."""
    for statistic, place in zip(request.statistics, request.places):
        if (
            statistic.located
            and statistic.quantile is None
            and found.is_binary[request.inputs.index(statistic.inputs[0])]
        ):
            shares = np.array([group.plain[place] for group in found.groups])
            # A column that never varies may be any kind of number.
            if (shares > _ROUNDING).any() and (shares < 1 - _ROUNDING).any():
                for group in found.groups:
                    _as_share(group, place)


def _as_share(group: GroupEstimates, place: int) -> None:
    if group.shape is None or np.isnan(group.estimate[place]):
        return
    draws = group.size * group.values.shape[1]
    trials = group.rows if draws == group.rows == group.size else 1 / (1 / draws + 1 / group.rows)
    share = group.estimate[place]
    has_one_outcome = min(share, 1 - share) < _ROUNDING
    if group.clusters is not None:  # Korn and Graubard's effective trials, less what few clusters cost.
        variance = max(group.cov[place, place], share * (1 - share) / trials)
        by_df = (critical_value(DEFAULT_LEVEL, None) / critical_value(DEFAULT_LEVEL, group.shape.df[place])) ** 2
        trials = group.clusters if has_one_outcome else by_df * share * (1 - share) / variance
    group.shape.trials[place] = trials
    if has_one_outcome:
        group.estimate[place] = group.plain[place] = round(share)
        padded = trials + 2 * _ADDED_EVENTS
        group.cov[place, place] = _ADDED_EVENTS * (padded - _ADDED_EVENTS) / padded**3


def withhold_zero_errors(names: list[str], groups: list[GroupEstimates]) -> list[Doubt]:
    """Make each standard error of zero, or of rounding, unknown. Returns the warning about them."""
    flat = []
    for group in groups:
        for place in np.flatnonzero(
            np.sqrt(np.maximum(np.diag(group.cov), 0)) <= np.finfo(float).eps * np.abs(group.estimate)
        ):
            group.cov[place, :] = group.cov[:, place] = np.nan
            flat.append(_named(names[place], group))
    if not flat:
        return []
    return [
        Doubt(
            VarianceWarning,
            f"No row that was seen moves {listing(flat)}, so there is no standard error. If other values are rare, "
            "pass subsamples='all', or merge groups.",
        )
    ]
