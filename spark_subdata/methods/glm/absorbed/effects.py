"""The effects as a table. Each but the largest is centred, and the largest takes the constant."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ....design.columns.keys import Key
from ....design.columns.tables import UserFrame
from ....design.syntax.formula import effect_label
from ....engine.keyed.buckets import Buckets
from ....engine.keyed.rows import KeyedRows
from ....engine.progress import purpose
from ....engine.source import Source
from ....sources.derived import computed_once, derived_table, with_keys
from .layout import Layout
from .panel import Estimate, Panel, Sieve
from .solver import Solved

# A fit keeps and saves this many effects.
KEPT_EFFECTS = 200_000


@dataclass(frozen=True)
class _Rows:
    """How effects become rows: the effect's label, every key column, the estimate, the observations and any shift."""

    schema: pa.Schema
    keys: int

    def of(
        self, key: Key, values: pa.RecordBatch, estimates: np.ndarray, observations: np.ndarray, shifts: np.ndarray
    ) -> pa.Table:
        kept = np.flatnonzero(observations)
        keys = [
            values.column(each.name).take(kept) if each.name in key else pa.nulls(len(kept), each.type)
            for each in list(self.schema)[1 : 1 + self.keys]
        ]
        label = pa.repeat(effect_label(key), len(kept))
        columns = [label, *keys, estimates[kept], observations[kept], shifts[kept]][: len(self.schema)]
        return pa.table(columns, self.schema.names).cast(self.schema)

    def of_bucket(
        self,
        sieve: Sieve,
        estimate: Estimate,
        constant: float,
        shifts: np.ndarray,
        bucket: int,
        items: Iterator[KeyedRows],
    ) -> Iterator[tuple[int, pa.Table]]:
        assert sieve.local_key is not None
        for rows in items:
            panel = Panel(rows, sieve)
            _, effects = panel.predictor(estimate)
            own_shifts = (
                panel.of_local_levels(shifts[panel.rows.codes[1:]].sum(axis=0)) if shifts.any() else effects * 0
            )
            yield (
                bucket,
                self.of(sieve.local_key, panel.index.values, effects + constant, panel.local_observations, own_shifts),
            )


@purpose("compute the effects")
def effects_table(source: Source, layout: Layout, solved: Solved) -> pa.Table | Callable[[], UserFrame]:
    """The table itself if it is small enough to keep, and else a function that computes it from the source."""
    levels = layout.levels
    columns = list(dict.fromkeys(name for key in levels.effects for name in key))
    own = {"effect": pa.string(), "estimate": pa.float64(), "n_rows": pa.int64()}
    own |= {"free_shift": pa.int64()} if solved.sets.split else {}
    rows = _Rows(with_keys(source, columns, own, keys_at=1), len(columns))
    estimate = solved.reported
    to_residual = np.append(-estimate.slopes, 1.0)
    effects = estimate.shared + (0.0 if layout.sieve.taken_off is None else layout.sieve.taken_off @ to_residual)
    shifts, local_shifts = solved.sets.random_shifts()
    observations = solved.counts.by_level[0]
    spans = levels.spans()
    means = [np.average(effects[span], weights=observations[span]) for span in spans[1:]]
    constant = sum(means) + layout.origin @ to_residual
    shared = pa.concat_tables(
        rows.of(key, index.values, effects[span] + moved, observations[span], shifts[span])
        for key, index, span, moved in zip(levels.effects, levels.indices, spans, [constant, *np.negative(means)])
    )
    buckets = layout.items
    if not isinstance(buckets, Buckets):
        return shared
    of_bucket = functools.partial(rows.of_bucket, layout.sieve, estimate, constant, local_shifts)
    if solved.counts.local_levels + len(shared) > KEPT_EFFECTS:
        return computed_once(lambda: derived_table(source, buckets.lasting_stage(of_bucket), shared))
    return pa.concat_tables([*(table for _, table in buckets.run(of_bucket, lambda stage: stage)), shared])
