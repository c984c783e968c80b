"""How every numba kernel is compiled: at its first call, serial, without the GIL, cached where that is possible."""

import functools
import os
import tempfile
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

# A process does plain numbers' sums by NumPy until it has handled so many, which takes about as long as loading
# numba's kernels for them would.
VALUES_BEFORE_COMPILING = 500_000_000
_Function = TypeVar("_Function", bound=Callable[..., object])

# Those that have gone through routines with a NumPy form, in this process.
_values_handled = 0


def compiling_pays(values: int) -> bool:
    """Whether a routine that also has a NumPy form should use its kernel for these values.

    A short job would spend longer on loading numba than the kernels could save it.
    """
    global _values_handled
    _values_handled += values
    return _values_handled >= VALUES_BEFORE_COMPILING


@functools.cache
def _require_writable(folder: str) -> None:
    """Fail now if the cache cannot be written. For a module in a zip, numba would fail only after compiling."""
    os.makedirs(folder, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def _drop_unreadable_cache(compiled: Any) -> None:
    """Empty a cache that an earlier release left, if it names an argument's class that has since moved."""
    try:
        compiled._cache._cache_file._load_index()  # numba has no public way to try it, and fails at the first call.
    except (ImportError, AttributeError):
        compiled.recompile()


class Kernel:
    """A function that numba compiles at its first call."""

    def __init__(self, function: Callable[..., object], fastmath: bool) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
        self._options["no_cfunc_wrapper"] = True

    def __call__(self, *arguments: object) -> object:
        return self.compiled(*arguments)

    @functools.cached_property
    def compiled(self) -> Callable[..., object]:
        numba = _load_numba()
        try:
            compiled = numba.njit(cache=True, **self._options)(self._function)
            if compiled is not self._function:  # As it is under NUMBA_DISABLE_JIT.
                _require_writable(compiled.stats.cache_path)
                _drop_unreadable_cache(compiled)
        except (RuntimeError, OSError):
            # numba has nowhere to cache: an old release importing from a zip, or no writable folder.
            compiled = numba.njit(**self._options)(self._function)
        return compiled

    @functools.cached_property
    def within_kernels(self) -> Callable[..., object]:
        """The function as other kernels call it. With no entry from Python and no cache, it compiles faster."""
        return _load_numba().njit(no_cpython_wrapper=True, **self._options)(self._function)


@functools.cache
def _load_numba() -> ModuleType:
    import numba.extending

    # So that one kernel can call another.
    numba.extending.typeof_impl.register(Kernel)(lambda called, context: numba.typeof(called.within_kernels))
    numba.extending.overload(prefetch)(_prefetch_in_kernels(numba))
    return numba


def prefetch(array: np.ndarray, index: int) -> None:
    """In a kernel, start to bring this entry of a contiguous array into the cache. Any index is safe."""


def _prefetch_in_kernels(numba: Any) -> Callable[..., object]:
    from llvmlite import ir

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        whole = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, whole, whole, whole])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        builder.call(function, [address, whole(0), whole(3), whole(1)])  # To be read, into every cache, as data.

    instruction = numba.extending.intrinsic(lambda context, array, index: (numba.void(array, numba.int64), generate))

    def compiled(array, index):  # type: ignore[no-untyped-def]
        instruction(array, index)

    return lambda array, index: compiled


def kernel(function: _Function) -> _Function:
    """Compile with exact floating-point arithmetic."""
    return cast(_Function, Kernel(function, fastmath=False))


def vector_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered, so that they vectorise. It must see only finite numbers."""
    return cast(_Function, Kernel(function, fastmath=True))


def contiguous(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, copying only if need be: any other layout would compile a kernel again."""
    flags = array.flags
    return array if flags.c_contiguous and flags.writeable else array.copy(order="C")


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that compiles to one signature, whoever owns the memory."""
    view = array.view()
    view.flags.writeable = False
    return view
