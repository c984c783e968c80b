"""What every model matrix offers, and its columns' running statistics."""

from __future__ import annotations

import abc
from typing import NamedTuple

import numpy as np

# As a share of a column's values. It is a hundredth of their last digit.
_BELOW_ANY_SPREAD = 1e-18


class ColumnSummary(NamedTuple):
    """Each column's sum, least value and greatest value."""

    sums: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Matrix(abc.ABC):
    """Rows of terms, with no intercept column. Products are about an origin, so that large means cost no digits."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def nbytes(self) -> int: ...

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def width(self) -> int:
        return self.shape[1]

    @abc.abstractmethod
    def product(self, slopes: np.ndarray, origin: np.ndarray, intercept: float) -> np.ndarray:
        """``intercept + (x - origin) @ slopes``."""

    @abc.abstractmethod
    def absolute_product(self, slopes: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """``abs(x - origin) @ slopes``."""

    @abc.abstractmethod
    def squared_norms(self, transform: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The squared length of ``(1, row - origin) @ transform``, for each row."""

    @abc.abstractmethod
    def quadratic(self, form: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """``v @ form @ v`` with ``v = (1, row - origin)``, for each row. The form is symmetric."""

    def transformed(self, transform: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """``(1, row - origin) @ transform``, for each row."""
        return (self.to_array() - origin) @ transform[1:] + transform[0]

    @abc.abstractmethod
    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        """``x.T @ vector``."""

    @abc.abstractmethod
    def column_moments(self, weight: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """A line of the weighted sums of ``x - origin``, and one of its squares."""

    @abc.abstractmethod
    def add_by_group(self, sums: np.ndarray, groups: np.ndarray, weight: np.ndarray, origin: np.ndarray) -> None:
        """Add each row's ``weight * (row - origin)`` to its group's sums, whose column 0 is an intercept's."""

    @abc.abstractmethod
    def in_row_order(self, origin: np.ndarray, y: np.ndarray) -> np.ndarray:
        """``(x, y) - origin``, as a new array."""

    def gram(self, weight: np.ndarray | None, origin: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        """The sum of ``weight * v v'`` over rows, with ``v = (1, (row, y) - origin)``. Weights may be negative."""
        # Rows are scaled by the root of their weight, so each sign is summed apart.
        if weight is None or not weight.min(initial=0.0) < 0:
            return self._gram(weight, origin, y)
        if weight.max() <= 0:
            return -self._gram(-weight, origin, y)
        return self._gram(np.maximum(weight, 0), origin, y) - self._gram(np.maximum(-weight, 0), origin, y)

    @abc.abstractmethod
    def _gram(self, weight: np.ndarray | None, origin: np.ndarray, y: np.ndarray | None) -> np.ndarray:
        """The Gram matrix, for weights that are not negative."""

    @abc.abstractmethod
    def take(self, rows: np.ndarray) -> Matrix:
        """Take these rows, in this order."""

    @abc.abstractmethod
    def between(self, start: int, stop: int) -> Matrix:
        """A run of rows, which may share this matrix's memory."""

    @abc.abstractmethod
    def take_columns(self, columns: np.ndarray) -> Matrix:
        """Take these columns, each once, in this order."""

    @abc.abstractmethod
    def rearranged(self, sources: np.ndarray) -> Matrix:
        """Column j is what column ``sources[j]`` was, and all zeros where that is -1."""

    @classmethod
    @abc.abstractmethod
    def stack(cls, pieces: list[Matrix]) -> Matrix:
        """One piece under another. It may empty the list as it goes, so that no row is held twice."""

    @abc.abstractmethod
    def nearby_origin(self, shares: np.ndarray) -> np.ndarray:
        """A point near the rows' mean, where they count by ``shares``. Zero is near enough for a sparse column."""

    @abc.abstractmethod
    def summarize_columns(self) -> ColumnSummary: ...

    @abc.abstractmethod
    def checksum(self) -> int:
        """A sum over rows that reads one column, which is enough to show a row lost or repeated."""

    @abc.abstractmethod
    def to_array(self) -> np.ndarray:
        """The matrix as a NumPy array, which a ``DenseMatrix`` gives without a copy."""


def shift_origin(products: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """What ``Matrix.gram`` gave about ``old``, about ``new``. Leading axes hold several such matrices."""
    shift = np.concatenate([[0.0], old - new])
    if not shift.any():
        return products
    sums_at_midpoint = products[..., 0, :] + 0.5 * products[..., :1, 0] * shift
    half = sums_at_midpoint[..., :, None] * shift
    moved = products + half + np.swapaxes(half, -1, -2)
    # A constant column that lands on the new origin is left with rounding, which could pass for a spread.
    squares = np.einsum("...ii->...i", moved)
    is_rounding = np.abs(squares) < products[..., :1, 0] * (_BELOW_ANY_SPREAD * np.append(0.0, new)) ** 2
    if is_rounding.any():
        moved *= ~(is_rounding[..., :, None] | is_rounding[..., None, :])
    return moved


class ColumnStats:
    def __init__(self, width: int) -> None:
        self._rows = 0
        self._summary = ColumnSummary(np.zeros(width), np.full(width, np.inf), np.full(width, -np.inf))

    def add(self, x: Matrix) -> None:
        self.include(len(x), x.summarize_columns())

    def merge(self, other: ColumnStats) -> None:
        self.include(other._rows, other._summary)

    def rearrange(self, sources: np.ndarray) -> None:
        """Column j becomes what column ``sources[j]`` was, and all zeros where that is -1."""
        of_zeros = ColumnStats(1)._summary if self._rows == 0 else np.zeros((len(self._summary), 1))
        self._summary = ColumnSummary(*(np.append(old, new)[sources] for old, new in zip(self._summary, of_zeros)))

    def include(self, rows: int, more: ColumnSummary) -> None:
        self._rows += rows
        self._summary = ColumnSummary(
            sums=self._summary.sums + more.sums,
            low=np.minimum(self._summary.low, more.low),
            high=np.maximum(self._summary.high, more.high),
        )

    @property
    def mean(self) -> np.ndarray:
        return self._summary.sums / self._rows

    @property
    def range(self) -> np.ndarray:
        return self._summary.high - self._summary.low

    @property
    def ends_at_zero(self) -> np.ndarray:
        return (self._summary.low == 0) | (self._summary.high == 0)
