"""Compilation with Numba: without the GIL, and cached on disk wherever that is possible."""

import functools
import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import is_jitted, register_jitable

JIT = not numba.config.DISABLE_JIT  # Without it, kernels run as Python, which vectors cannot.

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


def compiled(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """Compile `function` at its first call."""
    dispatcher = numba.njit(
        function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
    )
    if is_jitted(dispatcher):
        # With no writable folder, or a Numba whose cache has changed, each process compiles again.
        with suppress(RuntimeError, AttributeError):
            dispatcher._cache = _Cache(function)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return compiled(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper that only compiled code calls."""
    options = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    return register_jitable(error_model="numpy", **options)(function)
