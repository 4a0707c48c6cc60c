"""Which backend serves a call."""

import functools
import importlib.util
import os

import torch

from .._inputs.arguments import one_of
from .._runtime.compile import JIT
from .._runtime.messages import warn
from .._runtime.threads import pool
from .gpu.tiles import tile_for

BACKENDS = ("auto", "torch", "fused", "triton")
_failed: set[torch.device] = set()


def obstacle_to(backend: str, device: torch.device) -> str:
    """What keeps the kernels of "fused" or "triton" from running, if anything does."""
    if backend == "fused":
        return (
            f"tensors on {device}" if device.type != "cpu" else "" if JIT else "NUMBA_DISABLE_JIT=1"
        )
    if device.type != "cuda" and (device.type != "cpu" or not _interprets()):
        return f"tensors on {device}"
    return "" if _has_triton() else "a torch without Triton"


def check_backend(backend: str, device: torch.device) -> bool:
    """Whether `backend`, which must be able to run, means the compiled kernels of the CPU."""
    if one_of(backend, "backend", BACKENDS) in ("fused", "triton"):
        refuse(backend, obstacle_to(backend, device))
    return backend in ("auto", "fused") and not obstacle_to("fused", device)


def refuse(backend: str, obstacle: str) -> None:
    if obstacle:
        raise ValueError(f'backend="{backend}" cannot serve {obstacle}; use backend="auto"')


def resolve(
    backend: str, device: torch.device, dtype: torch.dtype, channels: int, penalty: str
) -> str:
    """The backend that "auto" stands for, or else `backend`."""
    if check_backend(backend, device):
        return "fused"
    if backend != "auto":
        return backend
    return (
        "triton"
        if device.type == "cuda" and triton_works(device, dtype, channels, penalty)
        else "torch"
    )


def _interprets() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def triton_works(device: torch.device, dtype: torch.dtype, channels: int, penalty: str) -> bool:
    """Try the variant of the kernels that a call would use. After one failure, none is used."""
    if device not in _failed:
        try:
            from .trial import compare_with_torch

            # Another thread has none of the caller's modes, hooks, autocast or fake tensors.
            example = tile_for(channels, penalty).example
            pool().submit(compare_with_torch, device, dtype, example, penalty).result()
        except Exception as error:
            _failed.add(device)
            cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
            warn(f'the Triton kernels failed their check on {device} ({cause}); using "torch"')
    return device not in _failed
