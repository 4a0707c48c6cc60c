"""The options of `solve`, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from .._arguments import describe, non_negative, one_of, whole_number
from .._backends.choice import check_backend
from .._compile import JIT
from .._penalties import PENALTIES

DEFAULT_MAX_ITER = 100_000


@dataclass(frozen=True)
class Options:
    lam: float = 0.0
    penalty: str = "l1"
    method: str = "auto"
    tol: float = 1e-4
    max_iter: int = DEFAULT_MAX_ITER
    fused: bool = JIT  # whether the kernels of the CPU may run
    callback: Callable[[Any], Any] | None = None
    progress: bool | None = False
    backend: str = "auto"


def read_options(
    device: torch.device,
    lam: Any,
    penalty: Any,
    method: Any,
    tol: Any,
    max_iter: Any,
    callback: Any,
    progress: Any,
    backend: Any,
) -> Options:
    tol = non_negative(tol, "tol")
    if tol == 0 and max_iter is None:
        raise ValueError("expected max_iter beside tol=0, which runs exactly that many iterations")
    if callback is not None and not callable(callback):
        raise TypeError(f"expected callback to be a function, got {describe(callback)}")
    return Options(
        non_negative(lam, "lam"),
        one_of(penalty, "penalty", PENALTIES),
        one_of(method, "method", ("auto", "restarted", "paper")),
        tol,
        DEFAULT_MAX_ITER if max_iter is None else whole_number(max_iter, "max_iter", 1),
        check_backend(backend, device),
        callback,
        None if progress is None else bool(progress),
        backend,
    )
