"""How to select, once any first pass has run, and running that selection."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...design.encoding.rows import Chunk
from ...design.encoding.terms import Design
from ...doubts import Doubt, InputWarning, UsageWarning
from ...engine.blocks.blocking import plan_blocks
from ...engine.dataset import Dataset
from ...engine.progress import purpose
from ...errors import INPUT_CHANGED, SubdataError
from ...estimation.model import check_dense_width
from ...kernels.linear.least_squares import normal_equations
from ...kernels.linear.moments import Moments
from .extreme_selectors import BlockSizes, BlockwiseSelector, IbossSelector, block_quotas
from .random_selectors import LeverageProbabilities, LeverageSelector, SelectionMoments, UniformSelector
from .request import SelectionRequest
from .selected_rows import RowSeeds, SelectedRows, Selector

MAX_SUBDATA_VALUES = 20_000_000
_BLOCK_SIZES_BYTES = 1 << 16
# A selector holds each term encoded, as it was read, and in its heaps.
_COPIES_OF_A_TERM = 3


class Selection(NamedTuple):
    """The rows in table order, and every doubt about them."""

    selected: SelectedRows
    doubts: list[Doubt]


@dataclass
class SelectionPlan:
    dataset: Dataset
    request: SelectionRequest
    k: int
    start: Callable[[], Selector]
    doubts: list[Doubt] = field(default_factory=list)
    probabilities: LeverageProbabilities | None = None
    blocks: str | None = None

    def selector_bytes(self, carry: Sequence[str]) -> int:
        """A selector's rough size, where it also holds the columns ``carry``."""
        return 8 * self.k * (_COPIES_OF_A_TERM * self.dataset.design.width + len(carry))

    def weights(self, selected: SelectedRows) -> np.ndarray | None:
        """The number of the table's rows that each selected row stands for. Only a random method has weights."""
        if self.probabilities is not None:
            return 1 / (len(selected) * self.probabilities.of(selected.select_on))
        return np.full(len(selected), self.dataset.tally.rows / len(selected)) if self.request.is_random else None

    def select_whole_rows(self) -> Selection:
        """Select the rows by one pass, which reads every column."""
        carry = [*self.dataset.source.carried_columns, *self.request.seeds.key]
        start = functools.partial(_SelectionScan, self.start, self.request.seeds)
        return self.finish(self.dataset.scan(start, self.selector_bytes(carry), carry).selector)

    def finish(self, selector: Selector) -> Selection:
        """What a selector chose, once it has seen all rows."""
        selected = selector.selected()
        rows = self.dataset.tally.rows
        if selected is None or len(selected) != min(self.k, rows):
            raise SubdataError(INPUT_CHANGED)
        selected = selected.take(np.argsort(selected.rows.position, kind="stable"))
        doubts = list(self.doubts) if len(selected) < rows else []
        if len(np.unique(selected.identity)) < len(np.unique(selected.rows.position)):
            doubts.append(
                Doubt(
                    InputWarning,
                    f"The key {', '.join(self.request.seeds.key)} repeats among the selected rows, so ties depend "
                    "on the order of the table. Use a key that is unique.",
                )
            )
        return Selection(selected, doubts)


class _SelectionScan:
    """A selector, fed each row's identity."""

    def __init__(self, start: Callable[[], Selector], seeds: RowSeeds) -> None:
        self.selector = start()
        self._seeds = seeds

    def add(self, chunk: Chunk) -> None:
        self.selector.add(chunk, self._seeds.identity(chunk))

    def merge(self, other: _SelectionScan) -> None:
        self.selector.merge(other.selector)


def plan_selection(dataset: Dataset, request: SelectionRequest) -> SelectionPlan:
    """The blockwise and leverage methods take a pass here."""
    design = dataset.encoder.select_on or dataset.design
    if design.width == 0:
        raise SubdataError("There is no column to select on. Name at least one that varies.")
    k = affordable_k(dataset, request.k, max(design.width, dataset.design.width))
    if request.method == "iboss":
        return _plan_iboss(dataset, request, k, design)
    if request.method == "iboss-dc":
        return _plan_blockwise(dataset, request, k, design)
    probabilities = None if request.method == "uniform" else _leverage_probabilities(dataset, request, design)
    if probabilities is None or k >= dataset.tally.rows:
        return SelectionPlan(dataset, request, k, functools.partial(UniformSelector, k, request.seeds))
    start = functools.partial(LeverageSelector, k, probabilities, request.seeds)
    return SelectionPlan(dataset, request, k, start, probabilities=probabilities)


def affordable_k(dataset: Dataset, k: int, width: int) -> int:
    if k * width <= MAX_SUBDATA_VALUES:
        return k
    available = min(k, max(dataset.row_count(), 1))
    if available * width > MAX_SUBDATA_VALUES:
        raise SubdataError(
            f"k={k:,} rows of {width:,} terms is above the limit of {MAX_SUBDATA_VALUES:,} values. "
            f"Use k={MAX_SUBDATA_VALUES // width:,} or less, or fit all rows with sd.glm."
        )
    return available


def _plan_iboss(dataset: Dataset, request: SelectionRequest, k: int, design: Design) -> SelectionPlan:
    plan = SelectionPlan(dataset, request, k, functools.partial(IbossSelector, k, design, request.seeds))
    tails = 2 * design.width
    if k < tails:
        plan.doubts.append(
            Doubt(UsageWarning, f"k={k:,} is below 2p={tails:,}, so the last columns select no rows. Raise k.")
        )
    return plan


@purpose("count each block's rows")
def _plan_blockwise(dataset: Dataset, request: SelectionRequest, k: int, design: Design) -> SelectionPlan:
    blocking = plan_blocks(dataset, request.blocks or "stored", request.by, request.seeds.seed)
    sizes = dataset.scan(functools.partial(BlockSizes, blocking), _BLOCK_SIZES_BYTES).rows
    quotas = block_quotas(sizes, k, even=blocking.is_random)
    start = functools.partial(BlockwiseSelector, quotas, design, blocking, request.seeds)
    plan = SelectionPlan(dataset, request, k, start, blocks=blocking.describe(len(sizes)))
    tails = 2 * design.width * len(sizes)
    if k < tails:
        plan.doubts.append(
            Doubt(
                UsageWarning,
                f"k/(2pB) = {k / tails:.2g} is below 1, so some tails of each block select no rows. "
                f"Raise k to {tails:,}, use fewer blocks, or use method='iboss'.",
            )
        )
    return plan


@purpose("sum the Gram matrix for the leverages")
def _leverage_probabilities(dataset: Dataset, request: SelectionRequest, design: Design) -> LeverageProbabilities:
    check_dense_width(design.width)
    moments = dataset.scan(SelectionMoments, Moments.nbytes(design.width)).moments
    assert moments is not None, "a scan refuses a table without rows"
    alpha = 1.0 if request.method == "leverage" else request.alpha
    return LeverageProbabilities(normal_equations(moments, design.intercept), alpha, dataset.tally.rows)
