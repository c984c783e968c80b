"""The Gaussian multiplier bootstrap of the largest studentised error (Battey and others 2018, equation 4.1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..hashing import Stream

# Past this many rows, neighbouring rows share a multiplier.
_MAX_MULTIPLIERS = 4_096
# A spread of zero is divided by this instead.
_TINY = 1e-300


@dataclass
class Draws:
    """A sum of blocks' draws: term j's are ``spread[j] * values[j]``, and ``values`` have unit variance."""

    values: np.ndarray
    spread: np.ndarray

    @classmethod
    def zeros(cls, terms: int, draws: int) -> Draws:
        return cls(np.zeros((terms, draws), np.float32), np.zeros(terms))

    @staticmethod
    def nbytes(terms: int, draws: int) -> int:
        return 4 * terms * draws

    def merge(self, other: Draws) -> None:
        spread = np.hypot(self.spread, other.spread)
        own_share = (self.spread / np.maximum(spread, _TINY)).astype(np.float32)
        other_share = (other.spread / np.maximum(spread, _TINY)).astype(np.float32)
        self.values *= own_share[:, None]
        self.values += other_share[:, None] * other.values
        self.spread = spread

    def maxima(self) -> np.ndarray:
        """Each draw's largest studentised error."""
        return np.abs(self.values).max(axis=0).astype(float)


class Multipliers:
    """One block's standard normal multipliers."""

    def __init__(self, rows: int, draws: int, seed: int, block: int) -> None:
        self._starts = np.linspace(0, rows, min(rows, _MAX_MULTIPLIERS), endpoint=False).astype(np.int64)
        rng = np.random.default_rng([seed, Stream.BOOTSTRAP, block])
        self._values = rng.standard_normal((len(self._starts), draws), np.float32)

    def draw(self, influence: np.ndarray) -> Draws:
        """The draws of terms on which the block's rows have this influence."""
        if influence.shape[1] > len(self._starts):
            influence = np.add.reduceat(influence, self._starts, axis=1)
        spread = np.sqrt(np.einsum("ij,ij->i", influence, influence))
        # Single precision is ample once each row has unit length.
        unit_influence = (influence / np.maximum(spread, _TINY)[:, None]).astype(np.float32)
        return Draws(unit_influence @ self._values, spread)
