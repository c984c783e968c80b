"""Uniform draws with replacement, in one scan, however the table is partitioned.

Every row is the source of a Poisson process of the same rate. The arrivals of the whole table, in order
of time, are then independent uniform draws, and a partition needs to know nothing of the others.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..design.columns.keys import Key
from ..design.columns.tally import Tally
from ..design.encoding.encoder import finite_values
from ..design.encoding.inputs import Inputs
from ..design.syntax.variables import Variable
from ..kernels.hashing import Stream
from ..kernels.keys.by_code import groups
from .checked_table import TALLY_KEY
from .grouping import GroupLevels, group_codes
from .runners.base import Record
from .source import Batch

ONCE_EACH = 0.0
_PENDING_BYTES = 32 << 20


def arrivals_for(draws: int) -> float:
    """A Poisson mean that yields at least this many, short of a one-in-a-billion event."""
    return draws + 7 * math.sqrt(draws) + 25


class _Arrivals(NamedTuple):
    rows: np.ndarray  # Counted among the batch's complete ones.
    groups: np.ndarray


@dataclass(frozen=True)
class PoissonSampler:
    """Group g's rows arrive at ``rates[g]`` each, and go to one of the keys from ``first_key[g]`` up to the next.

    At the rate ``ONCE_EACH`` every row arrives exactly once.
    """

    inputs: Inputs
    variables: tuple[Variable, ...]
    rates: np.ndarray
    first_key: np.ndarray
    seed: tuple[int, ...]
    by: Key = ()
    levels: tuple[GroupLevels, ...] = ()

    def _generator(self, first: int) -> np.random.Generator:
        return np.random.default_rng([*self.seed, Stream.DRAWS, first])

    def is_wanted(self, first: int, rows: int) -> bool:
        """Whether any row of the batch that starts at position ``first`` may arrive."""
        if self.by or self.rates[0] == ONCE_EACH:
            return True
        return self._generator(first).poisson(self.rates[0] * rows) > 0

    def draw(self, partition: int, batches: Iterator[Batch]) -> Iterator[Record]:
        """Emits, under each key, arrays with a row per variable and the arrival times last."""
        tally = Tally()
        pending: dict[int, list[np.ndarray]] = defaultdict(list)
        pending_bytes = 0
        for batch in batches:
            complete = self.inputs.read(batch.data, tally)
            rng = self._generator(batch.first)
            arrivals = self._arrivals(batch, complete.mask, rng)
            if not len(arrivals.rows):
                continue
            drawn = {name: complete.numbers[name][arrivals.rows] for name in complete.whole}
            times = rng.random(len(arrivals.rows))
            piece = np.array([*(finite_values(variable, drawn) for variable in self.variables), times])
            keys = rng.integers(self.first_key[arrivals.groups], self.first_key[arrivals.groups + 1])
            for key, indices in groups(keys):
                pending[key].append(piece if indices is None else piece[:, indices])
            pending_bytes += piece.nbytes
            if pending_bytes > _PENDING_BYTES:
                yield from _drained(pending)
                pending_bytes = 0
        yield from _drained(pending)
        yield TALLY_KEY, tally

    def _arrivals(self, batch: Batch, complete: np.ndarray | None, rng: np.random.Generator) -> _Arrivals:
        if self.by:
            codes = group_codes(batch.data, self.by, self.levels, complete)
            rates = self.rates[codes]
            rows = np.repeat(np.arange(len(codes)), np.where(rates == ONCE_EACH, 1, rng.poisson(rates)))
            return _Arrivals(rows, codes[rows])
        # Drawn among all rows and thinned, so that ``is_wanted`` knows the count without reading.
        all_rows = batch.data.num_rows
        if self.rates[0] == ONCE_EACH:
            rows = np.arange(all_rows)
        else:
            rows = rng.integers(0, all_rows, rng.poisson(self.rates[0] * all_rows))
        if complete is not None:
            place_among_complete = np.cumsum(complete) - 1
            rows = place_among_complete[rows[complete[rows]]]
        return _Arrivals(rows, np.zeros(len(rows), np.int64))


def _drained(pending: dict[int, list[np.ndarray]]) -> Iterator[Record]:
    while pending:
        key, pieces = pending.popitem()
        yield key, np.hstack(pieces)


def earliest(pieces: Iterator[np.ndarray], draws: int | None) -> np.ndarray | None:
    """The variables of the first ``draws`` arrivals, or of all. None if too few came."""
    arrived = np.hstack(list(pieces))
    if arrived.shape[1] < (draws or 0):
        return None
    return arrived[:-1].take(np.argsort(arrived[-1])[:draws], axis=1)
