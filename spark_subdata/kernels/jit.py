"""How every numba kernel is compiled: serial, without the GIL, cached where that is possible."""

import functools
import os
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., object])


@functools.cache
def _require_writable(folder: str) -> None:
    """For a module in a zip, numba would find out only when it has compiled, and then fail."""
    os.makedirs(folder, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def _compile(function: _Function, fastmath: bool) -> _Function:
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
        if compiled is not function:  # As it is under NUMBA_DISABLE_JIT.
            _require_writable(compiled.stats.cache_path)
    except (RuntimeError, OSError):
        # numba has nowhere to cache: an old release importing from a zip, or no writable folder.
        compiled = numba.njit(**options)(function)
    return cast(_Function, compiled)


def kernel(function: _Function) -> _Function:
    """Compile with exact floating-point arithmetic."""
    return _compile(function, fastmath=False)


def vector_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered, so that they vectorise. It must see only finite numbers."""
    return _compile(function, fastmath=True)


def contiguous(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, copying only if need be: any other layout would compile a kernel again."""
    return np.require(array, requirements=["C", "W"])


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that compiles to one signature, whoever owns the memory."""
    view = array.view()
    view.flags.writeable = False
    return view
