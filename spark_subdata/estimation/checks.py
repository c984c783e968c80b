"""The checks that every regression goes through. A *doubt* is a warning's text, before it is raised."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..design.encoding.terms import INTERCEPT, Design
from ..engine.blocks.blocking import Blocking
from ..engine.dataset import Dataset
from ..engine.progress import call_record
from ..errors import listing
from ..results.estimates import Estimates
from .audit import Audit
from .clusters import ClusterMeat, Clusters
from .newton import Ending

# The level of a test behind a warning. It is low, so that a model that holds is rarely doubted.
DOUBT_LEVEL = 0.002
_MAX_BLOCK_DOUBTS = 3
_FEW_CLUSTERS = 30
_DOMINANT_SHARE = 0.15


@dataclass(frozen=True)
class Evidence:
    """What a fit hands to the checks. A check does not apply to a fit that has None for what it looks at."""

    design: Design
    estimates: Estimates
    audit: Audit | None = None
    ending: Ending | None = None
    clusters: Clusters | None = None
    where: str = ""  # Such as " in the subdata".
    has_effects: bool = False  # Absorbed ones.


def _collinearity(fit: Evidence) -> list[str]:
    doubts = []
    dropped = flagged(fit.design.names, np.isnan(fit.estimates.coef[1:]))
    if dropped:
        others = "the effects or earlier terms" if fit.has_effects else "earlier terms"
        doubts.append(f"Dropped {listing(dropped)}: constant or collinear with {others}{fit.where}.")
    single = [part.label for part in fit.design.parts if not part.names]
    if single:
        doubts.append(f"Dropped {listing(single)}: constant, with a single level.")
    return doubts


def _convergence(fit: Evidence) -> list[str] | None:
    return convergence_doubts(fit.ending, fit.design.names, fit.where, fit.has_effects) if fit.ending else None


def _cluster_sizes(fit: Evidence) -> list[str] | None:
    return cluster_doubts(fit.clusters) if fit.clusters else None


def _variance(fit: Evidence) -> list[str] | str | None:
    if fit.audit is None or fit.audit.abstention:
        return fit.audit.abstention if fit.audit else None
    doubt = f"{fit.audit.finding}, so these standard errors mislead. {fit.audit.remedy}"
    return [doubt] if fit.audit.finding else []


# Each returns its doubts, or why it could not run, or None where it does not apply.
CHECKS: dict[str, Callable[[Evidence], list[str] | str | None]] = {
    "Collinear terms": _collinearity,
    "Convergence and separation": _convergence,
    "The clusters' number and sizes": _cluster_sizes,
    "The model's variance against the sandwich": _variance,
}


def run_checks(fit: Evidence) -> list[str]:
    """The doubts of all checks. What became of each goes into the call's record."""
    doubts = []
    for name, check in CHECKS.items():
        found = check(fit)
        if isinstance(found, str):
            call_record().checks.append(f"{name}: could not run, because {found}.")
        elif found is not None:
            doubts += recorded(name, found)
    return doubts


def recorded(check: str, doubts: list[str]) -> list[str]:
    """Put a check's outcome into the call's record, and return its doubts. A method's own checks use this too."""
    call_record().checks.append(f"{check}: {'warned' if doubts else 'passed'}.")
    return doubts


def convergence_doubts(ending: Ending, names: list[str], where: str = "", has_effects: bool = False) -> list[str]:
    """Doubts about separation, or about steps that ran out. ``names`` are the slopes'."""
    if ending.converged:
        return []
    terms = listing(flagged([INTERCEPT, *names], ending.diverging)) or "some effects"
    if ending.separated:
        or_else = "" if has_effects else ", or use a penalty"
        return [
            f"Separation{where}: the response is predicted perfectly along {terms}, so their estimates are not "
            f"finite and mean nothing. Merge or drop those terms{or_else}."
        ]
    return [f"The fit did not converge{where}: {terms} still moved. Do not rely on it; try another link."]


def cluster_doubts(clusters: Clusters) -> list[str]:
    doubts = [doubt for name, meat in clusters.by_column.items() for doubt in _size_doubts(name, meat)]
    if clusters.is_repaired:
        doubts.append(
            "The two-way clustered covariance had negative variances, which were set to zero. That is common with few "
            "clusters or many terms. Compare the errors with those of each column alone."
        )
    return doubts


def _size_doubts(name: str, meat: ClusterMeat) -> list[str]:
    """Doubts about clusters that are few, or worth few."""
    share = meat.largest / meat.size
    if meat.count < _FEW_CLUSTERS:
        fault = f"There are only {meat.count} clusters of {name!r}"
    elif share > _DOMINANT_SHARE:
        fault = f"One cluster of {name!r} has {share:.0%} of the weight"
    elif meat.effective_count < _FEW_CLUSTERS:
        fault = f"The {meat.count:,} clusters of {name!r} are so uneven that they count as {meat.effective_count:.0f}"
    else:
        return []
    return [f"{fault}, so the standard errors may be too small. Cluster by a finer column, or fit the clusters' means."]


def block_doubts(dataset: Dataset, blocking: Blocking, troubles: Mapping[int, str]) -> list[str]:
    """The first few blocks' troubles, each with its block's name."""
    return first_few([f"In {blocking.label(dataset, block)}, {trouble}." for block, trouble in troubles.items()])


def first_few(doubts: list[str], units: str = "blocks") -> list[str]:
    """Shorten a list of doubts about single blocks or groups, of which there may be thousands."""
    more = len(doubts) - _MAX_BLOCK_DOUBTS
    return doubts if more <= 0 else [*doubts[:_MAX_BLOCK_DOUBTS], f"The like holds for {more:,} more {units}."]


def flagged(names: Sequence[str], flags: np.ndarray) -> list[str]:
    """The names whose flag is set."""
    return [name for name, flag in zip(names, flags) if flag]
