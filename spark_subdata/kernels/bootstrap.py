"""The Gaussian multiplier bootstrap of the largest studentised error (Battey and others 2018, equation 4.1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .hashing import Stream

# Past this many rows, neighbouring rows share a multiplier.
_MAX_MULTIPLIERS = 4_096


class Multipliers:
    """One block's."""

    def __init__(self, rows: int, draws: int, seed: int, block: int) -> None:
        self._starts = np.linspace(0, rows, min(rows, _MAX_MULTIPLIERS), endpoint=False).astype(np.int64)
        rng = np.random.default_rng([seed, Stream.BOOTSTRAP, block])
        self._values = rng.standard_normal((len(self._starts), draws), np.float32)

    def draw(self, influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each term's influence by row: its draws at unit variance, and their real standard deviation."""
        if influence.shape[1] > len(self._starts):
            influence = np.add.reduceat(influence, self._starts, axis=1)
        spread = np.sqrt(np.einsum("ij,ij->i", influence, influence))
        # Single precision is ample once each row has unit length.
        return (influence / np.maximum(spread, 1e-300)[:, None]).astype(np.float32) @ self._values, spread


@dataclass
class Draws:
    """A sum of blocks' draws: term j's are ``spread[j] * values[j]``."""

    values: np.ndarray
    spread: np.ndarray

    @classmethod
    def none(cls, terms: int, draws: int) -> Draws:
        return cls(np.zeros((terms, draws), np.float32), np.zeros(terms))

    def merge(self, other: Draws) -> None:
        spread = np.hypot(self.spread, other.spread)
        own, theirs = ((each.spread / np.maximum(spread, 1e-300)).astype(np.float32) for each in (self, other))
        self.values *= own[:, None]
        self.values += theirs[:, None] * other.values
        self.spread = spread

    def maxima(self) -> np.ndarray:
        return np.abs(self.values).max(axis=0).astype(float)
