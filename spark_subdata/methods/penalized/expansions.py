"""What the passes of a tall block gather."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...design.encoding.rows import Rows
from ...kernels.families.base import Family
from ...kernels.hashing import Stream, row_hash, unit_interval
from ...kernels.likelihood.observations import Expansion, total_deviance
from ...kernels.linear.moments import Moments
from ...kernels.linear.predictor import LinearPredictor
from .local_fit import Folds


class FoldExpansions:
    """Each fold's moments, whose least squares is its deviance to second order, and its prior weight.

    If it ``standardizes``, it also sums each column's deviations from the predictor's origin, and their squares.
    """

    def __init__(self, family: Family, predictor: LinearPredictor, folds: Folds, standardizes: bool) -> None:
        self._family = family
        self._predictor = predictor
        self._folds = folds
        self._standardizes = standardizes
        width = len(predictor.origin)
        self.moments = Moments(np.append(predictor.origin, 0.0), np.zeros((folds.count, width + 2, width + 2)))
        self.weights = np.zeros(folds.count)
        self.column_sums = np.zeros((2, width))
        self.deviance = 0.0

    def add(self, rows: Rows) -> None:
        if self._standardizes:
            self.column_sums += rows.x.column_moments(rows.prior_weights, self._predictor.origin)
        for fold, part in rows.split(self._folds.of(rows)):
            self._add_to_fold(fold, part)

    @np.errstate(all="ignore")
    def _add_to_fold(self, fold: int, rows: Rows) -> None:
        eta = rows.eta(self._predictor)
        derivatives = self._family.derivatives(rows.y, eta)
        expansion = Expansion.at(rows, eta, derivatives)
        deviance = total_deviance(rows, derivatives)
        products = self.moments.products[fold]
        products += rows.x.gram(expansion.weight, self.moments.origin, expansion.response)
        # Make the constant right too, so that held-out scores are deviances.
        products[-1, -1] += deviance - expansion.weight @ (expansion.response - rows.less_offset(eta)) ** 2
        self.weights[fold] += rows.prior_weights.sum()
        self.deviance += deviance

    def merge(self, other: FoldExpansions) -> None:
        self.moments.products += other.moments.products
        self.weights += other.weights
        self.column_sums += other.column_sums
        self.deviance += other.deviance


class EventsAndSample:
    """Every row whose response is not the ``usual`` one, and a ``share`` of the others, weighted to stand for all."""

    def __init__(self, usual: float, share: float, seed: int) -> None:
        self._usual = usual
        self._share = share
        self._seed = seed
        self._pieces: list[Rows] = []

    def add(self, rows: Rows) -> None:
        chance = np.where(rows.y == self._usual, self._share, 1.0)
        is_drawn = unit_interval(row_hash(rows.position, self._seed, Stream.DRAWS)) < chance
        kept = np.flatnonzero(is_drawn & (rows.prior_weights > 0))
        self._pieces.append(replace(rows.take(kept), weight=rows.prior_weights[kept] / chance[kept]))

    def merge(self, other: EventsAndSample) -> None:
        self._pieces += other._pieces

    def rows(self) -> Rows:
        return Rows.stack(self._pieces)
