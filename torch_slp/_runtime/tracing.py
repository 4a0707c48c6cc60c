"""Queries of torch's execution mode: eager, tracing, exporting or inference."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .torch_internals import in_dispatch_mode, in_export, is_fake

# Tags for an operator that may synchronise with the device, which a CUDA graph cannot capture.
MAY_SYNCHRONIZE = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


def is_exporting() -> bool:
    """Whether `torch.jit.trace`, `torch.export` or ONNX is recording a program for later."""
    return torch.jit.is_tracing() or (torch.compiler.is_compiling() and in_export())


def has_values(*values: Any) -> bool:
    """Whether tensor values can be read. They cannot while tracing, or on the `meta` device."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not any(isinstance(v, Tensor) and (v.is_meta or is_fake(v)) for v in values)


def is_eager(*tensors: Tensor | None) -> bool:
    """Whether these are plain tensors in eager mode, so that torch's dispatcher may be bypassed."""
    if not has_values() or in_dispatch_mode():
        return False
    return all(t is None or type(t) in (Tensor, torch.nn.Parameter) for t in tensors)


def is_network_output(value: Any) -> bool:
    """Whether `value` comes from a network. Its inf and NaN must then reach the `GradScaler`."""
    if not isinstance(value, Tensor):
        return False
    kind = value.device.type
    return value.requires_grad or (
        torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    )


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Create tensors that a later backward pass can use, even under `torch.inference_mode`."""
    if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield
