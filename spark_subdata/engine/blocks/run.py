"""Handing each block, or a summary of it, to a method's local step."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...design.columns.tally import CHECKSUM_MODULUS
from ...design.encoding.rows import Rows
from ...errors import INPUT_CHANGED, SubdataError
from ..checked_table import tally_among
from ..dataset import Dataset
from ..merging import MergeTree, merged
from ..progress import one_pass, purpose
from ..runners.base import Record
from .blocking import MAX_RESULT_BYTES, Blocking, table_bytes
from .tasks import SENT_KEY, BlockResults, BlockRows, BlockTasks, LocalOutput, RowSummary

# What a block's result takes beside its arrays.
RESULT_OVERHEAD_BYTES = 1_000
# A task that shares a block holds about this many copies of it.
_COPIES_PER_SHARE = 3


@dataclass(frozen=True)
class LocalStep:
    """A function to run on each block, with the rough sizes of the two parts of its output."""

    run: Callable[..., LocalOutput]
    result_bytes: int
    pooled_bytes: int = 0


@purpose("fit each block from its sums, with no row moved")
def summarize_blocks(
    dataset: Dataset, blocking: Blocking, start: Callable[[], RowSummary], nbytes: int, step: LocalStep
) -> BlockResults:
    """``step.run(block, summary)`` for each block, where ``start`` makes a summary of ``nbytes``. No row moves."""
    _check_result_size(blocking, step)
    encoder = dataset.encoder
    partitions = dataset.source.partitions(dataset.read_for(encoder))
    to_blocks = MergeTree.of(partitions, nbytes, blocking.count or 1)
    to_driver = MergeTree.of(blocking.planned(dataset), step.pooled_bytes)
    finish = functools.partial(_without_share, step.run)
    return _run(dataset, BlockTasks(encoder, blocking, start, finish, to_blocks, to_driver))


def fit_blocks(dataset: Dataset, blocking: Blocking, step: LocalStep) -> BlockResults:
    """``step.run(block, rows)`` for each block that has rows."""
    return _run_on_rows(dataset, blocking, replace(step, run=functools.partial(_without_share, step.run)), shares=1)


def share_blocks(dataset: Dataset, blocking: Blocking, step: LocalStep, shares: int) -> BlockResults:
    """``step.run(block, rows, share)``, each in a task of its own. A block's result is the list of its shares'."""
    results = _run_on_rows(dataset, blocking, step, shares)
    by_block = defaultdict(list)
    for key, result in results.by_block.items():
        by_block[key // shares].append(result)
    return replace(results, by_block=dict(by_block))


def affordable_shares(dataset: Dataset, blocking: Blocking) -> int:
    """How many tasks each block can have before the cores, or a single machine's memory, run out."""
    runner = dataset.source.runner
    shares = (runner.cores or 1) // blocking.count if blocking.count else 1
    if shares > 1 and runner.capacity is not None:
        shares = min(shares, runner.capacity // (_COPIES_PER_SHARE * table_bytes(dataset) + 1))
    return max(shares, 1)


@purpose("gather and fit each block's rows")
def _run_on_rows(dataset: Dataset, blocking: Blocking, step: LocalStep, shares: int) -> BlockResults:
    moved = blocking.bytes_to_move(dataset)
    _check_result_size(blocking, step)
    capacity = dataset.source.runner.capacity
    waves = 1 if capacity is None else min(math.ceil(moved / capacity) or 1, blocking.count or 1)
    finish = functools.partial(_with_rows, step.run)
    to_driver = MergeTree.of(blocking.planned(dataset) * shares, step.pooled_bytes)
    tasks = BlockTasks(dataset.encoder, blocking, BlockRows, finish, MergeTree(), to_driver, shares, waves=waves)
    return _run(dataset, tasks)


def _run(dataset: Dataset, tasks: BlockTasks) -> BlockResults:
    total = BlockResults()
    for wave in range(tasks.waves):
        records = _one_wave(dataset, replace(tasks, wave=wave))
        dataset.record(tally_among(records))
        results = merged(value for key, value in records if key >= 0) or BlockResults()
        # A lost partition is read again, perhaps in another order, after some blocks have taken their rows from it.
        sent = sum(value for key, value in records if key == SENT_KEY)
        if (results.received - sent) % CHECKSUM_MODULUS:
            raise SubdataError(INPUT_CHANGED)
        total.merge(results)
    total.by_block = dict(sorted(total.by_block.items()))
    return total


def _one_wave(dataset: Dataset, tasks: BlockTasks) -> list[Record]:
    source = dataset.source
    count = tasks.blocking.count
    read = dataset.read_for(tasks.encoder, whole_blocks=count is None)
    with one_pass(source.runner.spark):
        if count is None:  # Stored blocks are fitted where they are read.
            stage = source.read(read, tasks.fit_in_place)
        else:
            scattered = tasks.to_blocks.climb(source.read(read, tasks.scatter))
            stage = scattered.regroup(tasks.gather, count * tasks.shares)
        return tasks.to_driver.climb(stage).collect()


def _without_share(run: Callable[..., LocalOutput], block: int, content: object, share: int) -> LocalOutput:
    return run(block, content)


def _with_rows(run: Callable[[int, Rows, int], LocalOutput], block: int, held: BlockRows, share: int) -> LocalOutput:
    return run(block, Rows.stack(held.pieces), share)


def _check_result_size(blocking: Blocking, step: LocalStep) -> None:
    nbytes = (blocking.count or 1) * step.result_bytes
    if nbytes > MAX_RESULT_BYTES:
        raise SubdataError(
            f"{blocking.count:,} blocks would send {nbytes >> 20:,} MB to the driver, above the limit of "
            f"{MAX_RESULT_BYTES >> 20} MB. Use fewer blocks, terms or rows."
        )
