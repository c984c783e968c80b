"""Laying a panel out: where it is read if its levels are few, and else in buckets of the largest effect."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ....design.columns.keys import Key, KeyIndex, plain_keys
from ....design.encoding.rows import Chunk, Rows
from ....design.syntax.formula import effect_label
from ....engine.dataset import Dataset
from ....engine.keyed.buckets import Buckets, bucket_rows
from ....engine.keyed.census import Census, CensusPlan
from ....engine.keyed.items import Items, chunks_of
from ....engine.keyed.rows import KeyedRows
from ....engine.progress import purpose
from ....engine.reservoir import Reservoir, SamplePlan
from ....errors import INPUT_CHANGED, SubdataError
from ....estimation.covariance import CovarianceType
from ....estimation.plan import record_effects_plan, tabulated_levels
from ....kernels.families.base import Family
from ....kernels.hashing import Stream, row_hash
from ....kernels.linear.moments import nearby_origin
from ....kernels.matrix.sparse_parts import Indicators
from ....kernels.matrix.split import SplitMatrix
from .panel import Sieve
from .tabulation import Tabulation, UnitSample

# The first pass keeps an effect's levels up to this many, and else only estimates their number.
SURVEYED_LEVELS = 100_000
MAX_SHARED_LEVELS = 5_000_000
# From so many columns of categoricals, a panel's rows keep them as codes.
MIN_SPARSE_TERMS = 20
_BYTES_PER_KEY = 32
_MIN_SAMPLED_UNITS = 30


@dataclass(frozen=True)
class Levels:
    """The shared levels. The largest effect is first; if it has local levels, its index has only the heavy ones."""

    effects: list[Key]
    indices: list[KeyIndex]
    has_local: bool

    @property
    def starts(self) -> np.ndarray:
        """Each effect's first code, and then their number."""
        return np.cumsum([0, *map(len, self.indices)])

    def spans(self) -> list[slice]:
        return list(map(slice, self.starts[:-1], self.starts[1:]))

    def codes_of(self, keys: pa.RecordBatch) -> np.ndarray:
        codes = np.full((len(self.effects), len(keys)), -1, np.int32)
        for e, (index, start) in enumerate(zip(self.indices, self.starts)):
            if len(index):
                codes[e] = index.find(keys)
            if (e or not self.has_local) and codes[e].min() < 0:
                raise SubdataError(INPUT_CHANGED)
            codes[e] += start
        return codes

    def rows_of(self, family: Family, origin: np.ndarray, cluster: Key, chunk: Chunk) -> KeyedRows:
        codes = self.codes_of(chunk.keys(list(dict.fromkeys(name for key in self.effects for name in key))))
        keys = chunk.keys(list(dict.fromkeys([*self.effects[0], *cluster])))
        return panel_rows(chunk.rows, keys, family, origin, codes)


@dataclass
class Layout:
    """The panel's rows as its passes take them, with the levels that all tasks share."""

    levels: Levels
    origin: np.ndarray
    items: Items[KeyedRows]
    sieve: Sieve
    first: Tabulation | None  # That of the first pass, if it could make one.
    # For the audit: a uniform sample from that pass, or else the plan of a sample from the buckets.
    sample: KeyedRows | None = None
    units: UnitSample | None = None


def lay_out(
    dataset: Dataset, family: Family, effects: list[Key], cluster: Key, cov_type: CovarianceType, seed: int
) -> Layout:
    """Survey the effects by one pass, or by two if more than one effect has very many levels."""
    plan = None if cluster else SamplePlan.of(dataset, dataset.design.width, seed)
    few_levels = tabulated_levels(cov_type, dataset.design.width)
    survey = _survey(dataset, family, effects, [SURVEYED_LEVELS] * len(effects), few_levels, plan)
    order = np.argsort([-census.count for census in survey.censuses], kind="stable").tolist()
    if any(survey.censuses[e].index is None for e in order[1:]):
        limits = [0 if e == order[0] else MAX_SHARED_LEVELS for e in range(len(effects))]
        _require_room(effects, order, [census.count for census in survey.censuses])
        survey = _survey(dataset, family, effects, limits, few_levels=0, sample=None)
    has_local = survey.tabulation is None
    all_levels = sum(census.count for census in survey.censuses)
    record_effects_plan(effect_label(effects[order[0]]), all_levels, few_levels, cov_type, is_shuffled=has_local)
    indices = [survey.censuses[e].index for e in order]
    if has_local:
        indices[0] = survey.censuses[order[0]].heavy()
    known = [index for index in indices if index is not None]
    if len(known) < len(indices):
        raise _too_many_levels(effects, order)
    levels = Levels([effects[e] for e in order], known, has_local)

    assert survey.origin is not None, "a scan refuses a table without rows"
    size = int(levels.starts[-1])
    rows = chunks_of(dataset, dense=True).converted(functools.partial(levels.rows_of, family, survey.origin, cluster))
    sieve = Sieve(family, levels.effects[0] if has_local else None, np.zeros(size, np.int8))
    if has_local:
        buckets = Buckets(rows, levels.effects[0], dataset.design.width)
        layout = Layout(levels, survey.origin, buckets, sieve, None)
        if plan:
            share = max(plan.size / dataset.tally.rows, _MIN_SAMPLED_UNITS / survey.censuses[order[0]].count)
            layout.units = UnitSample(levels.effects[0], min(share, 1.0), plan.size, seed)
        return layout
    codes = [np.arange(size)[levels.spans()[order.index(e)]] for e in range(len(effects))]
    sample = survey.sample.selected() if survey.sample else None
    if sample:
        sample = replace(sample, values=sample.values - survey.origin, codes=levels.codes_of(sample.keys))
    return Layout(levels, survey.origin, rows, sieve, survey.renumbered(codes, size), sample)


@purpose("count the effects' levels, and tabulate them while they are few")
def _survey(
    dataset: Dataset, family: Family, effects: list[Key], limits: list[int], few_levels: int, sample: SamplePlan | None
) -> Survey:
    width = dataset.design.width
    plans = [CensusPlan(key, limit, bucket_rows(width)) for key, limit in zip(effects, limits)]
    nbytes = _BYTES_PER_KEY * sum(limits) + Tabulation.nbytes(few_levels, width) + (sample.nbytes if sample else 0)
    return dataset.scan(functools.partial(Survey, family, plans, few_levels, sample), nbytes, dense=True)


def _require_room(effects: list[Key], order: list[int], counts: list[int]) -> None:
    if sum(counts[e] for e in order[1:]) > MAX_SHARED_LEVELS:
        raise _too_many_levels(effects, order)


def _too_many_levels(effects: list[Key], order: list[int]) -> SubdataError:
    largest, second = (effect_label(effects[e]) for e in order[:2])
    return SubdataError(
        f"Only the largest effect, {largest!r}, may have any number of levels. The others have more than "
        f"{MAX_SHARED_LEVELS:,} together. Merge levels of {second!r}, or leave it out."
    )


def panel_rows(rows: Rows, keys: pa.RecordBatch, family: Family, origin: np.ndarray, codes: np.ndarray) -> KeyedRows:
    """Rows about the origin, with their keys. A linear model's offset is taken off its response."""
    y, offset = (rows.less_offset(rows.y), None) if family.is_linear else (rows.y, rows.offset)
    others = (codes, keys, rows.weight, offset, rows.frequency, rows.position)
    x = rows.x
    if isinstance(x, SplitMatrix) and isinstance(x.sparse, Indicators):
        of_sparse = np.delete(origin[:-1], x.dense_at)
        if len(of_sparse) >= MIN_SPARSE_TERMS and not of_sparse.any():
            values = x.dense.in_row_order(origin[np.append(x.dense_at, -1)], y)
            return KeyedRows(values, *others, indicators=x.sparse, dense_at=x.dense_at)
    return KeyedRows(x.in_row_order(origin, y), *others)


class Survey:
    """The first pass's sums. Level i of effect e has the code ``i * effects + e`` here, so each effect can grow."""

    def __init__(self, family: Family, plans: list[CensusPlan], few_levels: int, sample: SamplePlan | None) -> None:
        self._seed = sample.seed if sample else 0
        # About zero, and without codes, as neither is settled yet.
        self.sample: Reservoir[KeyedRows] | None = Reservoir(sample.size, sample.share) if sample else None
        self._family = family
        self._columns = list(dict.fromkeys(name for plan in plans for name in plan.key))
        self._few_levels = few_levels
        self.censuses = list(map(Census, plans))
        self.origin: np.ndarray | None = None
        self.tabulation: Tabulation | None = None

    @property
    def has_few_levels(self) -> bool:
        are_known = all(census.index is not None for census in self.censuses)
        return are_known and sum(census.count for census in self.censuses) <= self._few_levels

    @property
    def _size(self) -> int:
        return len(self.censuses) * max(census.count for census in self.censuses)

    def add(self, chunk: Chunk) -> None:
        rows = chunk.rows
        if self.origin is None:
            y = rows.less_offset(rows.y) if self._family.is_linear else np.zeros(len(rows))
            self.origin = nearby_origin(rows.x, y, rows.weight)
        keys = chunk.keys(self._columns)
        numbers = [census.add(keys, rows.position) for census in self.censuses]
        if not self.has_few_levels:
            self.tabulation = self.sample = None
            return
        if self.sample:
            self.sample.offer_by_hash(
                row_hash(rows.position, self._seed, Stream.SAMPLE), functools.partial(self._drawn, rows, keys)
            )
        codes = np.array(numbers) * np.int32(len(numbers)) + np.arange(len(numbers), dtype=np.int32)[:, None]
        sieve = Sieve(self._family, None, np.zeros(self._size, np.int8))
        self._include(Tabulation.of(sieve, None, True, panel_rows(rows, keys, self._family, self.origin, codes)))

    def _drawn(self, rows: Rows, keys: pa.RecordBatch, drawn: np.ndarray) -> KeyedRows:
        no_codes = np.empty((0, len(drawn)), np.int32)
        found = panel_rows(
            rows.take(drawn), plain_keys(keys.take(drawn)), self._family, np.zeros(rows.x.width + 1), no_codes
        )
        return replace(found.densified(), position=None)

    def merge(self, other: Survey) -> None:
        if other.origin is None:
            return
        self.origin = other.origin if self.origin is None else self.origin
        numbers = [own.merge(theirs) for own, theirs in zip(self.censuses, other.censuses)]
        if not self.has_few_levels or other.tabulation is None:
            self.tabulation = self.sample = None
            return
        if self.sample and other.sample:
            self.sample.merge(other.sample)
        codes = [np.asarray(each) * len(numbers) + e for e, each in enumerate(numbers)]
        self._include(other.renumbered(codes, self._size).shifted(other.origin - self.origin))

    def renumbered(self, codes: list[np.ndarray], size: int) -> Tabulation:
        """The survey's tabulation, with these codes for each effect's levels."""
        assert self.tabulation is not None
        interleaved = np.full((len(self.tabulation.weights) // len(codes), len(codes)), -1)
        for e, own in enumerate(codes):
            interleaved[: len(own), e] = own
        return self.tabulation.renumbered(interleaved.ravel(), size)

    def _include(self, more: Tabulation) -> None:
        if self.tabulation is not None:
            known = len(self.tabulation.weights)
            more.merge(
                self.tabulation if known == self._size else self.tabulation.renumbered(np.arange(known), self._size)
            )
        self.tabulation = more
