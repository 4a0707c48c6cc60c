"""The penalties R(x) = Σₑ wₑ φ(xᵢ − xⱼ) in torch. Each compiled backend has its own versions.

A penalty is three functions of tensors [..., E, C]: φ, the proximal operator of its convex
conjugate, and the conjugate itself. The values of φ and of the conjugate are split over the
channels, and sum to the edge's value. With nothing else, it runs on the torch backend.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .operations import Operation

_T = TypeVar("_T")


class Penalty(NamedTuple):
    name: str
    value: Callable[[Tensor], Tensor]
    dual_step: Callable[[Tensor, Tensor | float], Tensor]  # takes the point p and the step σw
    conjugate: Callable[[Tensor], Tensor]
    separable: bool  # whether the channels are independent problems
    power: int  # φ(a·d) = a**power · φ(d)
    operations: Operation = Operation.NONE


def _norm(difference: Tensor) -> Tensor:
    squares = difference.square()
    total = squares.sum(-1, keepdim=True)
    # The square root of 0 has a NaN gradient, so it is avoided.
    return squares / torch.where(total > 0, total, 1.0).sqrt()


def _clip(p: Tensor, step: Tensor | float) -> Tensor:
    return p.clamp(-1, 1)


def _project(p: Tensor, step: Tensor | float) -> Tensor:
    return p / p.square().sum(-1, keepdim=True).clamp(min=1).sqrt()


def _scale_down(p: Tensor, step: Tensor | float) -> Tensor:
    return p / (1 + step / 2)


def _quarter_square(y: Tensor) -> Tensor:
    return y.square() / 4


_L1 = Operation.LEVEL_SETS | Operation.PENALTY_KERNELS
_L2 = Operation.EUCLIDEAN_NORM | Operation.PENALTY_KERNELS
_SQUARED = Operation.LAPLACIAN | Operation.PENALTY_KERNELS
PENALTIES = {
    penalty.name: penalty
    for penalty in (
        Penalty("l1", torch.abs, _clip, torch.zeros_like, separable=True, power=1, operations=_L1),
        Penalty("l2", _norm, _project, torch.zeros_like, separable=False, power=1, operations=_L2),
        Penalty(
            "squared",
            torch.square,
            _scale_down,
            _quarter_square,
            separable=True,
            power=2,
            operations=_SQUARED,
        ),
    )
}


def by_penalty(penalty: str, cases: Mapping[str, _T]) -> _T:
    """Select the case for `penalty`, or raise. A new penalty thus never runs another one's code."""
    if penalty not in cases:
        raise NotImplementedError(f"expected a penalty among {list(cases)} here, got {penalty!r}")
    return cases[penalty]


def safety_margin(penalty: Penalty, eps: float) -> float:
    """Return the factor that keeps a projected dual inside the unit ball despite rounding."""
    return 1.0 if penalty.separable else 1 - 4 * eps
