"""What the driver makes of the pilots' reports."""

import math
from collections.abc import Mapping
from typing import Protocol, TypeVar

import numpy as np

from ...engine.blocks.blocking import Blocking
from ...engine.dataset import Dataset
from ...errors import SubdataError
from ...kernels.likelihood import Totals
from ..common.doubts import block_doubts
from .pilot import PilotReport
from .pilot_fit import PilotSettings

# A block finds its s terms with about this many times s log d rows. The paper's tests fail near 4.
_ROWS_PER_SIGNAL = 6
# A pooled squared score counts as a signal this far above 2 log d, which is what noise reaches.
_SIGNAL_MARGIN = 4


class HasReport(Protocol):
    report: PilotReport


_Local = TypeVar("_Local", bound=HasReport)


def usable_blocks(by_block: Mapping[int, _Local | None]) -> list[_Local]:
    """The results of the blocks that had something to say."""
    usable = [result for result in by_block.values() if result is not None]
    if not usable:
        raise SubdataError("No block has enough rows and a response that varies. Use fewer, random blocks.")
    return usable


def pilot_doubts(dataset: Dataset, blocking: Blocking, by_block: Mapping[int, HasReport | None]) -> list[str]:
    """About single blocks that were unused, or whose pilot had trouble."""
    unused = "there are too few rows or the response is constant, so it is unused"
    troubles = {block: result.report.trouble if result else unused for block, result in by_block.items()}
    return block_doubts(dataset, blocking, {block: trouble for block, trouble in troubles.items() if trouble})


def pooled_scale(settings: PilotSettings, reports: list[PilotReport]) -> float:
    """The residual variance, or 1 where the family fixes it."""
    if not settings.family.has_free_scale:
        return 1.0
    return sum(report.rss for report in reports) / sum(report.df for report in reports)


def confounded_terms(reports: list[PilotReport]) -> np.ndarray:
    """For each block, the terms that absorb a column which is collinear there but not everywhere."""
    everywhere = set.intersection(*(set(report.collinear) for report in reports))
    flags = np.zeros((len(reports), len(reports[0].scores)), bool)
    for i, report in enumerate(reports):
        for column in set(report.collinear) - everywhere:
            flags[i, report.collinear[column]] = True
    return flags


def _log_terms(reports: list[PilotReport]) -> float:
    return math.log(max(len(reports[0].scores) - 1, 3))


def estimate_sparsity(settings: PilotSettings, reports: list[PilotReport]) -> int:
    """How many terms matter. Blocks that are too small miss some, but those still show in the pooled scores."""
    rows = sum(report.totals.rows for report in reports)
    votes = np.zeros(len(reports[0].scores))
    pooled_scores = np.zeros(len(votes))
    for report in reports:
        share = report.totals.rows / rows
        votes[report.support] += share
        pooled_scores += math.sqrt(share) * report.scores
    threshold = (2 * _log_terms(reports) + _SIGNAL_MARGIN) * pooled_scale(settings, reports)
    return int(((votes > 0.5) | (pooled_scores**2 > threshold)).sum())


def block_count_doubts(settings: PilotSettings, reports: list[PilotReport], sparsity: int) -> list[str]:
    """A warning if the blocks are too many for this sparsity."""
    totals = sum((report.totals for report in reports), Totals())
    n = totals.rows * settings.family.information_share(totals.mean)
    s = max(sparsity, 1)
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
        return [f"The model is not sparse enough for {facts}: the p-values may be too small."]
    return [
        f"{len(reports):,} blocks are too many for {facts}: bias may make the p-values too small. "
        f"Use blocks={int(most_blocks)} or fewer."
    ]
