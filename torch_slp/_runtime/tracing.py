"""Whether torch is running the code, or only recording it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .private import in_export, intercepted, is_fake

# The tags of an operator that may wait for the device, which a CUDA graph cannot capture.
WAITS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


def exporting() -> bool:
    """Whether `torch.jit.trace`, `torch.export` or ONNX is recording a program for later."""
    return torch.jit.is_tracing() or (torch.compiler.is_compiling() and in_export())


def readable(*values: Any) -> bool:
    """Whether the values of tensors can be inspected: not while tracing, not on `meta`."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not any(isinstance(v, Tensor) and (v.is_meta or is_fake(v)) for v in values)


def ordinary(*tensors: Tensor | None) -> bool:
    """Whether nothing records or replaces the operations on these, so that they may be skipped."""
    if not readable() or intercepted():
        return False
    return all(t is None or type(t) in (Tensor, torch.nn.Parameter) for t in tensors)


def from_network(value: Any) -> bool:
    """Whether inf and NaN in `value` must pass on, as a `GradScaler` waits for them."""
    if not isinstance(value, Tensor):
        return False
    kind = value.device.type
    return value.requires_grad or (
        torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    )


@contextmanager
def lasting() -> Iterator[None]:
    """Tensors made in here can join a later backward pass, even under `inference_mode`."""
    if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield
