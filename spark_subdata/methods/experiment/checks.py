"""The doubts about an experiment's assignment."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from ...doubts import Doubt, ExperimentWarning
from ...errors import SubdataError, check_number, listing
from ...kernels.linear.moments import Moments

# The usual level for these tests. It is low, since every experiment is put to them.
_MISMATCH_LEVEL = 0.001


def planned_shares(shares: Mapping[object, float] | None, arms: Mapping[object, str]) -> dict[str, float]:
    """Each planned arm's share, by its label. ``arms`` has the label for each name of one that was seen."""
    if shares is None:
        return dict.fromkeys(arms.values(), 1 / len(set(arms.values())))
    planned = {arms.get(arm, str(arm)): share for arm, share in shares.items()}
    if lacking := sorted(set(arms.values()) - planned.keys()):
        raise SubdataError(f"shares= lacks the arm {listing(lacking)}. Give every arm's share, or filter its rows out.")
    return {arm: share / sum(planned.values()) for arm, share in planned.items()}


def check_shares(shares: object) -> None:
    if shares is not None and not isinstance(shares, Mapping):
        raise SubdataError(f"shares must be a dict by arm, such as {{'A': 0.9, 'B': 0.1}}, not {shares!r}.")
    for arm, share in (shares or {}).items():
        check_number(f"shares[{arm!r}]", share, 0)


def mismatch_doubts(units: Mapping[str, int], planned: Mapping[str, float]) -> list[Doubt]:
    """Pearson's test of the arms' sizes. A planned arm with no rows counts too."""
    counts = np.array([units.get(arm, 0) for arm in planned])
    expected = counts.sum() * np.array(list(planned.values()))
    p_value = special.chdtrc(len(counts) - 1, ((counts - expected) ** 2 / expected).sum())
    if p_value >= _MISMATCH_LEVEL:
        return []
    sizes = "; ".join(
        f"{arm!r} has {count:,} for {due:,.0f}" for arm, count, due in list(zip(planned, counts, expected))[:8]
    )
    return [
        Doubt(
            ExperimentWarning,
            f"Sample-ratio mismatch: the arms' units are not in the planned shares ({sizes}; p = "
            f"{max(p_value, 1e-300):.1g}). Units may have been lost from an arm, which biases every metric. Find out "
            "why before you read on, or pass shares= if the split was meant to be uneven.",
        )
    ]


def are_lost_unevenly(kept: np.ndarray, units: np.ndarray) -> bool:
    """Whether two arms differ in the share of their units that have a value."""
    share = kept.sum() / units.sum()
    variance = share * (1 - share) * (1 / units).sum()
    return bool(variance and special.chdtrc(1, np.diff(kept / units).item() ** 2 / variance) < _MISMATCH_LEVEL)


@np.errstate(all="ignore")
def imbalance_doubts(columns: Sequence[str], control: Moments, arms: Mapping[str, Moments]) -> list[Doubt]:
    """Test each covariate's mean, and how often it is missing, between each arm and the control."""
    differing = []
    for arm, own in arms.items():
        both = control + own
        variances = np.diag(both.about(both.mean).products)[1:] / (both.weight - 1)
        statistics = (own.mean - control.mean) / np.sqrt(variances * (1 / own.weight + 1 / control.weight))
        varies = variances > (1e-12 * both.mean) ** 2
        is_off = varies & (2 * special.ndtr(-np.abs(statistics)) * varies.sum() * len(arms) < _MISMATCH_LEVEL)
        differing += [f"{columns[j]} in {arm}" for j in np.unique(np.flatnonzero(is_off) // 2)]
    if not differing:
        return []
    return [
        Doubt(
            ExperimentWarning,
            f"The column {listing(differing)} differs from the control by more than chance. If the treatment can "
            "change it, adjusting for it biases the results, so leave it out of adjust=. Otherwise check the "
            "assignment.",
        )
    ]
