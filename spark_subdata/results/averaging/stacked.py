"""Averages of a model with several predictors. A block's sums get a first axis, with an entry for each response."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .sums import TILE_VALUES, Averager, Block, Columns, GroupRows


@dataclass(frozen=True)
class StackedAverager(Averager):
    """``coef`` has a line for each response. The gradients are in the coefficients of all but the ``reference``."""

    reference: int | None

    def shape(self, block: Block) -> tuple[int, ...]:
        responses, size = self.coef.shape
        return responses, block.settings.outputs, 2 + (responses - (self.reference is not None)) * (size - 1)

    def block_sums(self, block: Block, rows: GroupRows, x: Callable[[], Columns]) -> np.ndarray:
        """Each output's sum, its gradient in each predictor's coefficients, and that in the offset."""
        if self.reference is None:
            own = self._linear_gradients(block, rows)
            totals, gradients = self.coef @ own.T, np.multiply.outer(np.eye(len(self.coef)), own)
        else:
            totals, gradients = self._sums_of_shares(block, rows, x())
            gradients = np.delete(gradients, self.reference, axis=1)
        of_terms = np.concatenate(list(gradients[..., :-1].swapaxes(0, 1)), axis=-1)
        return np.dstack([totals, of_terms, gradients[..., -1].sum(axis=1)])

    def _sums_of_shares(self, block: Block, rows: GroupRows, x: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Each outcome's summed probability or slope, and the gradients by (outcome, predictor, output, term)."""
        settings, slopes = block.settings, block.slopes
        all_forms = [forms for forms in (settings, slopes) if forms]
        outcomes, size = self.coef.shape
        bases = np.array([self._base(coef, settings, rows) for coef in self.coef])
        weights = [[forms.weights(coef) for coef in self.coef] for forms in all_forms]
        cofactors = [Columns(rows.matrix(coding), np.zeros(coding.width)) for coding in block.codings]

        pairs = list(np.ndindex(outcomes, outcomes))
        totals = np.zeros((outcomes, settings.outputs))
        of_all_terms = np.zeros((outcomes, outcomes, size, settings.outputs))
        of_cofactors = [np.zeros((outcomes, outcomes, *own[0].shape)) for own in weights]
        step = max(1, TILE_VALUES // (settings.outputs * outcomes))
        for tile in map(slice, range(0, rows.count, step), range(step, rows.count + step, step)):
            of_set_terms, *of_slopes = (
                np.array([columns.times(tile, each) for each in own]) for columns, own in zip(cofactors, weights)
            )
            shares = special.softmax(bases[:, tile, None] + of_set_terms, axis=0)
            counted = shares if rows.frequency is None else shares * rows.frequency[tile, None]
            values = counted * (of_slopes[0] - (shares * of_slopes[0]).sum(axis=0)) if slopes else counted
            totals += values.sum(axis=1)
            for k, j in pairs:
                if j == self.reference:
                    continue
                # How outcome k's value moves with predictor j.
                factors = values[k] * ((k == j) - shares[j])
                if slopes:
                    factors -= shares[k] * values[j]
                    of_cofactors[1][k, j] += cofactors[1].sums(tile, counted[k] * ((k == j) - shares[j]))
                of_all_terms[k, j, :-1] += x.sums(tile, factors)
                of_cofactors[0][k, j] += cofactors[0].sums(tile, factors)

        gradients = np.zeros((outcomes, outcomes, settings.outputs, size))
        for pair in pairs:
            own, *more = (forms.gradients(sums[pair]) for forms, sums in zip(all_forms, of_cofactors))
            gradients[pair] = self._with_other_terms(settings, own, of_all_terms[pair].T) + sum(more)
        return totals, gradients
