"""Counting equal rows in a hash table. Rows are told apart by their keys themselves, never by a hash alone."""

import numpy as np

from .hashing import GOLDEN
from .jit import kernel

_EMPTY = -1
# The table is at most this full, so that a search is short.
_SLOTS_PER_CELL = 2


class CellCounter:
    """A cell is the rows that share ``width`` 64-bit keys. Cells are numbered as they first appear."""

    def __init__(self, width: int, max_cells: int) -> None:
        self._keys = np.empty((max_cells, width), np.uint64)
        self._counts = np.empty(max_cells, np.int64)
        self._slots = np.full(1 << (_SLOTS_PER_CELL * max_cells).bit_length(), _EMPTY, np.int32)
        self._cells = 0

    @property
    def counts(self) -> np.ndarray:
        return self._counts[: self._cells]

    def add(self, columns: np.ndarray, copies: np.ndarray) -> np.ndarray | None:
        """Count each row so many times. Returns the rows that opened a cell, or None if the cells ran out."""
        openers = np.empty(len(copies), np.int64)
        opened = _count(columns, copies, self._keys, self._counts, self._slots, self._cells, openers)
        if opened < 0:
            return None
        self._cells += opened
        return openers[:opened]


@kernel
def _hashes(columns: np.ndarray) -> np.ndarray:
    hashes = np.zeros(columns.shape[1], np.uint64)
    for j in range(len(columns)):
        keys = columns[j]
        for i in range(len(hashes)):
            # A round float's low bits are all zero, so the high half is folded onto them first.
            mixed = hashes[i] ^ keys[i]
            hashes[i] = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(GOLDEN)
    return hashes


@kernel
def _count(
    columns: np.ndarray,
    copies: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    slots: np.ndarray,
    cells: int,
    openers: np.ndarray,
) -> int:
    """Returns how many cells were opened, or -1."""
    hashes = _hashes(columns)
    last_slot = len(slots) - 1
    width = len(columns)
    opened = 0
    for i in range(len(hashes)):
        slot = np.int64(hashes[i] >> np.uint64(32)) & last_slot
        cell = slots[slot]
        while cell != _EMPTY:
            differences = np.uint64(0)
            for j in range(width):
                differences |= keys[cell, j] ^ columns[j, i]
            if differences == 0:
                break
            slot = (slot + 1) & last_slot
            cell = slots[slot]
        if cell == _EMPTY:
            cell = cells + opened
            if cell == len(counts):
                return -1
            for j in range(width):
                keys[cell, j] = columns[j, i]
            counts[cell] = 0
            slots[slot] = cell
            openers[opened] = i
            opened += 1
        counts[cell] += copies[i]
    return opened
