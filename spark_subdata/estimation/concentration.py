"""How many clusters each term rests on.

Under the model, each row carries a share of a term's variance. With g a cluster's share, the term's *effective number
of clusters* is 1 / sum(g^2) (Carter, Schnepel and Steigerwald, 2017). A large table's shares come from a sample that
favours rows of high leverage, because a term that rests on few rows would be missing from a uniform one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..design.columns.keys import Key
from ..engine.keyed.reduction import KeySums, Reduction
from ..kernels.linear.cholesky import Cholesky
from ..kernels.matrix.base import Matrix

# A table of up to so many rows is judged on all of them.
SAMPLED_LOADINGS = 20_000
# A larger one is judged on so many for each term. Each costs a value for every term, so a wide model takes the fewest.
_ROWS_PER_TERM = (50, 400)
_SAMPLED_VALUES = 8_000_000
# Leverages are estimated from so many random directions.
_PROBES = 2
_MAX_DOUBLE_BYTES = 32 << 20
_PIECE_VALUES = 1 << 20


@dataclass
class Concentration:
    """For each term, the sum of some whole clusters' shares, and the sum of their squares."""

    shares: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, keys: pa.RecordBatch | None, sums: np.ndarray) -> Concentration:
        """``sums`` has a row for each cluster, with its shares and then what the sampling adds to their squares."""
        shares, noise = np.hsplit(sums, 2)
        return cls(shares.sum(axis=0), np.einsum("gj,gj->j", shares, shares) - noise.sum(axis=0))

    def merge(self, other: Concentration) -> None:
        self.shares = self.shares + other.shares
        self.squares = self.squares + other.squares

    @property
    def effective_clusters(self) -> np.ndarray:
        """Infinite for a term that no sampled row has a share in."""
        return np.divide(self.shares**2, self.squares, out=np.full(len(self.shares), np.inf), where=self.squares > 0)


class ShareSampler:
    """Draws rows, and gives their lines for a ``Concentration``."""

    def __init__(self, information: Cholesky, gradients: np.ndarray, origin: np.ndarray, rows: int) -> None:
        """``gradients`` has each plain coefficient as a combination of those that the information is about."""
        whitener = information.whitener()
        whitened = gradients @ whitener
        lengths = np.linalg.norm(whitened, axis=1)
        loadings = whitener @ whitened.T / np.where(lengths > 0, lengths, 1.0)
        self._loadings = loadings if loadings.nbytes <= _MAX_DOUBLE_BYTES else loadings.astype(np.float32)
        self._origin = origin
        per_term = int(np.clip(_SAMPLED_VALUES // max(information.rank, 1) ** 2, *_ROWS_PER_TERM))
        self._size = max(SAMPLED_LOADINGS, per_term * information.rank)
        self._share = self._size / rows
        directions = np.random.default_rng(0).choice([-1.0, 1.0], (information.rank, _PROBES))
        directions = np.eye(information.rank) if information.rank <= _PROBES else directions
        # The rows' squared products with these add up to the sample's size.
        self._probes = whitener @ directions * np.sqrt(self._size / max(np.vdot(directions, directions), 1))

    def reductions(self, columns: Key) -> list[Reduction]:
        return [Reduction((name,), 2 * len(self._loadings), Concentration.of, 2 * self._size) for name in columns]

    def add(self, tables: list[KeySums], keys: pa.RecordBatch, x: Matrix, information: np.ndarray) -> None:
        """Add a sample of these rows to the ``reductions``. ``information`` is (predictors, predictors, rows)."""
        all_drawn, chances = self._drawn(x, information)
        by_predictor = np.split(self._loadings, len(information))
        step = max(1, _PIECE_VALUES // len(self._loadings))
        for at in range(0, len(all_drawn), step):
            drawn, chance = all_drawn[at : at + step], chances[at : at + step]
            rows = x.take(drawn)
            loadings = np.array([rows.transformed(each, self._origin) for each in by_predictor])
            shares = np.einsum("jki,jit,kit->it", information[..., drawn] / chance, loadings, loadings)
            lines = np.hstack([shares, shares * shares * (1 - chance)[:, None]])
            for table in tables:
                table.add(keys.take(drawn), lines)

    def _drawn(self, x: Matrix, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A systematic sample, and its rows' chances."""
        if self._share >= 1:
            return np.arange(len(x)), np.ones(len(x))
        chances = np.full(len(x), self._share / 2)  # Lest the probes miss some term's rows.
        for k, probes in enumerate(np.split(self._probes, len(information))):
            products = [x.product(probe[1:], self._origin, probe[0]) for probe in probes.T]
            for each in products:
                each *= each
                each *= information[k, k]
                chances += each
        ends = np.cumsum(np.minimum(chances, 1.0, out=chances))
        start = np.random.default_rng(ends[-1:].view(np.uint64)).random()
        drawn = np.searchsorted(ends, np.arange(start, ends[-1], 1.0)) if len(x) else np.arange(0)
        return drawn, chances[drawn]
