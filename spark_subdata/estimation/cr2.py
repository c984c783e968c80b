"""``cov="cr2"``: Bell and McCaffrey's correction, from each cluster's Gram matrix (Niccodemi and others, 2020).

A fit draws itself towards each cluster, the more so the larger that cluster's share A of the information. So a
cluster's score is multiplied by (I - A)^(-1/2), which makes the covariance unbiased if the model's own holds.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..design.columns.keys import Key
from ..engine.keyed.items import Items, SplitItems
from ..engine.keyed.reduction import KeySums, Reduction, reduce_by_key
from ..engine.progress import purpose
from ..errors import SubdataError
from ..kernels.keys.by_code import add_products_by_code

# All clusters' Gram matrices may take so many bytes in a task. With few columns there may be any number of them.
_MAX_GRAM_BYTES = 256 << 20
_FEW_COLUMNS = 30
# Of one stack of the degrees of freedom, which is saved with the fit.
_MAX_STACK_VALUES = 4_000_000
_PIECE_VALUES = 1 << 21
# A cluster with all but this share of the information in some direction fits itself exactly there.
EXACTLY_FITTED = 1e-5


class WeightedRows(NamedTuple):
    """Rows in row order, whose last column is the working residual."""

    keys: pa.RecordBatch
    values: np.ndarray
    weight: np.ndarray


def gram_width(columns: int) -> int:
    """The sums of one cluster, for so many columns and the residual."""
    return (columns + 1) * (columns + 2) // 2


@dataclass
class Adjusted:
    """CR2's meat and the parts of a ``Satterthwaite``, for some whole clusters, in whitened coordinates."""

    meat: np.ndarray
    seen: np.ndarray
    stacks: list[np.ndarray]

    @classmethod
    def of(cls, whitener: np.ndarray, reported: int, keys: pa.RecordBatch | None, sums: np.ndarray) -> Adjusted:
        """``sums`` has each cluster's packed Gram matrix. Only the first coordinates are ``reported`` slopes'."""
        step = max(1, _PIECE_VALUES // sums.shape[1])
        total, *others = (cls._of_few(whitener, reported, sums[at : at + step]) for at in range(0, len(sums), step))
        for other in others:
            total.merge(other)
        return total

    @classmethod
    def _of_few(cls, whitener: np.ndarray, reported: int, sums: np.ndarray) -> Adjusted:
        lines, columns = np.tril_indices(len(whitener) + 1)
        grams = np.empty((len(sums), len(whitener) + 1, len(whitener) + 1))
        grams[:, lines, columns] = grams[:, columns, lines] = sums
        shares, axes = np.linalg.eigh(whitener.T @ grams[:, :-1, :-1] @ whitener)
        is_seen = shares < 1 - EXACTLY_FITTED
        inflation = is_seen / np.sqrt(np.where(is_seen, 1 - shares, 1.0))
        on_axes = np.einsum("gj,gjk->gk", grams[:, -1, :-1] @ whitener, axes)
        leading = axes[:, :reported].swapaxes(1, 2)
        scores = np.einsum("gk,gkj->gj", inflation * on_axes, leading)
        own = leading.swapaxes(1, 2) @ ((shares * is_seen)[..., None] * leading)
        shared = axes @ ((shares * inflation)[..., None] * leading)
        stacks = [own, shared, shared.swapaxes(1, 2) @ shared]
        return cls(scores.T @ scores, own.sum(axis=0), list(map(_shortened, stacks)))

    def merge(self, other: Adjusted) -> None:
        self.meat = self.meat + other.meat
        self.seen = self.seen + other.seen
        self.stacks = [_shortened(np.concatenate(pair)) for pair in zip(self.stacks, other.stacks)]


def _shortened(stack: np.ndarray) -> np.ndarray:
    """The stack, or one with the same sums of products and no more matrices than a matrix has entries."""
    if len(stack) <= stack[0].size:
        return stack
    return np.asarray(np.linalg.qr(stack.reshape(len(stack), -1), mode="r")).reshape(stack[0].size, *stack.shape[1:])


def has_room(clusters: int, columns: int, reported: int) -> bool:
    are_grams_large = columns > _FEW_COLUMNS and 8 * clusters * gram_width(columns) > _MAX_GRAM_BYTES
    return not are_grams_large and _stack_values(clusters, columns, reported) <= _MAX_STACK_VALUES


def check_room(clusters: int, columns: int, reported: int) -> None:
    """Refuse a model whose clusters' matrices are too many to hold."""
    if not has_room(clusters, columns, reported):
        raise no_room(clusters, columns)


def no_room(clusters: int, columns: int) -> SubdataError:
    return SubdataError(
        f"cov='cr2' holds a matrix for each cluster, and {clusters:,} of {columns:,} columns are too many. Each "
        "term is a column, and so is each absorbed level that spans clusters. Use fewer, absorb the wide "
        "categoricals, or leave out cov= if no term rests on few clusters."
    )


def _stack_values(clusters: int, columns: int, reported: int) -> int:
    return min(clusters, columns * reported) * columns * reported


@purpose("sum each cluster's Gram matrix")
def adjust_clusters(
    rows: Items[WeightedRows], key: Key, clusters: int, whitener: np.ndarray, reported: int
) -> Adjusted:
    """Make the pass. ``whitener`` is that of all the rows' columns, and its first ``reported`` are the slopes'."""
    columns = len(whitener)
    width = gram_width(columns)
    finish = functools.partial(Adjusted.of, whitener, reported)
    reduction = Reduction(key, width, finish, held_bytes=None if columns <= _FEW_COLUMNS else 2 * _MAX_GRAM_BYTES)
    # A piece's rows may each open a cluster.
    pieces = SplitItems(rows, functools.partial(_pieces, _PIECE_VALUES // min(width, gram_width(_FEW_COLUMNS))))
    nbytes = 3 * 8 * _stack_values(clusters, columns, reported) + 1  # Three stacks.
    return reduce_by_key(pieces, [reduction], _add, clusters, nbytes)[0]


def _pieces(size: int, rows: WeightedRows) -> Iterator[WeightedRows]:
    for at in range(0, len(rows.weight), size):
        yield WeightedRows(rows.keys.slice(at, size), rows.values[at : at + size], rows.weight[at : at + size])


def _add(rows: WeightedRows, tables: list[KeySums]) -> None:
    add_products_by_code(*tables[0].places(rows.keys), rows.values, rows.weight)
