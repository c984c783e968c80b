"""The first pass, which draws the pilot and so finds the levels too."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ....design.columns.keys import as_batch
from ....design.columns.tally import Tally
from ....design.encoding.rows import Chunk
from ....engine.dataset import Dataset
from ....engine.levels import LevelCounts
from ....engine.progress import purpose
from ....engine.scan import fold_chunks, fold_partitions
from ....errors import SubdataError
from ....estimation.likelihood import no_weight
from ....kernels.families.base import Family
from ....kernels.hashing import Stream, unit_interval
from ..selected_rows import RowSeeds, SelectedRows
from .strata import ROWS_PER_LEVEL, Strata, highest_thresholds

# The rows that are held are cut back once they are this many times as many as are needed.
_MAX_FILL = 2
_COPIES_OF_A_VALUE = 4


@dataclass(frozen=True)
class PilotPlan:
    family: Family
    size: int
    seeds: RowSeeds

    def draws(self, identity: np.ndarray) -> np.ndarray:
        return unit_interval(self.seeds.hash(identity, Stream.PILOT))


def require_distinct(identity: np.ndarray, seeds: RowSeeds) -> None:
    if len(np.unique(identity)) < len(identity):
        raise SubdataError(
            f"The key {', '.join(seeds.key)} repeats, so rows would be drawn together and the errors would be wrong. "
            "Use a key that is unique, or none."
        )


class Candidates:
    """The rows that are in the pilot so far, and those that set its thresholds."""

    def __init__(self, plan: PilotPlan, factors: tuple[str, ...]) -> None:
        self._plan = plan
        self._factors = factors
        self.strata = Strata(plan.family, factors, plan.size)
        self._pieces: list[SelectedRows] = []
        self.codes = np.empty((2 + len(factors), 0), np.int32)
        self.draws = np.empty(0)
        self._thresholds = [np.empty(0)] * len(self.codes)

    def add(self, chunk: Chunk) -> None:
        identity = self._plan.seeds.identity(chunk)
        codes = self.strata.codes(chunk.rows, chunk.keys(self._factors))
        entering = self._admit(codes, self._plan.draws(identity))
        if len(entering):
            self._hold(SelectedRows.of(chunk, identity, entering))

    def merge(self, other: Candidates) -> None:
        if theirs := other.rows():
            codes = self.strata.codes(theirs.rows, as_batch(theirs.table.select(list(self._factors))))
            self._hold(theirs.take(self._admit(codes, other.draws)))

    def _admit(self, codes: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Lower the thresholds by these rows, and return the places of those that must be held."""
        offered = np.flatnonzero(draws <= highest_thresholds(self._thresholds, codes))
        codes, draws = codes[:, offered], draws[offered]
        self._thresholds = self.strata.thresholds(np.hstack([self.codes, codes]), np.append(self.draws, draws))
        stays = draws <= highest_thresholds(self._thresholds, codes)
        self.codes = np.hstack([self.codes, codes[:, stays]])
        self.draws = np.append(self.draws, draws[stays])
        return offered[stays]

    def _needed(self) -> np.ndarray:
        return np.flatnonzero(self.draws <= highest_thresholds(self._thresholds, self.codes))

    def _hold(self, rows: SelectedRows) -> None:
        self._pieces.append(rows)
        if len(self.draws) > _MAX_FILL * len(self._needed()):
            self.rows()

    def rows(self) -> SelectedRows | None:
        """The rows that are still needed, in the order of their draws. ``codes`` and ``draws`` then have that order."""
        if not self._pieces:
            return None
        needed = self._needed()
        needed = needed[np.argsort(self.draws[needed], kind="stable")]
        self._pieces = [SelectedRows.stack(self._pieces).take(needed)]
        self.codes, self.draws = self.codes[:, needed], self.draws[needed]
        return self._pieces[0]

    def __getstate__(self) -> dict[str, object]:
        self.rows()
        return self.__dict__


@dataclass
class Pilot:
    selected: SelectedRows
    probabilities: np.ndarray
    strata: Strata
    thresholds: list[np.ndarray]

    def probabilities_of(self, others: SelectedRows) -> np.ndarray:
        """The probabilities with which these rows might have been in the pilot."""
        return highest_thresholds(self.thresholds, self.strata.codes(others.rows, as_batch(others.table)))


@purpose("draw the pilot, and find the levels")
def draw_pilot(dataset: Dataset, plan: PilotPlan) -> Pilot:
    """Freeze the dataset by one pass. Many levels each get fewer rows, so that they add at most the pilot's size."""
    factors = dataset.open_design.factors
    summarize = functools.partial(fold_chunks, dataset.encoder, functools.partial(Candidates, plan, factors))
    nbytes = 8 * _COPIES_OF_A_VALUE * plan.size * dataset.inputs.width
    found = fold_partitions(dataset.source, dataset.read_for(dataset.encoder, plan.seeds.key), summarize, nbytes)
    dataset.record(found.tally)
    candidates = found.summary
    held = candidates.rows()
    assert held is not None, "a pass refuses a table without rows"
    seen = LevelCounts(factors)
    seen.add(as_batch(held.table), None)
    dataset.freeze(seen)

    require_distinct(held.identity, plan.seeds)
    strata = candidates.strata
    per_level = int(np.clip(plan.size // max(strata.of_levels, 1), 1, ROWS_PER_LEVEL))
    thresholds = strata.thresholds(candidates.codes, candidates.draws, per_level)
    probabilities = highest_thresholds(thresholds, candidates.codes)
    drawn = np.flatnonzero((candidates.draws < probabilities) & (held.rows.prior_weights > 0))
    if not len(drawn):
        raise no_weight()
    held = held.take(drawn)
    rows = dataset.encoder.encode(as_batch(held.table), held.rows.position, 0, Tally()).rows
    return Pilot(SelectedRows(rows, rows.x, held.table, held.identity), probabilities[drawn], strata, thresholds)
