"""Each row's score once the effects are taken off its columns, and the meat of independent rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....engine.keyed.rows import KeyedRows
from ....estimation.covariance import (
    HIGH_LEVERAGE,
    LARGE_SHARE,
    CovarianceType,
    Sandwich,
    caution,
    row_squares,
    score_powers,
    side_products,
)
from ....kernels.effects.coupling import local_table, scaled_rows
from ....kernels.effects.leverage import shared_leverage
from ....kernels.keys.by_code import reciprocal, subtract_by_code
from ....kernels.linear.cholesky import Cholesky
from ..stages import Stages
from .panel import Estimate, Panel, Sieve

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Scored(NamedTuple):
    """A panel with the effects taken off its columns, and each row's working weight and residual."""

    panel: Panel
    weight: np.ndarray
    residual: np.ndarray
    side: np.ndarray | None = None  # As in ``RowTerms``.

    @property
    def x(self) -> np.ndarray:
        return self.panel.values[:, :-1]

    @property
    def local_shares(self) -> csr_matrix | None:
        """Each local level's share of its weight in each shared level."""
        panel = self.panel
        if not (len(panel.index) and len(panel.shared)):
            return None
        table = local_table(panel.local, panel.shared, self.weight, (len(panel.index), panel.size))
        return scaled_rows(table, reciprocal(panel.local_totals(self.weight)))

    def effects_leverage(self, level_weights: np.ndarray, inverse: np.ndarray | None) -> np.ndarray:
        """What the effects add to each row's leverage, at unit weight.

        Without the ``inverse`` of the shared levels' matrix, it is only what the row's smallest level adds.
        """
        panel = self.panel
        of_local = np.append(reciprocal(panel.local_totals(self.weight)), 0.0)[panel.local]
        if inverse is not None:
            return of_local + shared_leverage(panel.shared, inverse, panel.local, self.local_shares)
        return np.max([of_local, *np.append(reciprocal(level_weights), 0.0)[panel.shared]], axis=0)


@dataclass(frozen=True)
class Scoring:
    sieve: Sieve
    estimate: Estimate
    projections: np.ndarray
    stages: Stages | None = None  # With instruments, the columns become those of the second stage.

    def of(self, rows: KeyedRows) -> Scored:
        panel = Panel(rows.densified(), self.sieve)
        weight, _ = panel.linearize(self.estimate)
        residual = None if panel.family.is_linear else panel.values[:, -1].copy()
        for codes in panel.shared:
            subtract_by_code(panel.values, codes, self.projections)
        panel.demean(panel.values, weight, panel.local_totals(weight))
        if residual is None:
            residual = panel.values @ np.append(-self.estimate.slopes, 1.0)
        if self.stages is None:
            return Scored(panel, weight, residual)
        stages = self.stages
        projected, side = stages.split(stages.combinations[1:].T @ panel.values.T, weight)
        panel.values = np.column_stack([panel.values[:, : stages.exogenous], *projected, panel.values[:, -1]])
        return Scored(panel, weight, residual, side)

    def squares(self, rows: KeyedRows) -> list[np.ndarray]:
        """Pearson's sum."""
        _, weight, residual, _ = self.of(rows)
        return [weight @ residual**2]


@dataclass(frozen=True)
class RowMeat:
    """Sums the parts of a ``Meat``, and then the number of rows that carry a large share of a slope's variance."""

    scoring: Scoring
    kind: CovarianceType
    information: Cholesky
    scale: float
    level_weights: np.ndarray
    inverse: np.ndarray | None

    def __call__(self, rows: KeyedRows) -> list[np.ndarray]:
        scored = self.scoring.of(rows)
        x, weight, copies = scored.x, scored.weight, scored.panel.rows.observations
        score = weight * scored.residual
        squares = score**2 / copies
        whitened = x @ self.information.whitener()
        leverage = weight / copies * np.einsum("ij,ij->i", whitened, whitened)
        # A row's share of a slope's variance is at most its leverage among the slopes.
        swaying = np.flatnonzero(leverage > LARGE_SHARE)
        if len(swaying) or self.kind.leverage_power:
            leverage += weight / copies * scored.effects_leverage(self.level_weights, self.inverse)
        scaled = x * np.sqrt(row_squares(self.kind, squares, leverage))[:, None]
        products = np.pad(scaled.T @ scaled, (1, 0))
        high = swaying[leverage[swaying] > HIGH_LEVERAGE]
        if len(high):
            more = caution(self.kind, squares[high], leverage[high], self.scale * weight[high])
            sandwich = Sandwich(self.kind, self.information.after_empty_column(), np.zeros(x.shape[1]), self.scale)
            products += sandwich.cautious_products(x[high], (weight / copies)[high], more)
        side = side_products(scored.side, copies)
        return [products, copies[high].sum(), score_powers(score, copies), side, np.array(len(swaying))]
