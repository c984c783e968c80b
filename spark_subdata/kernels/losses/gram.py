"""Weighted least squares from each fold's moments of (x, y)."""

import numpy as np

from ..linear.gradients import gram_gradient
from ..linear.moments import Moments
from ..matrix.base import shift_origin
from .base import Evaluation, Loss, Standardization


class GramLoss(Loss):
    """Half the weighted mean of squared residuals."""

    is_quadratic = True

    def __init__(self, folds: Moments, fold_weights: np.ndarray, standardization: Standardization) -> None:
        self.standardization = standardization
        filled = np.flatnonzero(fold_weights) if np.count_nonzero(fold_weights) > 1 else np.arange(0)
        self.fold_weights = fold_weights[filled]
        self._problem_weights = fold_weights.sum() - np.append(0.0, self.fold_weights)

        origin = np.append(standardization.origin, standardization.response_mean)
        scales = np.append(standardization.inverse_spread, 1.0)
        total = folds.pooled().products
        self._grams = np.empty((self.problems, self.size + 1, self.size + 1))
        for m, left_out in enumerate([0.0, *(folds.products[fold] for fold in filled)]):
            products = shift_origin(total - left_out, folds.origin, origin)
            np.multiply(products, np.outer(scales / self._problem_weights[m], scales), out=self._grams[m])
        self._corners = np.empty((self.problems, 0, 0))
        self._corner_size = 0

    def evaluate(self, beta: np.ndarray, which: np.ndarray) -> Evaluation:
        values = np.empty(len(which))
        gradients = np.empty((len(which), self.size))
        for i, m in enumerate(which):
            gram = self._grams[m]
            with_response = gram[-1, :-1]
            gradients[i] = gram_gradient(gram, with_response, beta[i])
            values[i] = (gram[-1, -1] - beta[i] @ (with_response + gradients[i])) / 2
        return Evaluation(values, gradients)

    def held_out(self, beta: np.ndarray, values: np.ndarray) -> np.ndarray:
        # A fold's loss is that of all rows, less that of the other folds.
        gram = self._grams[0]
        used = np.flatnonzero(beta[1:].any(axis=0))
        if self._mostly_zero(used):
            square = gram[np.ix_(used, used)]
        else:
            used = np.arange(self.size)
            square = gram[:-1, :-1]
        fits = beta[1:, used]
        on_all_rows = (gram[-1, -1] + np.einsum("mj,mj->m", fits @ square - 2 * gram[-1, used], fits)) / 2
        return (self._problem_weights[0] * on_all_rows - self._problem_weights[1:] * values[1:]) / self.fold_weights

    def hessians(self, working: np.ndarray, beta: np.ndarray, own: np.ndarray) -> np.ndarray:
        if len(working) == self.size:
            self._make_room(0)
            return self._grams
        if len(working) > self._corners.shape[1]:
            self._make_room(min(2 * len(working), self.size))
        old = self._corner_size
        new = len(working)
        for corner, gram in zip(self._corners, self._grams):
            corner[old:new, :new] = gram[working[old:]][:, working]
            corner[:old, old:new] = corner[old:new, :old].T
        self._corner_size = new
        return self._corners

    def _make_room(self, size: int) -> None:
        self._corners = np.empty((self.problems, size, size))
        self._corner_size = 0
