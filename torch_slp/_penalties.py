"""The penalties R(x) = Σₑ wₑ φ(xᵢ − xⱼ), in torch. `_backends/fused/penalties.py` has their twins.

Each is three functions of tensors [..., E, C]: φ, the proximal map of its conjugate, and the
conjugate. φ and the conjugate come split over the channels, so that their sum is the edge's value.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Penalty(NamedTuple):
    code: int  # its number in the fused kernels
    value: Callable[[Tensor], Tensor]
    dual_step: Callable[[Tensor, Tensor | float], Tensor]  # of p and σw
    conjugate: Callable[[Tensor], Tensor]
    separable: bool  # whether each channel is a problem of its own
    power: int  # φ(a·d) = a**power · φ(d)


def _norm(difference: Tensor) -> Tensor:
    squares = difference.square()
    total = squares.sum(-1, keepdim=True)
    # The square root must never see 0, or its gradient is NaN.
    return squares / torch.where(total > 0, total, 1.0).sqrt()


def _clip(p: Tensor, step: Tensor | float) -> Tensor:
    return p.clamp(-1, 1)


def _project(p: Tensor, step: Tensor | float) -> Tensor:
    return p / p.square().sum(-1, keepdim=True).clamp(min=1).sqrt()


def _shrink(p: Tensor, step: Tensor | float) -> Tensor:
    return p / (1 + step / 2)


PENALTIES = {
    "l1": Penalty(0, torch.abs, _clip, torch.zeros_like, separable=True, power=1),
    "l2": Penalty(1, _norm, _project, torch.zeros_like, separable=False, power=1),
    "squared": Penalty(2, torch.square, _shrink, lambda y: y.square() / 4, separable=True, power=2),
}


def safety_margin(penalty: str, eps: float) -> float:
    """The factor that brings a projected dual inside the unit ball in spite of rounding."""
    return 1.0 if PENALTIES[penalty].separable else 1 - 4 * eps
