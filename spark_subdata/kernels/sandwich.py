"""The middle of the sandwich: what each row's score is taken to add to the variance."""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np

from ..errors import check_choice
from .linear.cholesky import Cholesky
from .matrix.base import Matrix

# A row above this leverage all but fits itself, as those of a level with up to three rows do. Its residual then
# says little of its variance.
HIGH_LEVERAGE = 0.3
# A row with less than this left of its residual's variance has none.
MIN_RESIDUAL_SHARE = 1e-8
# Past this size the whitener goes to the tasks in single precision, which keeps it within Spark Connect's limit.
_MAX_DOUBLE_BYTES = 32 << 20


class CovarianceType(enum.Enum):
    """The values of ``cov=``."""

    MODEL = "model"
    HC0 = "hc0"
    HC1 = "hc1"
    HC2 = "hc2"
    HC3 = "hc3"

    @classmethod
    def named(cls, name: str) -> CovarianceType:
        check_choice("cov", name, [each.value for each in cls])
        return cls(name)

    @property
    def is_sandwich(self) -> bool:
        """Whether it needs the products of the rows' scores."""
        return self is not CovarianceType.MODEL

    @property
    def leverage_power(self) -> int:
        """A squared score is divided by (1 - leverage) to this power."""
        return {CovarianceType.HC2: 1, CovarianceType.HC3: 2}.get(self, 0)

    def correction(self, rows: int, residual_df: int) -> float:
        """The small-sample factor."""
        return rows / residual_df if self is CovarianceType.HC1 else 1.0


class RowScores(NamedTuple):
    """By row, each summed over the observations that the row stands for."""

    score: np.ndarray
    information: np.ndarray
    # The score's variance under the model, at unit scale.
    variance: np.ndarray
    frequency: np.ndarray | None = None

    @property
    def copies(self) -> np.ndarray | float:
        return 1.0 if self.frequency is None else np.maximum(self.frequency, 1.0)


def trusted_squares(
    kind: CovarianceType, rows: RowScores, leverage: np.ndarray, scale: np.ndarray | float
) -> np.ndarray:
    """Whatever the type, a row of high leverage adds the larger of its HC3 share and its variance under the model."""
    squares = rows.score**2 / rows.copies
    high = np.flatnonzero(leverage > HIGH_LEVERAGE)
    residual_share = np.maximum(1 - leverage, MIN_RESIDUAL_SHARE)
    as_hc3 = np.where(residual_share[high] > MIN_RESIDUAL_SHARE, squares[high] / residual_share[high] ** 2, 0.0)
    if kind.leverage_power:
        squares /= residual_share**kind.leverage_power
    squares[high] = np.maximum(as_hc3, np.broadcast_to(scale, len(squares))[high] * rows.variance[high])
    return squares


class Meat(NamedTuple):
    products: np.ndarray
    high_leverage_rows: int

    def plus(self, other: Meat) -> Meat:
        return Meat(self.products + other.products, self.high_leverage_rows + other.high_leverage_rows)


class Sandwich:
    """The middle of the sandwich, given the information that the leverages come from."""

    def __init__(self, kind: CovarianceType, information: Cholesky, origin: np.ndarray, scale: float) -> None:
        self._kind = kind
        self._origin = origin
        self._scale = scale
        whitener = information.whitener()
        self._whitener = whitener if whitener.nbytes <= _MAX_DOUBLE_BYTES else whitener.astype(np.float32)
        self._errors = np.linalg.norm(whitener, axis=1)

    def meat(self, x: Matrix, rows: RowScores) -> Meat:
        """The sum over these rows."""
        leverage = self._leverages(x, rows.information / rows.copies)
        high_leverage_rows = np.broadcast_to(rows.copies, len(x))[leverage > HIGH_LEVERAGE].sum()
        squares = trusted_squares(self._kind, rows, leverage, self._scale)
        return Meat(x.gram(squares, self._origin), int(high_leverage_rows))

    def _leverages(self, x: Matrix, information: np.ndarray) -> np.ndarray:
        """Where only the high ones matter, those that a cheap bound shows to be low are left at zero."""
        if self._kind.leverage_power:
            return information * x.squared_norms(self._whitener, self._origin)
        bounds = information * (self._errors[0] + x.absolute_product(self._errors[1:], self._origin)) ** 2
        suspects = np.flatnonzero(bounds > HIGH_LEVERAGE)
        leverage = np.zeros(len(x))
        if len(suspects):
            leverage[suspects] = information[suspects] * x.take(suspects).squared_norms(self._whitener, self._origin)
        return leverage
