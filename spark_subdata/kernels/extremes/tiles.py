"""What is known of each tile of a chunk's rows, so that most tiles need not be read row by row."""

from typing import NamedTuple

import numpy as np

from ..jit import kernel
from ..matrix.inspection import MAX_ORDERED, ordered

TILE_ROWS = 256
LISTED_ROWS = 8


class Tiles(NamedTuple):
    """``best`` is each tile's best score in the current column's low tail (row 0) and high tail (row 1).

    Ties are settled by rank, so ``lowest`` lists each tile's rows of lowest rank, in order, once for all columns.
    No other row of the tile has a rank below ``rank_bound``.
    """

    best: np.ndarray
    lowest: np.ndarray
    rank_bound: np.ndarray
    is_listed: np.ndarray  # One flag: the lists are made only when a tie first needs them.


@kernel
def empty_tiles(rows: int) -> Tiles:
    count = (rows + TILE_ROWS - 1) // TILE_ROWS
    return Tiles(
        np.empty((2, count), np.int64),
        np.empty((count, LISTED_ROWS), np.int64),
        np.empty(count, np.uint64),
        np.zeros(1, np.bool_),
    )


@kernel
def _widen(bounds: tuple[int, int], bits: int) -> tuple[int, int]:
    return min(bounds[0], ordered(bits)), max(bounds[1], ordered(bits))


@kernel
def find_best_scores(column: np.ndarray, best: np.ndarray) -> None:
    """Fill ``Tiles.best`` from a column's bits."""
    empty = (MAX_ORDERED, -MAX_ORDERED)
    # Four tiles at a time, far apart: one stream alone leaves memory idle.
    quarter = len(column) // TILE_ROWS // 4
    for t in range(quarter):
        tiles = (t, t + quarter, t + 2 * quarter, t + 3 * quarter)
        a = column[tiles[0] * TILE_ROWS :]
        b = column[tiles[1] * TILE_ROWS :]
        c = column[tiles[2] * TILE_ROWS :]
        d = column[tiles[3] * TILE_ROWS :]
        of_a = of_b = of_c = of_d = empty
        for i in range(TILE_ROWS):
            of_a = _widen(of_a, a[i])
            of_b = _widen(of_b, b[i])
            of_c = _widen(of_c, c[i])
            of_d = _widen(of_d, d[i])
        for tile, (low, high) in zip(tiles, (of_a, of_b, of_c, of_d)):
            best[0, tile] = low
            best[1, tile] = -high
    for tile in range(4 * quarter, best.shape[1]):
        bounds = empty
        for bits in column[tile * TILE_ROWS : (tile + 1) * TILE_ROWS]:
            bounds = _widen(bounds, bits)
        best[0, tile] = bounds[0]
        best[1, tile] = -bounds[1]


@kernel
def list_lowest_ranks(ranks: np.ndarray, tiles: Tiles) -> None:
    """Fill ``lowest`` and ``rank_bound``, by insertion."""
    for tile in range(len(tiles.lowest)):
        listed = tiles.lowest[tile]
        size = 0
        bound = np.uint64(0)
        for row in range(tile * TILE_ROWS, min(len(ranks), (tile + 1) * TILE_ROWS)):
            if size == LISTED_ROWS and ranks[row] >= bound:
                continue
            at = min(size, LISTED_ROWS - 1)
            while at > 0 and ranks[listed[at - 1]] > ranks[row]:
                listed[at] = listed[at - 1]
                at -= 1
            listed[at] = row
            size = min(size + 1, LISTED_ROWS)
            bound = ranks[listed[size - 1]]
        tiles.rank_bound[tile] = bound
    tiles.is_listed[0] = True
