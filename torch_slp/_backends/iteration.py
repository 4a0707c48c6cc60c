"""What the layer asks of a backend."""

from typing import NamedTuple

import torch
from torch import Tensor


class Iteration(NamedTuple):
    num_iters: int
    penalty: str
    from_targets: bool  # or else from zero
    average: bool  # or else the last iterate


def learns(*tensors: Tensor | None) -> bool:
    """Whether a backward pass may follow."""
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
