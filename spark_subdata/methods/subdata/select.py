"""Subdata selection: IBOSS, its divide-and-conquer form, and the papers' random comparators."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.columns import Kind, find_field, kind_of
from ...design.encoder import INPUT_CHANGED, Chunk
from ...design.formula import parse_columns
from ...engine.blocks.blocking import Blocking, check_block_arguments, plan_blocks
from ...engine.dataset import Dataset, dropped_doubts
from ...engine.progress import reported
from ...engine.source import Source
from ...errors import SubdataError, announce, check_choice, check_integer, check_number
from ...kernels.linear.least_squares import normal_equations
from ...sources.routes import as_source
from ..common.doubts import MomentSum, check_moment_size
from .selectors import BlockwiseSelector, Chance, IbossSelector, LeverageLaw, LeverageSelector, Picked, UniformSelector

RANDOM_METHODS = ("uniform", "leverage", "shrinkage-leverage")
METHODS = ("iboss", "iboss-dc", *RANDOM_METHODS)
MAX_SUBDATA_VALUES = 20_000_000


@dataclass(frozen=True)
class Request:
    """A checked set of selection arguments."""

    k: int
    method: str
    chance: Chance
    blocks: int | str | None
    by: str | None
    alpha: float

    @classmethod
    def of(
        cls,
        source: Source,
        k: int,
        method: str,
        key: str | Sequence[str] | None,
        seed: int,
        blocks: int | str | None,
        by: str | None,
        alpha: float,
    ) -> Request:
        check_choice("method", method, METHODS)
        check_block_arguments(blocks, by)
        if method != "iboss-dc" and (blocks is not None or by is not None):
            raise SubdataError(f"method={method!r} has no blocks. Leave out blocks= and by=, or use 'iboss-dc'.")
        names = tuple(key) if isinstance(key, list | tuple) else () if key is None else (key,)
        for name in names:
            is_binary = "binary" in str(find_field(source.schema, name).type)
            if not is_binary and kind_of(source.schema, name) is Kind.VECTOR:
                raise SubdataError(f"Key column {name!r} is a vector. Use a column of single values.")
        chance = Chance(names, check_integer("seed", seed, 0))
        return cls(check_integer("k", k, 1), method, chance, blocks, by, check_number("alpha", alpha, 0, 1, "[]"))

    @property
    def reserved(self) -> list[str]:
        """Columns that a formula's dot leaves out."""
        return [*self.chance.key, *([self.by] if self.by else [])]


@dataclass
class Plan:
    """How to select, once any first pass has run."""

    request: Request
    k: int
    start: Callable[[], Any]
    doubts: list[str]
    law: LeverageLaw | None = None
    blocks: str | None = None

    def weights(self, picked: Picked, n: int) -> np.ndarray | None:
        """For a random method, the rows of the table that each selected row stands for."""
        if self.law is not None:
            return 1 / (len(picked) * self.law.probabilities(picked.guide))
        return np.full(len(picked), n / len(picked)) if self.request.method in RANDOM_METHODS else None


class Selection:
    """The scan's summary: a selector, fed each row's identity."""

    def __init__(self, start: Callable[[], Any], chance: Chance) -> None:
        self.selector, self._chance = start(), chance

    def add(self, chunk: Chunk) -> None:
        self.selector.add(chunk, self._chance.identity(chunk))

    def merge(self, other: Selection) -> None:
        self.selector.merge(other.selector)


class _BlockSizes:
    def __init__(self, blocking: Blocking) -> None:
        self._blocking, self.sizes = blocking, Counter[int]()

    def add(self, chunk: Chunk) -> None:
        self.sizes.update(dict(zip(*(a.tolist() for a in np.unique(self._blocking.assign(chunk), return_counts=True)))))

    def merge(self, other: _BlockSizes) -> None:
        self.sizes.update(other.sizes)


def plan_selection(dataset: Dataset, request: Request) -> Plan:
    guide = dataset.encoder.guide or dataset.design
    k, p, chance = request.k, len(guide.names), request.chance
    if p == 0:
        raise SubdataError("There is no column to select on. Name at least one that varies.")
    width = max(p, len(dataset.design.names))
    if k * width > MAX_SUBDATA_VALUES and (k := min(k, max(dataset.row_count(), 1))) * width > MAX_SUBDATA_VALUES:
        raise SubdataError(
            f"k={request.k:,} rows of {width:,} terms is above the limit of {MAX_SUBDATA_VALUES:,} values. "
            f"Use k={MAX_SUBDATA_VALUES // width:,} or less, or fit all rows with sd.glm."
        )
    if request.method == "iboss":
        doubts = [f"k={k:,} is below 2p={2 * p:,}, so the last columns select no rows. Raise k."] * (k < 2 * p)
        return Plan(request, k, functools.partial(IbossSelector, k, p, chance), doubts)
    if request.method == "iboss-dc":
        return _plan_blockwise(dataset, request, k, p)
    if request.method != "uniform":
        check_moment_size(p)
        moments = dataset.scan(functools.partial(MomentSum, of_guide=True), 8 * p * p).moments
        if moments and k < dataset.tally.rows:
            equations = normal_equations(moments, guide.intercept)
            alpha = 1.0 if request.method == "leverage" else request.alpha
            law = LeverageLaw.of(equations.origin, equations.products, alpha, dataset.tally.rows)
            return Plan(request, k, functools.partial(LeverageSelector, k, law, chance), [], law)
    return Plan(request, k, functools.partial(UniformSelector, k, chance), [])


def _plan_blockwise(dataset: Dataset, request: Request, k: int, p: int) -> Plan:
    blocking = plan_blocks(dataset, request.blocks or "stored", request.by, request.chance.seed)
    sizes = dataset.scan(functools.partial(_BlockSizes, blocking), 1 << 16).sizes
    quotas = block_quotas(sizes, k, even=blocking.kind == "random")
    doubts = []
    if k < 2 * p * len(sizes):
        doubts.append(
            f"k/(2pB) = {k / (2 * p * len(sizes)):.2g} is below 1, so some tails of each block select no rows. "
            f"Raise k to {2 * p * len(sizes):,}, use fewer blocks, or use method='iboss'."
        )
    start = functools.partial(BlockwiseSelector, quotas, p, blocking, request.chance)
    return Plan(request, k, start, doubts, blocks=blocking.describe(len(sizes)))


def block_quotas(sizes: dict[int, int], k: int, even: bool) -> dict[int, int]:
    """k rows shared out evenly where every block can afford it, else in proportion to size."""
    blocks, total = sorted(sizes), sum(sizes.values())
    k = min(k, total)
    if even and min(sizes.values()) * len(blocks) > k + len(blocks):
        sizes, total = dict.fromkeys(blocks, 1), len(blocks)
    quotas = {block: k * sizes[block] // total for block in blocks}
    for block in sorted(blocks, key=lambda b: -(k * sizes[b] % total))[: k - sum(quotas.values())]:
        quotas[block] += 1
    return quotas


def selection_bytes(dataset: Dataset, plan: Plan, carry: Sequence[str]) -> int:
    return 8 * plan.k * (3 * len(dataset.design.names) + len(carry))


def finish_selection(dataset: Dataset, plan: Plan, selector: Any) -> tuple[Picked, list[str]]:
    """The rows in table order, and every doubt about them."""
    picked = selector.picked()
    if picked is None or len(picked) != min(plan.k, dataset.tally.rows):
        raise SubdataError(INPUT_CHANGED)
    picked = picked.take(np.argsort(picked.rows.position, kind="stable"))
    doubts = plan.doubts * (len(picked) < dataset.tally.rows)
    if len(np.unique(picked.identity)) < len(np.unique(picked.rows.position)):
        doubts.append(
            f"The key {', '.join(plan.request.chance.key)} repeats among the selected rows, so ties depend "
            "on the order of the table. Use a key that is unique."
        )
    return picked, doubts


def select_whole_rows(dataset: Dataset, plan: Plan) -> tuple[Picked, list[str]]:
    carry = [*dataset.source.carried_columns, *plan.request.chance.key]
    start = functools.partial(Selection, plan.start, plan.request.chance)
    return finish_selection(dataset, plan, dataset.scan(start, selection_bytes(dataset, plan, carry), carry).selector)


@reported
def select(
    data: Any,
    columns: str | Sequence[str],
    *,
    k: int = 1000,
    method: str = "iboss",
    key: str | Sequence[str] | None = None,
    seed: int = 0,
    blocks: int | str | None = None,
    by: str | None = None,
    alpha: float = 0.9,
    weight_column: str = "weight",
    missing: str = "drop",
) -> Any:
    """Choose k informative rows, and return them whole with their types intact.

    Args:
        data: A Spark or pandas DataFrame, a pyarrow Table, ``sd.parquet`` or ``sd.csv``.
        columns: The columns to select on, in order of choosing. A formula stands for its terms.
        k: The number of rows. Above the row count, all rows come back.
        method: "iboss" takes each column's extremes in one pass, whatever the partitioning.
            "iboss-dc" does so within each block. "uniform" samples without replacement, and
            "leverage" and "shrinkage-leverage" with it; these three add ``weight_column``.
        key: Columns that identify a row. Ties are broken by its hash, else by the row's position.
            With a key, selecting from earlier subdata plus new rows equals selecting from all rows.
        blocks, by: The blocks of "iboss-dc". By default they are the files or partitions.
        alpha: The share of leverage in the probabilities of "shrinkage-leverage".
        missing: "drop" or "raise", for rows with a null or NaN in a used column.

    Returns:
        A Spark DataFrame if Spark ran the job, else a pandas DataFrame.
    """
    source = as_source(data)
    request = Request.of(source, k, method, key, seed, blocks, by, alpha)
    if method in RANDOM_METHODS and weight_column in source.schema.names:
        raise SubdataError(f"The table already has a column {weight_column!r}. Pass another weight_column=.")
    dataset = Dataset(source, parse_columns(columns, source.schema, request.reserved), missing=missing, by=by)
    plan = plan_selection(dataset, request)
    picked, doubts = select_whole_rows(dataset, plan)
    announce(dropped_doubts(dataset.tally) + doubts)
    weights = plan.weights(picked, dataset.tally.rows)
    return source.deliver(picked.table, picked.rows.position, {} if weights is None else {weight_column: weights})
