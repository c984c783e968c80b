"""The papers' random comparators: a uniform sample, and draws by leverage."""

from __future__ import annotations

import functools

import numpy as np

from ...design.encoding.rows import Chunk
from ...engine.reservoir import Reservoir
from ...kernels.hashing import Stream, unit_interval
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.moments import Moments, add_moments
from ...kernels.matrix.base import Matrix
from .selected_rows import RowSeeds, SelectedRows


class UniformSelector(Reservoir[SelectedRows]):
    """A simple random sample without replacement: the k lowest hashes."""

    def __init__(self, k: int, seeds: RowSeeds) -> None:
        super().__init__(k, cutoff=1.0)
        self._seeds = seeds

    def add(self, chunk: Chunk, identity: np.ndarray) -> None:
        hashes = self._seeds.hash(identity, Stream.SAMPLE)
        self.offer_by_hash(hashes, functools.partial(SelectedRows.of, chunk, identity))


class SelectionMoments:
    """The scan that finds the moments of the columns to select on."""

    def __init__(self) -> None:
        self.moments: Moments | None = None

    def add(self, chunk: Chunk) -> None:
        self.moments = add_moments(self.moments, Moments.of(chunk.select_on))

    def merge(self, other: SelectionMoments) -> None:
        self.moments = add_moments(self.moments, other.moments)


class LeverageProbabilities:
    """``alpha * h / rank + (1 - alpha) / n``, where h is a row's leverage among all n rows."""

    def __init__(self, equations: Moments, alpha: float, n: int) -> None:
        self._whitener = Cholesky(equations.products).whitener()
        self._origin = equations.origin
        self._alpha = alpha
        self._n = n

    def of(self, x: Matrix) -> np.ndarray:
        leverage = x.squared_norms(self._whitener, self._origin)
        return self._alpha * leverage / self._whitener.shape[1] + (1 - self._alpha) / self._n


class LeverageSelector(Reservoir[SelectedRows]):
    """k draws with replacement.

    Each row arrives as a Poisson process at its own rate, and the first k arrivals in the whole table are
    independent draws with those probabilities.
    """

    def __init__(self, k: int, probabilities: LeverageProbabilities, seeds: RowSeeds) -> None:
        # Arrivals come at one per unit of time, so k of them by this time is a certainty in practice.
        super().__init__(k, cutoff=k + 10 * np.sqrt(k) + 50)
        self._probabilities = probabilities
        self._seeds = seeds

    def add(self, chunk: Chunk, identity: np.ndarray) -> None:
        rates = self._probabilities.of(chunk.select_on)
        indices = np.flatnonzero(rates > 0)
        state = identity[indices]
        times = np.zeros(len(indices))
        arrived = []
        arrival_times = []
        while len(indices):  # Each round is every remaining row's next arrival.
            state = self._seeds.hash(state, Stream.DRAWS)
            times = times - np.log(unit_interval(state)) / rates[indices]
            in_time = times < self.cutoff
            indices, state, times = indices[in_time], state[in_time], times[in_time]
            arrived.append(indices)
            arrival_times.append(times)
        if arrived and len(arrived[0]):
            self.keep(SelectedRows.of(chunk, identity, np.concatenate(arrived)), np.concatenate(arrival_times))
