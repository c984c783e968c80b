"""The summaries that choose subdata in a scan. Each merges with its like."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...design.columns import identities
from ...design.encoder import INPUT_CHANGED, Chunk, Rows
from ...engine.blocks.blocking import Blocking, groups
from ...errors import SubdataError
from ...kernels.extremes.selection import Extremes
from ...kernels.hashing import Stream, row_hash, unit_interval
from ...kernels.linear.least_squares import Cholesky


@dataclass
class Picked:
    """Rows that a selector holds: encoded, as they were read, and with what it needs to rank them."""

    rows: Rows
    guide: np.ndarray
    table: pa.Table
    identity: np.ndarray
    score: np.ndarray

    @classmethod
    def of(cls, chunk: Chunk, identity: np.ndarray, indices: np.ndarray, score: np.ndarray | None = None) -> Picked:
        rows = chunk.rows.take(indices)
        guide = rows.x if chunk.guide is chunk.rows.x else chunk.guide[indices]
        table = None if chunk.batch is None else pa.Table.from_batches([chunk.batch.take(indices)])
        return cls(rows, guide, table, identity[indices], np.zeros(len(rows)) if score is None else score)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: np.ndarray) -> Picked:
        rows = self.rows.take(indices)
        guide = rows.x if self.guide is self.rows.x else self.guide[indices]
        table = None if self.table is None else self.table.take(indices)
        return Picked(rows, guide, table, self.identity[indices], self.score[indices])

    @staticmethod
    def join(pieces: Sequence[Picked]) -> Picked:
        rows = Rows.join([piece.rows for piece in pieces])
        shared = all(piece.guide is piece.rows.x for piece in pieces)
        return Picked(
            rows,
            rows.x if shared else np.concatenate([piece.guide for piece in pieces]),
            None if pieces[0].table is None else pa.concat_tables(piece.table for piece in pieces),
            np.concatenate([piece.identity for piece in pieces]),
            np.concatenate([piece.score for piece in pieces]),
        )


@dataclass(frozen=True)
class Chance:
    """The source of a selection's randomness: the seed, and each row's key or else its position."""

    key: tuple[str, ...]
    seed: int

    def identity(self, chunk: Chunk) -> np.ndarray:
        return identities(chunk.batch, list(self.key)) if self.key else chunk.rows.position.view(np.uint64)

    def hash(self, identity: np.ndarray, stream: Stream) -> np.ndarray:
        return row_hash(identity, self.seed, stream)


class IbossSelector:
    """The exact IBOSS rows. Merging selects again among the rows of both, which loses nothing."""

    def __init__(self, k: int, p: int, chance: Chance) -> None:
        self._k, self._chance = k, chance
        self._extremes = Extremes(k, p)
        self._pieces: list[Picked] = []
        self._places = np.zeros(k, np.int64)  # Where each slot's row is among the pieces.
        self._piled = 0

    def add(self, chunk: Chunk, identity: np.ndarray, among: np.ndarray | None = None) -> None:
        ranks = self._chance.hash(identity if among is None else identity[among], Stream.TIES)
        guide = chunk.guide if among is None else chunk.guide.T.take(among, axis=1).T
        slots, rows = self._extremes.offer(guide, ranks)
        if len(slots):
            self._keep(slots, Picked.of(chunk, identity, rows if among is None else among[rows]))

    def merge(self, other: IbossSelector) -> None:
        if theirs := other.picked():
            slots, rows = self._extremes.offer(theirs.guide, self._chance.hash(theirs.identity, Stream.TIES))
            self._keep(slots, theirs.take(rows))

    def _keep(self, slots: np.ndarray, entered: Picked) -> None:
        self._places[slots] = self._piled + np.arange(len(slots))
        self._pieces.append(entered)
        self._piled += len(slots)
        if self._piled > 3 * self._k or len(self._pieces) > 256:
            self.picked()

    def picked(self) -> Picked | None:
        """The rows now selected. Asking also frees those that have lost their place."""
        if not self._pieces:
            return None
        self._piled = len(self._extremes)
        self._pieces = [Picked.join(self._pieces).take(self._places[: self._piled])]
        self._places[: self._piled] = np.arange(self._piled)
        return self._pieces[0]

    def __getstate__(self) -> dict:
        self.picked()
        return self.__dict__


class BlockwiseSelector:
    """Divide-and-conquer IBOSS (Wang 2019, Algorithm 2): each block selects its own quota."""

    def __init__(self, quotas: dict[int, int], p: int, blocking: Blocking, chance: Chance) -> None:
        self._quotas, self._p, self._blocking, self._chance = quotas, p, blocking, chance
        self._blocks: dict[int, IbossSelector] = {}

    def _selector(self, block: int) -> IbossSelector:
        if block not in self._blocks:
            self._blocks[block] = IbossSelector(self._quotas[block], self._p, self._chance)
        return self._blocks[block]

    def add(self, chunk: Chunk, identity: np.ndarray) -> None:
        for block, indices in groups(self._blocking.assign(chunk)):
            if block not in self._quotas:
                raise SubdataError(INPUT_CHANGED)
            if self._quotas[block]:
                self._selector(block).add(chunk, identity, indices)

    def merge(self, other: BlockwiseSelector) -> None:
        for block, selector in other._blocks.items():
            self._selector(block).merge(selector)

    def picked(self) -> Picked | None:
        pieces = [picked for selector in self._blocks.values() if (picked := selector.picked())]
        return Picked.join(pieces) if pieces else None


class LowestScores:
    """The k entries with the lowest scores."""

    def __init__(self, k: int, cutoff: float) -> None:
        self._k, self._cutoff = k, cutoff
        self._pieces: list[Picked] = []

    def _keep(self, entered: Picked) -> None:
        self._pieces.append(entered)
        if sum(map(len, self._pieces)) >= 1.5 * self._k or len(self._pieces) > 256:
            self.picked()

    def merge(self, other: LowestScores) -> None:
        if theirs := other.picked():
            self._keep(theirs)

    def picked(self) -> Picked | None:
        if not self._pieces:
            return None
        joined = Picked.join(self._pieces)
        self._pieces = [joined.take(np.argsort(joined.score, kind="stable")[: self._k])]
        if len(joined) >= self._k:
            self._cutoff = self._pieces[0].score[-1]
        return self._pieces[0]


class UniformSelector(LowestScores):
    """A simple random sample without replacement: the k lowest hashes."""

    def __init__(self, k: int, chance: Chance) -> None:
        super().__init__(k, cutoff=1.0)
        self._chance = chance

    def add(self, chunk: Chunk, identity: np.ndarray) -> None:
        scores = unit_interval(self._chance.hash(identity, Stream.SAMPLE))
        rows = np.flatnonzero(scores < self._cutoff)
        if len(rows) > self._k:
            rows = rows[np.argpartition(scores[rows], self._k)[: self._k]]
            self._cutoff = scores[rows].max()
        if len(rows):
            self._keep(Picked.of(chunk, identity, rows, scores[rows]))


@dataclass(frozen=True)
class LeverageLaw:
    """The probabilities ``alpha * h / rank + (1 - alpha) / n``, where h is a row's leverage."""

    origin: np.ndarray
    whitener: np.ndarray  # The inverse Cholesky factor of the full data's cross-products.
    alpha: float
    n: int

    @classmethod
    def of(cls, origin: np.ndarray, products: np.ndarray, alpha: float, n: int) -> LeverageLaw:
        factor = Cholesky(products)
        whitener = np.zeros((len(products), factor.rank))
        whitener[factor.kept] = np.linalg.inv(factor.lower).T
        return cls(origin, whitener, alpha, n)

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        whitened = self.whitener[0] + (x - self.origin) @ self.whitener[1:]
        leverage = np.einsum("ij,ij->i", whitened, whitened)
        return self.alpha * leverage / self.whitener.shape[1] + (1 - self.alpha) / self.n


class LeverageSelector(LowestScores):
    """k draws with replacement. Each row arrives as a Poisson process at its own rate, and the first
    k arrivals in the whole table are independent draws with those probabilities."""

    def __init__(self, k: int, law: LeverageLaw, chance: Chance) -> None:
        # Arrivals come at one per unit of time, so k of them by this time is a certainty in practice.
        super().__init__(k, cutoff=k + 10 * np.sqrt(k) + 50)
        self._law, self._chance = law, chance

    def add(self, chunk: Chunk, identity: np.ndarray) -> None:
        rates = self._law.probabilities(chunk.guide)
        rows, state = np.flatnonzero(rates > 0), identity[rates > 0]
        times, arrivals = np.zeros(len(rows)), []
        while len(rows):
            state = self._chance.hash(state, Stream.DRAWS)
            times = times - np.log(unit_interval(state)) / rates[rows]
            early = times < self._cutoff
            rows, state, times = rows[early], state[early], times[early]
            arrivals.append((rows, times))
        if arrivals and len(arrivals[0][0]):
            self._keep(Picked.of(chunk, identity, *map(np.concatenate, zip(*arrivals))))
