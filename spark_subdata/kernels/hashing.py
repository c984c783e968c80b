"""Randomness as a function of a seed and a row's identity, so that a retried task repeats itself."""

import enum
from typing import Any

import numpy as np

from .jit import compiling_pays, contiguous, kernel

# Odd constants with well-mixed bits. The first is 2**64 over the golden ratio.
GOLDEN = 0x9E3779B97F4A7C15
_STREAM_STRIDE = 0xD1B54A32D192ED03


class Stream(enum.IntEnum):
    """Independent uses of one seed."""

    TIES = 1
    SAMPLE = 2
    BLOCKS = 3
    FOLDS = 4
    DRAWS = 5
    BOOTSTRAP = 6
    HALVES = 7
    KEYS = 8
    PILOT = 9


def _mix_by_numpy(value: Any) -> Any:
    # The SplitMix64 finaliser is a bijection, so distinct rows never tie.
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


_mix = kernel(_mix_by_numpy)


@kernel
def _mix_all(identities: np.ndarray, salt: np.uint64) -> np.ndarray:
    hashes = np.empty(len(identities), np.uint64)
    for i in range(len(identities)):
        hashes[i] = _mix(_mix(identities[i] * np.uint64(GOLDEN) + salt) ^ salt)
    return hashes


def row_hash(identities: np.ndarray, seed: int, stream: Stream) -> np.ndarray:
    """One uniform uint64 for each 64-bit identity."""
    [salt] = _mix_by_numpy(np.array([((seed + 1) * GOLDEN + int(stream) * _STREAM_STRIDE) % 2**64], np.uint64))
    identities = contiguous(identities).view(np.uint64)
    if compiling_pays(len(identities)):
        return _mix_all(identities, salt)
    return _mix_by_numpy(_mix_by_numpy(identities * np.uint64(GOLDEN) + salt) ^ salt)


def row_bucket(identities: np.ndarray, seed: int, stream: Stream, buckets: int) -> np.ndarray:
    """Assign each identity to one of ``buckets`` at random."""
    high = row_hash(identities, seed, stream) >> np.uint64(32)
    return ((high * np.uint64(buckets)) >> np.uint64(32)).view(np.int64)


def unit_interval(hashes: np.ndarray) -> np.ndarray:
    """Hashes as uniform numbers strictly between 0 and 1."""
    return ((hashes >> np.uint64(12)) + 0.5) * 2.0**-52


def largest_hash_below(bound: float) -> np.uint64:
    """No larger hash has a ``unit_interval`` of at most ``bound``."""
    return np.uint64(min(int(bound * 2**52) << 12 | 0xFFF, 2**64 - 1))


@kernel
def hash_bytes(data: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A 64-bit identity for each byte string ``data[offsets[i]:offsets[i + 1]]``."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for i in range(len(hashes)):
        state = _mix(np.uint64(offsets[i + 1] - offsets[i] + 1))
        for at in range(offsets[i], offsets[i + 1]):
            state = (state ^ (state >> np.uint64(32))) * np.uint64(GOLDEN) + np.uint64(data[at])
        hashes[i] = _mix(state)
    return hashes
