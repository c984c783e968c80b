"""The second pass, which draws the other rows by their importance, and every drawn row's probability."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ....design.encoding.rows import Chunk
from ....engine.dataset import Dataset
from ....engine.progress import purpose
from ....engine.reservoir import Reservoir
from ....errors import SubdataError
from ....kernels.families.base import Family
from ....kernels.hashing import Stream, unit_interval
from ..selected_rows import RowSeeds, SelectedRows
from .importance import UNIFORM_SHARE, Importance
from .pilot import Pilot, require_distinct

# Where the table is large, the uniform share alone bounds the threshold. This is the margin for chance.
_CUTOFF_MARGIN = 1.3
_MAX_BOUNDED_SHARE = 0.05
_COPIES_OF_A_TERM = 2


@dataclass
class Subsample:
    """In the order of their identities. Each probability is that of being drawn in either pass."""

    selected: SelectedRows
    probabilities: np.ndarray
    pilot_size: int


class _Draw:
    """A row's priority is its uniform number over its importance. The lowest that is left out is the threshold."""

    def __init__(self, importance: Importance, seeds: RowSeeds, taken: np.ndarray, size: int, cutoff: float) -> None:
        self._importance: Importance | None = importance
        self._seeds = seeds
        self._taken = taken
        self.reservoir: Reservoir[SelectedRows] = Reservoir(size + 1, cutoff)

    def add(self, chunk: Chunk) -> None:
        assert self._importance is not None
        identity = self._seeds.identity(chunk)
        draws = unit_interval(self._seeds.hash(identity, Stream.DRAWS))
        places, importance = self._importance.above(chunk.rows, draws / self.reservoir.cutoff)
        is_new = ~np.isin(identity[places], self._taken) & (chunk.rows.prior_weights[places] > 0)
        places = places[is_new]
        priorities = draws[places] / importance[is_new]
        self.reservoir.offer(priorities, lambda offered: SelectedRows.of(chunk, identity, places[offered]))

    def merge(self, other: _Draw) -> None:
        self.reservoir.merge(other.reservoir)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_importance": None}  # It is large, and merging has no use for it.


@purpose("draw the other rows by their importance")
def draw_subsample(dataset: Dataset, pilot: Pilot, family: Family, k: int, seeds: RowSeeds) -> Subsample:
    size = k - len(pilot.selected)
    if size < 1:
        raise SubdataError(
            f"The pilot has {len(pilot.selected):,} rows, with some of every level, and leaves nothing of k={k:,}. "
            "Raise k, or merge levels."
        )
    importance, of_pilot = Importance.of(pilot, family)
    share = (size + 1) / dataset.tally.rows
    is_bounded = share < _MAX_BOUNDED_SHARE and dataset.encoder.weight is None  # Most rows may have no weight.
    cutoff = _CUTOFF_MARGIN * share / UNIFORM_SHARE if is_bounded else np.inf
    start = functools.partial(_Draw, importance, seeds, pilot.selected.identity, size, cutoff)
    nbytes = 8 * size * _COPIES_OF_A_TERM * (dataset.design.width + len(seeds.key) + 1)
    reservoir = dataset.scan(start, nbytes, carry=seeds.key).reservoir

    pieces, in_pilot, importances = [pilot.selected], [pilot.probabilities], [of_pilot]
    if drawn := reservoir.selected():
        drawn = drawn.take(np.arange(min(size, len(drawn))))
        pieces.append(drawn)
        in_pilot.append(pilot.probabilities_of(drawn))
        importances.append(importance.at(drawn.rows))
    first = np.concatenate(in_pilot)
    probabilities = first + (1 - first) * np.minimum(reservoir.cutoff * np.concatenate(importances), 1.0)
    selected = SelectedRows.stack(pieces)
    require_distinct(selected.identity, seeds)
    order = np.argsort(selected.identity)
    return Subsample(selected.take(order), probabilities[order], len(pilot.selected))
