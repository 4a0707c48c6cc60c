"""Compilation with Numba: without the GIL, and not at all while the input is tiny."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable

# Both modules build on private parts of Numba. Without `cache` each process compiles again, and
# without `pipeline` Numba's standard compiler is used.
try:
    from . import cache
except (ImportError, AttributeError):
    cache = None  # type: ignore[assignment]
try:
    from . import pipeline
except (ImportError, AttributeError):
    pipeline = None  # type: ignore[assignment]

NEWEST_TESTED_NUMBA = (0, 68)
CUSTOM_PIPELINE = pipeline is not None and numba.version_info.short <= NEWEST_TESTED_NUMBA

JIT = not numba.config.DISABLE_JIT  # Without it, kernels run as Python, which vectors cannot.

# Before NumPy 2, an unsigned index plus a Python integer is a float.
_INTERPRETS = int(np.__version__.partition(".")[0]) >= 2
TINY, _PATIENCE = 512, 0.1  # entries of an array, and seconds
_LOADING = 0.02  # of that patience: about what loading a kernel from the disk takes

# Casts inside kernels, where all integers are alike to the type checker. An unsigned index spares
# Numba's test for negative ones, but arithmetic that mixes `uint64` with signed numbers is a float.
int64: Callable[[Any], int] = np.int64  # type: ignore[assignment]
uint64: Callable[[Any], int] = np.uint64  # type: ignore[assignment]
uint32: Callable[[Any], int] = np.uint32  # type: ignore[assignment]


class _Interpreter:
    """Runs a kernel as Python while its arrays are tiny, until compiling would have paid.

    That gives the same bits, and spares a first try on a toy graph half a minute.
    """

    inside = threading.local()

    def __init__(self, dispatcher: Any) -> None:
        self.function, self.compile = dispatcher.py_func, dispatcher._compile_for_args
        self.cache, self.seconds = dispatcher._cache, 0.0

    def __call__(self, *args: Any) -> Callable[..., Any]:
        if getattr(self.inside, "kernel", False):
            return self.function
        return self.run if _is_tiny(args) and self._is_patient(args) else self.compile(*args)

    def _is_patient(self, args: tuple[Any, ...]) -> bool:
        if self.seconds < _LOADING * _PATIENCE:
            return True
        stored = hasattr(self.cache, "holds") and self.cache.holds(args)
        return self.seconds < _PATIENCE and not stored

    def run(self, *args: Any) -> Any:
        start, self.inside.kernel = time.perf_counter(), True
        try:
            with np.errstate(all="ignore"):
                result = self.function(*(np.float64(a) if type(a) is float else a for a in args))
        finally:
            self.inside.kernel = False
        self.seconds += time.perf_counter() - start
        return result.item() if isinstance(result, np.generic) else result


def _is_tiny(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_tiny, value))
    if isinstance(value, np.ndarray):
        return value.size < TINY
    return value is None or np.isscalar(value)  # Vectors exist only in compiled code.


def _options(compiler: str) -> dict[str, Any]:
    """Compiled code allocates nothing, and so needs no reference counting."""
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    return options | ({"pipeline_class": getattr(pipeline, compiler)} if CUSTOM_PIPELINE else {})


def kernel(function: Callable[..., Any], interpret: bool = True) -> Callable[..., Any]:
    """Compile `function` at its first call. With `interpret`, tiny input runs as Python."""
    dispatcher = numba.njit(function, nogil=True, **_options("KernelCompiler"))
    if is_jitted(dispatcher):
        # With no writable folder, or a Numba whose cache has changed, each process compiles again.
        with suppress(RuntimeError, OSError, AttributeError):
            dispatcher._cache = cache.KernelCache(function, use_private_api=CUSTOM_PIPELINE)
        if interpret and _INTERPRETS:
            with suppress(AttributeError):
                dispatcher._compile_for_args = _Interpreter(dispatcher)
    return dispatcher


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that uses `intrinsics`, which Python cannot run."""
    return kernel(function, interpret=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper that only compiled code calls."""
    return register_jitable(forceinline=True, **_options("HelperCompiler"))(function)


def writable(array: np.ndarray) -> np.ndarray:
    """`array` or a copy, as kernels are compiled for it: contiguous, and not read-only."""
    return array if array.flags.carray else np.array(array, order="C")


@inlined
def at(values: np.ndarray, index: int) -> float:
    """An entry of an array in which a single value stands for all."""
    return values[min(uint64(index), uint64(len(values) - 1))]


@inlined
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
