"""What the layer asks of a backend."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.memory import require_memory


class Iteration(NamedTuple):
    num_iters: int
    penalty: str
    from_targets: bool  # or else from zero
    average: bool  # or else the last iterate


def learns(*tensors: Tensor | None) -> bool:
    """Whether a backward pass may follow."""
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def require_tape(needed: float, num_iters: int, edges: int, channels: int) -> None:
    what = f"Unrolling {num_iters:,} iterations on {edges:,} edges and {channels:,} channels"
    remedy = "Lower num_iters, or solve to the optimum with SLPLayer(None), which keeps no tape."
    require_memory(needed, what, remedy)
