"""Compilation with Numba: without the GIL, and cached on disk wherever that is possible."""

import functools
import hashlib
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import is_jitted, register_jitable

JIT = not numba.config.DISABLE_JIT  # Without it, kernels run as Python, which vectors cannot.

TINY, _PATIENCE = 512, 0.1  # entries of an array, and seconds

# Casts inside kernels, where all integers are alike to the type checker. An unsigned index spares
# Numba's test for negative ones, but arithmetic that mixes `uint64` with signed numbers is a float.
int64: Callable[[Any], int] = np.int64  # type: ignore[assignment]
uint64: Callable[[Any], int] = np.uint64  # type: ignore[assignment]
uint32: Callable[[Any], int] = np.uint32  # type: ignore[assignment]


@functools.cache
def _fingerprint() -> str:
    """A hash of the package's sources. A kernel can take helpers and constants from any of them."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        with suppress(OSError):  # such as an editor's lock, which links to nothing
            digest.update(path.read_bytes())
    return digest.hexdigest()


class _Cache(FunctionCache):
    """Numba's cache, which by itself notices a change only in the file that defines a kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _fingerprint())

    def load_overload(self, *args: Any) -> Any:
        found = super().load_overload(*args)
        if found is None:
            _announce()
        return found


class _Interpreter:
    """Runs a kernel as Python while its arrays are tiny, until compiling would have paid.

    That gives the same bits, and spares a first try on a toy graph half a minute.
    """

    inside = threading.local()

    def __init__(self, dispatcher: Any) -> None:
        self.function, self.compile = dispatcher.py_func, dispatcher._compile_for_args
        self.seconds = 0.0

    def __call__(self, *args: Any) -> Callable[..., Any]:
        if getattr(self.inside, "kernel", False):
            return self.function
        return self.run if self.seconds < _PATIENCE and _is_tiny(args) else self.compile(*args)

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


@functools.cache
def _announce() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("torch_slp: compiling kernels, once for this machine", file=sys.stderr)


def compiled(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """Compile `function` at its first call."""
    dispatcher = numba.njit(
        function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
    )
    if is_jitted(dispatcher):
        # With no writable folder, or a Numba whose cache has changed, each process compiles again.
        with suppress(RuntimeError, AttributeError):
            dispatcher._cache = _Cache(function)
        if "flush_subnormals" not in function.__code__.co_names:  # Python cannot do that.
            with suppress(AttributeError):
                dispatcher._compile_for_args = _Interpreter(dispatcher)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return compiled(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper that only compiled code calls."""
    options = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    return register_jitable(error_model="numpy", **options)(function)
