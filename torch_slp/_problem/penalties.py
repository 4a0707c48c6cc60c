"""The penalties R(x) = Σₑ wₑ φ(xᵢ − xⱼ), in torch. The kernels have their own forms of them.

Each is three functions of tensors [..., E, C]: φ, the proximal map of its conjugate, and the
conjugate. φ and the conjugate come split over the channels, so that their sum is the edge's value.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

_T = TypeVar("_T")


class Penalty(NamedTuple):
    name: str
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


def _quarter_square(y: Tensor) -> Tensor:
    return y.square() / 4


PENALTIES = {
    penalty.name: penalty
    for penalty in (
        Penalty("l1", torch.abs, _clip, torch.zeros_like, separable=True, power=1),
        Penalty("l2", _norm, _project, torch.zeros_like, separable=False, power=1),
        Penalty("squared", torch.square, _shrink, _quarter_square, separable=True, power=2),
    )
}


def branch(penalty: str, cases: Mapping[str, _T]) -> _T:
    """The case for `penalty`. All code chooses so, and none takes a new penalty for an old one."""
    if penalty not in cases:
        raise NotImplementedError(f"expected a penalty among {list(cases)} here, got {penalty!r}")
    return cases[penalty]


def safety_margin(penalty: Penalty, eps: float) -> float:
    """The factor that brings a projected dual inside the unit ball in spite of rounding."""
    return 1.0 if penalty.separable else 1 - 4 * eps
