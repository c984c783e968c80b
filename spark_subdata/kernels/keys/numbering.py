"""Numbering keys as they first appear. Keys are told apart by their values themselves, never by a hash alone."""

import numpy as np

from ..hashing import GOLDEN, hash_bytes
from ..jit import kernel, prefetch, read_only

UNSEEN = -1
# A table is at most this full, so that a search is short.
_SLOTS_PER_KEY = 4
# Rows are taken so many at a time, which bounds the room that must be kept for new keys.
_STEP = 1 << 13
# A larger table leaves the cache, so its entries are asked for ahead of their use.
_CACHED_SLOTS = 1 << 16


def _empty_slots(keys: int) -> np.ndarray:
    return np.full(1 << (_SLOTS_PER_KEY * keys - 1).bit_length(), UNSEEN, np.int32)


def with_room(array: np.ndarray, length: int) -> np.ndarray:
    """The array, or a longer copy with zeros at its end. It grows by doubling."""
    if len(array) >= length:
        return array
    longer = np.zeros((max(length, 2 * len(array)), *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


@kernel
def count_keys(counts: np.ndarray, numbers: np.ndarray, copies: np.ndarray) -> None:
    """Count each row so many times, or once if there are no ``copies``."""
    for i in range(len(numbers)):
        counts[np.uint32(numbers[i])] += copies[i] if len(copies) else 1


class KeyTable:
    """A hash table that numbers keys of ``width`` 64-bit words."""

    def __init__(self, width: int) -> None:
        self._keys = np.empty((0, width), np.uint64)
        self._slots = _empty_slots(1)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def add(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's number, and the rows that brought a new key. ``words`` has a line for each word."""
        numbers = np.empty(words.shape[1], np.int32)
        openers = np.empty(len(numbers), np.int64)
        before = self._count
        done = 0
        while done < len(numbers):
            self._make_room(self._count + _STEP)
            opened = openers[self._count - before :]
            done, self._count = _number_rows(words, done, self._keys, self._slots, self._count, numbers, opened)
        return numbers, openers[: self._count - before]

    def find(self, words: np.ndarray) -> np.ndarray:
        """``UNSEEN`` for a key that was never added."""
        numbers = np.empty(words.shape[1], np.int32)
        _number_rows(words, 0, self._keys, self._slots, self._count, numbers, np.empty(0, np.int64))
        return numbers

    def _make_room(self, keys: int) -> None:
        if keys <= len(self._keys):
            return
        known = np.ascontiguousarray(self._keys[: self._count].T)
        self._keys = with_room(self._keys, keys)
        self._slots = _empty_slots(len(self._keys))
        count = self._count
        _number_rows(known, 0, self._keys, self._slots, 0, np.empty(count, np.int32), np.empty(count, np.int64))


@kernel
def _number_rows(
    words: np.ndarray,
    first: int,
    keys: np.ndarray,
    slots: np.ndarray,
    count: int,
    numbers: np.ndarray,
    openers: np.ndarray,
) -> tuple[int, int]:
    """Number the rows from ``first`` on, until the table is full. Returns where it stopped, and the count of keys.

    With no room for ``openers`` it adds no key.
    """
    width, rows = words.shape
    last_slot = np.uint64(len(slots) - 1)
    opened = 0
    buffer = np.empty(128, np.uint64)
    for start in range(first, rows, len(buffer)):
        hashes = buffer[: rows - start]
        hashes[:] = 0
        for j in range(width):
            line = words[j, start:]
            for i in range(len(hashes)):
                # A round float's low bits are all zero, so the high half is folded onto them first.
                mixed = hashes[i] ^ line[i]
                hashes[i] = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(GOLDEN)
        if len(slots) > _CACHED_SLOTS:
            for i in range(len(hashes)):
                prefetch(slots, (hashes[i] >> np.uint64(32)) & last_slot)
            for i in range(len(hashes)):
                slot = (hashes[i] >> np.uint64(32)) & last_slot
                prefetch(keys, width * np.int64(slots[slot]))
                prefetch(keys, width * np.int64(slots[(slot + np.uint64(1)) & last_slot]))
        for i in range(len(hashes)):
            row = np.uint64(start + i)
            slot = (hashes[i] >> np.uint64(32)) & last_slot
            number = slots[slot]
            while number != UNSEEN:
                differences = np.uint64(0)
                for j in range(width):
                    differences |= keys[np.uint32(number), j] ^ words[j, row]
                if differences == 0:
                    break
                slot = (slot + np.uint64(1)) & last_slot
                number = slots[slot]
            if number == UNSEEN and len(openers):
                if count == len(keys):
                    return start + i, count
                for j in range(width):
                    keys[count, j] = words[j, row]
                slots[slot] = count
                number = slots[slot]
                openers[opened] = row
                opened += 1
                count += 1
            numbers[row] = number
    return rows, count


class TextTable:
    """A hash table that numbers byte strings, each given as ``data[offsets[i]:offsets[i + 1]]``."""

    def __init__(self) -> None:
        self._data = np.empty(0, np.uint8)
        self._offsets = np.zeros(1, np.int64)
        self._slots = _empty_slots(1)
        self._count = 0

    def numbers(self, data: np.ndarray, offsets: np.ndarray, adds: bool) -> np.ndarray:
        """Each string's number. Unless the call ``adds``, a new string gets ``UNSEEN``."""
        if adds:
            self._data = with_room(self._data, self._offsets[self._count] + offsets[-1] - offsets[0])
            self._offsets = with_room(self._offsets, self._count + len(offsets))
            if _SLOTS_PER_KEY * len(self._offsets) > len(self._slots):
                self._slots = _empty_slots(len(self._offsets))
                known = self._offsets[: self._count + 1]
                self._count = 0
                self._number(self._data, known, adds)
        return self._number(data, offsets, adds)

    def _number(self, data: np.ndarray, offsets: np.ndarray, adds: bool) -> np.ndarray:
        data, offsets = read_only(data), read_only(offsets)
        numbers = np.empty(len(offsets) - 1, np.int32)
        table = (self._data, self._offsets, self._slots)
        count = _number_texts(data, offsets, hash_bytes(data, offsets), *table, self._count, adds, numbers)
        if adds:  # Threads may look up side by side.
            self._count = count
        return numbers


@kernel
def _number_texts(
    data: np.ndarray,
    offsets: np.ndarray,
    hashes: np.ndarray,
    known: np.ndarray,
    known_offsets: np.ndarray,
    slots: np.ndarray,
    count: int,
    adds: bool,
    numbers: np.ndarray,
) -> int:
    last_slot = len(slots) - 1
    for i in range(len(numbers)):
        start = offsets[i]
        length = offsets[i + 1] - start
        slot = np.int64(hashes[i] >> np.uint64(32)) & last_slot
        while slots[slot] != UNSEEN:
            other = known_offsets[slots[slot]]
            is_same = known_offsets[slots[slot] + 1] - other == length
            for at in range(length if is_same else 0):
                is_same &= known[other + at] == data[start + at]
            if is_same:
                break
            slot = (slot + 1) & last_slot
        if slots[slot] == UNSEEN and adds:
            end = known_offsets[count]
            for at in range(length):
                known[end + at] = data[start + at]
            known_offsets[count + 1] = end + length
            slots[slot] = count
            count += 1
        numbers[i] = slots[slot]
    return count
