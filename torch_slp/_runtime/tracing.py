"""Whether torch is running the code, or only recording it."""

from typing import Any

import torch
from torch import Tensor

from .private import in_export, intercepted, is_fake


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
