"""The cheapest exact plan: passes over the table if the levels are few, else over buckets of the largest effect."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ....design.effects import effect_label
from ....design.keys import Key, KeyIndex
from ....design.rows import Chunk
from ....engine.dataset import Dataset
from ....engine.keyed.buckets import Buckets, bucket_rows
from ....engine.keyed.census import CensusPlan
from ....engine.keyed.items import Items, chunks_of
from ....engine.keyed.rows import KeyedRows
from ....errors import INPUT_CHANGED, SubdataError
from ....kernels.families.base import Family
from ....kernels.sandwich import CovarianceType
from ....thresholds import THRESHOLDS
from .panel import Sieve
from .survey import Survey, panel_rows
from .tabulation import Tabulation

MAX_SHARED_LEVELS = 5_000_000
# Leverages need the inverse of the shared levels' matrix.
MAX_INVERTED_LEVELS = 2_000
_BYTES_PER_KEY = 32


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

    def rows_of(self, family: Family, origin: np.ndarray, cluster: Key, chunk: Chunk) -> KeyedRows:
        keys = chunk.keys(list(dict.fromkeys(name for key in self.effects for name in key)))
        codes = np.full((len(self.effects), len(keys)), -1, np.int32)
        for e, (index, start) in enumerate(zip(self.indices, self.starts)):
            if len(index):
                codes[e] = index.find(keys)
            if (e or not self.has_local) and codes[e].min() < 0:
                raise SubdataError(INPUT_CHANGED)
            codes[e] += start
        return panel_rows(chunk, family, origin, codes, list(dict.fromkeys([*self.effects[0], *cluster])))


@dataclass
class Plan:
    levels: Levels
    origin: np.ndarray
    items: Items[KeyedRows]
    sieve: Sieve
    first: Tabulation | None  # That of the first pass, if it could make one.


def make_plan(dataset: Dataset, family: Family, effects: list[Key], cluster: Key, cov_type: CovarianceType) -> Plan:
    """One pass, or two if more than one effect has very many levels."""
    few_levels = THRESHOLDS.few_levels
    if cov_type.leverage_power:
        few_levels = min(few_levels, MAX_INVERTED_LEVELS)
    survey = _survey(dataset, family, effects, [THRESHOLDS.surveyed_levels] * len(effects), few_levels)
    order = np.argsort([-census.count for census in survey.censuses], kind="stable").tolist()
    if any(survey.censuses[e].index is None for e in order[1:]):
        limits = [0 if e == order[0] else MAX_SHARED_LEVELS for e in range(len(effects))]
        _require_room(effects, order, [census.count for census in survey.censuses])
        survey = _survey(dataset, family, effects, limits, few_levels=0)
    has_local = survey.tabulation is None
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
        return Plan(levels, survey.origin, Buckets(rows, levels.effects[0], dataset.design.width), sieve, None)
    codes = [np.arange(size)[levels.spans()[order.index(e)]] for e in range(len(effects))]
    return Plan(levels, survey.origin, rows, sieve, survey.renumbered(codes, size))


def _survey(dataset: Dataset, family: Family, effects: list[Key], limits: list[int], few_levels: int) -> Survey:
    width = dataset.design.width
    plans = [CensusPlan(key, limit, bucket_rows(width)) for key, limit in zip(effects, limits)]
    nbytes = _BYTES_PER_KEY * sum(limits) + Tabulation.nbytes(few_levels, width)
    return dataset.scan(functools.partial(Survey, family, plans, few_levels), nbytes, dense=True)


def _require_room(effects: list[Key], order: list[int], counts: list[int]) -> None:
    if sum(counts[e] for e in order[1:]) > MAX_SHARED_LEVELS:
        raise _too_many_levels(effects, order)


def _too_many_levels(effects: list[Key], order: list[int]) -> SubdataError:
    largest, second = (effect_label(effects[e]) for e in order[:2])
    return SubdataError(
        f"Only the largest effect, {largest!r}, may have any number of levels. The others have more than "
        f"{MAX_SHARED_LEVELS:,} together. Merge levels of {second!r}, or leave it out."
    )
