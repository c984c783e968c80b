"""Handing each block, or a summary of it, to a method's local step.

The step returns a pair. The first is the block's own result, which reaches the driver as it is. The second is
None or a summary that merges with those of the other blocks on the way, so it may be bulky.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...design.encoder import INPUT_CHANGED, Rows, Tally
from ...errors import SubdataError
from ..dataset import Dataset
from ..merging import MergeTree, merged
from ..progress import one_pass
from .blocking import BLOCK_BYTES, Blocking, fewest_blocks, row_bytes, too_large
from .tasks import SENT, TALLY, BlockTasks, Collected, Outcome

# Below Spark's default spark.driver.maxResultSize, with room for the pooled summaries.
MAX_RESULT_BYTES = 700 << 20


@dataclass(frozen=True)
class Step:
    """A local step, with the rough sizes of the two things that it returns."""

    run: Callable[..., tuple[Any, Any]]
    result_bytes: int
    pooled_bytes: int = 0


def summarize_blocks(
    dataset: Dataset, blocking: Blocking, start: Callable[[], Any], nbytes: int, step: Step
) -> tuple[dict[int, Any], Any]:
    """``step.run(block, summary)`` for each block, where a summary takes ``add(rows)`` and merges. No row moves."""
    _check_results(blocking, step)
    to_blocks = MergeTree.of(dataset.source.partitions(dataset.read(coded=True)), nbytes, blocking.count or 1)
    finish, to_driver = (
        functools.partial(_unshared, step.run),
        MergeTree.of(blocking.planned(dataset), step.pooled_bytes),
    )
    outcome = _run(dataset, BlockTasks(dataset.encoder.coded, blocking, start, finish, to_blocks, to_driver))
    return outcome.results, outcome.pooled


def fit_blocks(dataset: Dataset, blocking: Blocking, step: Step) -> tuple[dict[int, Any], Any]:
    """``step.run(block, rows)`` for each block that has rows."""
    step = dataclasses.replace(step, run=functools.partial(_unshared, step.run))
    found, pooled = share_blocks(dataset, blocking, step, 1)
    return {block: result for block, (result,) in found.items()}, pooled


def share_blocks(dataset: Dataset, blocking: Blocking, step: Step, shares: int) -> tuple[dict[int, list[Any]], Any]:
    """``step.run(block, rows, share)`` for each block and share, each in a task of its own."""
    total = _check_sizes(dataset, blocking)
    _check_results(blocking, step)
    capacity = dataset.source.runner.capacity
    waves = 1 if capacity is None else min(math.ceil(total / capacity) or 1, blocking.count or 1)
    finish = functools.partial(_with_rows, step.run)
    to_driver = MergeTree.of(blocking.planned(dataset) * shares, step.pooled_bytes)
    tasks = BlockTasks(dataset.encoder, blocking, Collected, finish, MergeTree(), to_driver, shares)
    outcome = _run(dataset, tasks, waves)
    found = outcome.results
    by_block = {key // shares: [found[key + share] for share in range(shares)] for key in found if key % shares == 0}
    return by_block, outcome.pooled


def affordable_shares(dataset: Dataset, blocking: Blocking) -> int:
    """How many tasks each block can have before the cores, or a single machine's memory, run out."""
    runner = dataset.source.runner
    shares = (runner.cores or 1) // blocking.count if blocking.count else 1
    if shares > 1 and runner.capacity is not None:
        shares = min(shares, runner.capacity // (3 * dataset.row_count() * row_bytes(dataset) + 1))
    return max(shares, 1)


def _run(dataset: Dataset, tasks: BlockTasks, waves: int = 1) -> Outcome:
    source, count, total = dataset.source, tasks.blocking.count, Outcome({})
    read = dataset.read(whole_blocks=count is None, coded=tasks.start is not Collected)
    for wave in range(waves):
        tasks = dataclasses.replace(tasks, wave=(wave, waves))
        with one_pass(source.runner.spark):
            if count is None:  # Stored blocks are fitted where they are read.
                stage = source.read(read, tasks.fit_in_place)
            else:
                stage = tasks.to_blocks.climb(source.read(read, tasks.scatter))
                stage = stage.regroup(tasks.gather, count * tasks.shares)
            records = tasks.to_driver.climb(stage).collect()
        dataset.record(merged(value for key, value in records if key == TALLY) or Tally())
        outcome = merged(value for key, value in records if key >= 0) or Outcome({})
        # A lost partition is read again, perhaps in another order, after some blocks have taken their rows from it.
        if (outcome.received - sum(value for key, value in records if key == SENT)) % 2**64:
            raise SubdataError(INPUT_CHANGED)
        total.merge(outcome)
    total.results = dict(sorted(total.results.items()))
    return total


def _unshared(run: Callable[[int, Any], Any], block: int, content: Any, share: int) -> Any:
    return run(block, content)


def _with_rows(run: Callable[[int, Rows, int], Any], block: int, collected: Collected, share: int) -> Any:
    return run(block, Rows.join(collected.pieces), share)


def _check_results(blocking: Blocking, step: Step) -> None:
    if (nbytes := (blocking.count or 1) * step.result_bytes) > MAX_RESULT_BYTES:
        raise SubdataError(
            f"{blocking.count:,} blocks would send {nbytes >> 20:,} MB to the driver, above the limit of "
            f"{MAX_RESULT_BYTES >> 20} MB. Use fewer blocks, terms or rows."
        )


def _check_sizes(dataset: Dataset, blocking: Blocking) -> int:
    """Refuse blocks that are known to be too large before any row moves. Gives the bytes to regroup."""
    if blocking.kind == "stored":
        return 0
    total = dataset.row_count() * row_bytes(dataset)
    if blocking.kind == "by":
        [((_, label), rows)] = dataset.survey().counts[blocking.column].most_common(1)
        if rows * row_bytes(dataset) > BLOCK_BYTES:
            raise too_large(f"The block {blocking.column}={label}, with {rows:,} rows,")
    elif total > BLOCK_BYTES * (blocking.count or 1):
        raise too_large(f"A block of {total / (blocking.count or 1) / 2**20:,.0f} MB", fewest_blocks(dataset))
    return total
