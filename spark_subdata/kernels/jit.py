"""How every numba kernel is compiled: serial, without the GIL, cached where that is possible."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def _compile(function: Callable[..., Any], fastmath: bool) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):
        # numba has nowhere to cache: an old release importing from a zip, or no writable folder.
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return _compile(function, fastmath=False)


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose sums may be reordered, so that they vectorise. It must see only finite numbers."""
    return _compile(function, fastmath=True)


def plain(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, copying only if need be: any other layout would compile a kernel again."""
    return np.require(array, requirements=["C", "W"])
