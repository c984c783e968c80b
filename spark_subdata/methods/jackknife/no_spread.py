"""Estimates on which every row agrees, which is no proof that the population does."""

import numpy as np

from ...errors import listing
from ...results.fits.jackknife import GroupEstimates
from ...results.inference import DEFAULT_LEVEL, critical_value
from .request import Found, Request

# Agresti and Coull's: the standard error of a share as if it had two more events and two more non-events.
_ADDED_EVENTS = 2
_ROUNDING = 1e-12


def treat_shares_exactly(request: Request, found: Found) -> None:
    """Give each mean of a 0/1 column its trials, and an error above zero where it had no event."""
    place = 0
    for statistic in request.statistics:
        if statistic.located and found.is_binary[request.inputs.index(statistic.inputs[0])]:
            shares = np.array([group.plain[place] for group in found.groups])
            # A column that never varies may be any kind of number.
            if (shares > _ROUNDING).any() and (shares < 1 - _ROUNDING).any():
                for group in found.groups:
                    _as_share(group, place)
        place += len(statistic.names)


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


def withhold_zero_errors(names: list[str], groups: list[GroupEstimates]) -> list[str]:
    """Make each standard error of zero, or of rounding, unknown. Returns the warning about them."""
    flat = []
    for group in groups:
        for place in np.flatnonzero(np.diag(group.cov) <= (np.finfo(float).eps * group.estimate) ** 2):
            group.cov[place, :] = group.cov[:, place] = np.nan
            flat.append(names[place] if group.label is None else f"{names[place]} in {group.label}")
    if not flat:
        return []
    return [
        f"No row that was seen moves {listing(flat)}, so there is no standard error. If other values are rare, "
        "pass subsamples='all', or merge groups."
    ]
