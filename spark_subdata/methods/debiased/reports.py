"""What the driver makes of the pilots' reports."""

import math
from collections.abc import Mapping
from typing import Protocol, TypeVar

import numpy as np

from ...design.columns.keys import Key
from ...doubts import BiasWarning, ClusterWarning, Doubt, DroppedRowsWarning, SmallSampleWarning
from ...engine.blocks.blocking import Blocking
from ...engine.dataset import Dataset
from ...errors import SubdataError, listing
from ...estimation.checks import block_doubts
from ...estimation.clusters import require_clusters
from ...kernels.likelihood.observations import Totals
from .pilot import PilotReport
from .pilot_fit import PilotSettings
from .projection import MIN_ROWS_PER_TERM, Projection

# A block finds its s terms with about this many times s log d rows. The paper's tests fail near 4.
_ROWS_PER_SIGNAL = 6
# A pooled squared score counts as a signal this far above 2 log d, which is what noise reaches.
_SIGNAL_MARGIN = 4
# With fewer events than this for the intercept and each term that matters, estimates are far from normal.
_EVENTS_PER_SIGNAL = 10
_MIN_EVENTS = 50
# Of the rows. Among many blocks a few leak by chance.
_MAX_LEAKING_SHARE = 0.15
# The sizes of random blocks vary.
_BLOCK_MARGIN = 1.25


class HasReport(Protocol):
    report: PilotReport


_Local = TypeVar("_Local", bound=HasReport)


def usable_blocks(by_block: Mapping[int, _Local | None]) -> list[_Local]:
    """The results of the blocks that had something to say, less any few whose bias is unbounded."""
    usable = [result for result in by_block.values() if result is not None]
    if not usable:
        raise SubdataError("No block has enough rows and a response that varies. Use fewer, random blocks.")
    reports = [result.report for result in usable]
    if _is_mostly_leaking(reports):
        return usable
    # Their small variances would let them outweigh the rest.
    return [result for result, leaks in zip(usable, _leaking(reports)) if not leaks]


def _leaking(reports: list[PilotReport]) -> list[bool]:
    """Flag the blocks whose projection leaks. Where most needed the exact one, so did those too small for it."""
    is_needed = np.mean([report.projection is Projection.NEEDED for report in reports]) > 0.5
    return [
        not report.projection.is_exact if is_needed else report.projection is Projection.LEAKING for report in reports
    ]


def _is_mostly_leaking(reports: list[PilotReport]) -> bool:
    share = np.average(_leaking(reports), weights=[report.totals.rows for report in reports])
    return bool(share > _MAX_LEAKING_SHARE)


def projection_notes(by_block: Mapping[int, HasReport | None], reports: list[PilotReport]) -> list[str]:
    """What a summary says of the blocks that are used, whose ``reports`` these are."""
    exact = sum(report.projection.is_exact for report in reports)
    where = "" if exact == len(by_block) else f" in {exact:,} of {len(by_block):,} blocks"
    notes = [f"Each term is projected exactly on all the others{where}."] if exact else []
    left_out = sum(result is not None for result in by_block.values()) - len(reports)
    return notes + ([f"Blocks too small to be cleared of bias are left out: {left_out:,}."] if left_out else [])


def pilot_doubts(dataset: Dataset, blocking: Blocking, by_block: Mapping[int, HasReport | None]) -> list[Doubt]:
    """Doubts about single blocks that were unused, or whose pilot had trouble."""
    unused = Doubt(DroppedRowsWarning, "there are too few rows or the response is constant, so it is unused")
    troubles = {block: result.report.trouble if result else unused for block, result in by_block.items()}
    return block_doubts(dataset, blocking, {block: trouble for block, trouble in troubles.items() if trouble})


def pooled_scale(settings: PilotSettings, reports: list[PilotReport]) -> float:
    """The residual variance, or 1 where the family fixes it."""
    if not settings.family.has_free_scale:
        return 1.0
    return sum(report.rss for report in reports) / sum(report.df for report in reports)


def cautious_scale(settings: PilotSettings, reports: list[PilotReport]) -> float:
    """The scale, or the overdispersion where the family fixes the scale too low."""
    if settings.family.has_free_scale:
        return pooled_scale(settings, reports)
    return max(1.0, sum(report.score_squares for report in reports) / sum(report.information for report in reports))


def floor_scale(settings: PilotSettings, reports: list[PilotReport]) -> float:
    """The scale at which the model's variance is a floor under the sandwich's.

    A clustered linear model has none. Its variance can rightly be far below the model's, and a term that few rows
    carry gets few degrees of freedom instead.
    """
    return 0.0 if settings.is_clustered and settings.family.is_linear else cautious_scale(settings, reports)


def cluster_counts(cluster: Key, reports: list[PilotReport]) -> list[int]:
    """The clusters in the blocks that are used. A single one is refused."""
    count = sum(report.clusters for report in reports)
    for name in cluster:
        require_clusters(name, count)
    return [count] * len(cluster)


def unseen_reason(terms: list[str]) -> Doubt:
    return Doubt(
        ClusterWarning,
        f"There is no standard error for {listing(terms)}, because the clusters that decide it are fitted exactly. "
        "That happens where one cluster alone has a level, and where a block has few clusters for the terms that are "
        "constant within them. Use fewer blocks or terms, or more clusters.",
    )


def confounded_terms(reports: list[PilotReport]) -> np.ndarray:
    """Flag, in each block, the terms that absorb a column which is collinear there but not everywhere."""
    everywhere = set.intersection(*(set(report.collinear) for report in reports))
    flags = np.zeros((len(reports), len(reports[0].scores)), bool)
    for i, report in enumerate(reports):
        for column in set(report.collinear) - everywhere:
            flags[i, report.collinear[column]] = True
    return flags


def _log_terms(reports: list[PilotReport]) -> float:
    return math.log(max(len(reports[0].scores) - 1, 3))


def estimate_sparsity(settings: PilotSettings, reports: list[PilotReport]) -> int:
    return int(_signals(settings, reports).sum())


def _signals(settings: PilotSettings, reports: list[PilotReport]) -> np.ndarray:
    """Flag the terms that matter. Blocks that are too small miss some, but those still show in the pooled scores."""
    rows = sum(report.totals.rows for report in reports)
    votes = np.zeros(len(reports[0].scores))
    pooled_scores = np.zeros(len(votes))
    for report in reports:
        share = report.totals.rows / rows
        votes[report.support] += share
        pooled_scores += math.sqrt(share) * report.scores
    threshold = (2 * _log_terms(reports) + _SIGNAL_MARGIN) * cautious_scale(settings, reports)
    return (votes > 0.5) | (pooled_scores**2 > threshold)


def bias_doubts(settings: PilotSettings, reports: list[PilotReport], sparsity: int) -> list[Doubt]:
    """The first reason why the estimates may not be centred and normal."""
    return (
        _few_event_doubts(settings, reports, sparsity)
        or _leak_doubts(reports)
        or _block_count_doubts(settings, reports, sparsity)
    )


def _leak_doubts(reports: list[PilotReport]) -> list[Doubt]:
    if not _is_mostly_leaking(reports):
        return []
    rows = sum(report.totals.rows for report in reports)
    terms = len(reports[0].scores)
    most_blocks = int(rows / (_BLOCK_MARGIN * MIN_ROWS_PER_TERM * terms))
    remedy = "Use fewer terms, and centre variables before multiplying them"
    if 1 <= most_blocks < len(reports):
        remedy = f"Use blocks={most_blocks} or fewer, which leaves rows enough to project exactly"
    elif most_blocks >= 1:
        remedy = "Leave out lam_node= and peak=, so that the terms are projected exactly"
    return [
        Doubt(
            BiasWarning,
            f"Some terms so nearly repeat the chosen ones that bias may make the p-values too small. {remedy}.",
        )
    ]


def _few_event_doubts(settings: PilotSettings, reports: list[PilotReport], sparsity: int) -> list[Doubt]:
    """A warning if the rarer outcome, or the sum of the counts, is too small for normal intervals."""
    if settings.family.is_linear:
        return []
    totals = sum((report.totals for report in reports), Totals())
    events = totals.weight * settings.family.event_rate(totals.mean)
    if totals.mean >= 1 or events >= max(_MIN_EVENTS, _EVENTS_PER_SIGNAL * (sparsity + 1)):
        return []
    return [
        Doubt(
            SmallSampleWarning,
            f"There are only {events:.0f} events, too few for these p-values and intervals. Use more rows, or fit a "
            "few terms chosen beforehand with sd.glm.",
        )
    ]


def _block_count_doubts(settings: PilotSettings, reports: list[PilotReport], sparsity: int) -> list[Doubt]:
    """A warning if the blocks are too many for this sparsity."""
    if all(report.is_full for report in reports):  # Then nothing rests on sparsity.
        return []
    totals = sum((report.totals for report in reports), Totals())
    n = totals.rows * settings.family.information_share(totals.mean)
    s = max(sparsity, 1)
    # Clusters leave fewer rows in effect for finding the terms that matter.
    effects = sum(report.design_effects for report in reports) / len(reports)
    n /= max(float((effects * _signals(settings, reports)).sum()) / s, 1.0)
    log_d = _log_terms(reports)
    most_blocks = n / (_ROWS_PER_SIGNAL * s * log_d)
    if settings.kind == "lasso":
        most_blocks = min(most_blocks, max(1.0, math.sqrt(n) / (s * log_d)))  # Theorems 3.3 and 3.8.
    elif not settings.family.is_linear:
        most_blocks = min(most_blocks, max(1.0, math.sqrt(n) / s))  # Each refit is biased by about s / n_k.
    if len(reports) <= most_blocks:
        return []
    facts = f"{totals.rows:,} rows, {len(reports[0].scores) - 1:,} terms and about {sparsity:,} that matter"
    if most_blocks < 1:
        return [Doubt(BiasWarning, f"The model is not sparse enough for {facts}: the p-values may be too small.")]
    return [
        Doubt(
            BiasWarning,
            f"{len(reports):,} blocks are too many for {facts}: bias may make the p-values too small. "
            f"Use blocks={int(most_blocks)} or fewer.",
        )
    ]
