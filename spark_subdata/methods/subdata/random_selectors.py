"""The papers' random comparators: a uniform sample, and draws by leverage."""

from __future__ import annotations

import numpy as np

from ...design.rows import Chunk
from ...kernels.hashing import Stream, unit_interval
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.moments import Moments, add_moments
from ...kernels.matrix.base import Matrix
from .selected_rows import MAX_PIECES, RowSeeds, SelectedRows

# A reservoir is cut back to k rows once it holds this many times as many.
_MAX_FILL = 1.5


class Reservoir:
    """The k rows of lowest priority. None at or above the cut-off can be among them."""

    def __init__(self, k: int, cutoff: float) -> None:
        self._k = k
        self._cutoff = cutoff
        self._pieces: list[SelectedRows] = []

    def _keep(self, rows: SelectedRows) -> None:
        self._pieces.append(rows)
        if sum(map(len, self._pieces)) >= _MAX_FILL * self._k or len(self._pieces) > MAX_PIECES:
            self.selected()

    def merge(self, other: Reservoir) -> None:
        theirs = other.selected()
        if theirs:
            self._keep(theirs)

    def selected(self) -> SelectedRows | None:
        if not self._pieces:
            return None
        held = SelectedRows.stack(self._pieces)
        kept = held.take(np.argsort(held.priority, kind="stable")[: self._k])
        self._pieces = [kept]
        if len(kept) == self._k:
            self._cutoff = kept.priority[-1]
        return kept


class UniformSelector(Reservoir):
    """A simple random sample without replacement: the k lowest hashes."""

    def __init__(self, k: int, seeds: RowSeeds) -> None:
        super().__init__(k, cutoff=1.0)
        self._seeds = seeds

    def add(self, chunk: Chunk, identity: np.ndarray) -> None:
        priorities = unit_interval(self._seeds.hash(identity, Stream.SAMPLE))
        indices = np.flatnonzero(priorities < self._cutoff)
        if len(indices) > self._k:
            indices = indices[np.argpartition(priorities[indices], self._k)[: self._k]]
            self._cutoff = priorities[indices].max()
        if len(indices):
            self._keep(SelectedRows.of(chunk, identity, indices, priorities[indices]))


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
        cholesky = Cholesky(equations.products)
        self._whitener = np.zeros((len(equations.products), cholesky.rank))
        self._whitener[cholesky.kept] = np.linalg.inv(cholesky.lower).T
        self._origin = equations.origin
        self._alpha = alpha
        self._n = n

    def of(self, x: Matrix) -> np.ndarray:
        whitened = self._whitener[0] + (x.to_array() - self._origin) @ self._whitener[1:]
        leverage = np.einsum("ij,ij->i", whitened, whitened)
        return self._alpha * leverage / self._whitener.shape[1] + (1 - self._alpha) / self._n


class LeverageSelector(Reservoir):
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
            in_time = times < self._cutoff
            indices, state, times = indices[in_time], state[in_time], times[in_time]
            arrived.append(indices)
            arrival_times.append(times)
        if arrived and len(arrived[0]):
            self._keep(SelectedRows.of(chunk, identity, np.concatenate(arrived), np.concatenate(arrival_times)))
