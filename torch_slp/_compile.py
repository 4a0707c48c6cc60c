"""Compilation with Numba: without the GIL, and cached on disk wherever that is possible."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable


def compiled(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """Compile `function` at its first call."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True, **options)
    except RuntimeError:  # No folder is writable, so each process compiles again.
        return numba.njit(function, nogil=True, error_model="numpy", **options)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return compiled(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper that only compiled code calls."""
    return register_jitable(_nrt=False, forceinline=True, error_model="numpy")(function)
