"""Uniform draws with replacement, in one scan, however the table is partitioned.

Every row is the source of a Poisson process of the same rate. The arrivals of the whole table, in order
of time, are then independent uniform draws, and a partition needs to know nothing of the others.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design.columns import level_codes
from ..design.encoder import INPUT_CHANGED, Inputs, Tally, evaluate
from ..design.formula import Variable
from ..errors import SubdataError
from ..kernels.hashing import Stream
from .blocks.blocking import groups
from .runners.local import Record
from .source import Batch

TALLY = -1
_PENDING_BYTES = 32 << 20


def arrivals_for(draws: int) -> float:
    """A Poisson mean that yields at least this many, short of a one-in-a-billion event."""
    return draws + 7 * math.sqrt(draws) + 25


@dataclass(frozen=True)
class Lottery:
    """Group g's rows arrive at ``rates[g]`` each, and go to one of the keys ``first_key[g]`` up to the next."""

    inputs: Inputs
    variables: tuple[Variable, ...]
    rates: np.ndarray
    first_key: np.ndarray
    seed: tuple[int, ...]
    by: str | None = None
    levels: tuple[Any, ...] = ()

    def _generator(self, first: int) -> np.random.Generator:
        return np.random.default_rng([*self.seed, Stream.DRAWS, first])

    def is_wanted(self, first: int, rows: int) -> bool:
        return self.by is not None or self._generator(first).poisson(self.rates[0] * rows) > 0

    def _arrivals(self, batch: Batch, complete: np.ndarray | None, rng: np.random.Generator) -> tuple[Any, Any]:
        """The arriving rows, counted among the complete ones, and their groups."""
        rows = batch.data.num_rows
        if self.by is None:
            # Drawn among all rows and thinned, so that ``is_wanted`` knows the count without reading.
            drawn = rng.integers(0, rows, rng.poisson(self.rates[0] * rows))
            drawn = drawn if complete is None else (np.cumsum(complete) - 1)[drawn[complete[drawn]]]
            return drawn, np.zeros(len(drawn), np.int64)
        codes = level_codes(batch.data.column(self.by), self.by, self.levels)
        codes = codes if complete is None else codes[complete]
        if (codes < 0).any():
            raise SubdataError(INPUT_CHANGED)
        drawn = np.repeat(np.arange(len(codes)), rng.poisson(self.rates[codes]))
        return drawn, codes[drawn]

    def draw(self, partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
        """Emits, under each key, arrays with a row per variable and the arrival times last."""
        tally, size = Tally(), 0
        pending: dict[int, list[np.ndarray]] = defaultdict(list)
        for batch in batches:
            values, complete = self.inputs.read(batch.data, tally)
            rng = self._generator(batch.first)
            drawn, group = self._arrivals(batch, complete, rng)
            if not len(drawn):
                continue
            chosen = {name: column[drawn] for name, column in values.items()}
            piece = np.array([*(evaluate(variable, chosen) for variable in self.variables), rng.random(len(drawn))])
            for key, indices in groups(rng.integers(self.first_key[group], self.first_key[group + 1])):
                pending[key].append(piece if indices is None else piece[:, indices])
            if (size := size + piece.nbytes) > _PENDING_BYTES:
                yield from _drained(pending)
                size = 0
        yield from _drained(pending)
        yield TALLY, tally


def _drained(pending: dict[int, list[np.ndarray]]) -> Iterator[Record]:
    while pending:
        key, pieces = pending.popitem()
        yield key, np.hstack(pieces)


def earliest(pieces: Iterator[np.ndarray], draws: int) -> np.ndarray | None:
    """The variables of the first ``draws`` arrivals, or None if too few came."""
    arrived = np.hstack(list(pieces))
    return arrived[:-1].take(np.argsort(arrived[-1])[:draws], axis=1) if arrived.shape[1] >= draws else None
