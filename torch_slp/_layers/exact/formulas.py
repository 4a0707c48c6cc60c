"""The optimum near a known one, in plain torch, and so with derivatives of every order.

Under "squared", and under "l1" while the segments stay, the optimum solves a linear system. One
Newton step from the known point therefore lands on it exactly.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..._problem.penalties import branch


def around(
    x: Tensor,
    targets: Tensor,
    weight: Tensor | None,
    firmness: Tensor,
    pairs: Tensor,
    penalty: str,
    tol: float,
) -> Tensor:
    """`x` [C, N], with the derivatives of the optimum in `targets`, `weight` and `firmness`."""
    weight = x.new_ones(pairs.size(1)) if weight is None else weight
    hard, ends = firmness == math.inf, pairs.long()
    soft, moved = torch.where(hard, 0.0, firmness), torch.where(hard, targets - x, 0.0)
    system = (weight, firmness, pairs, penalty, tol)
    if branch(penalty, {"l1": False, "squared": True}):
        flows = weight * _differences(x + moved, ends)
        step = moved + _Inverse.apply(soft * (targets - x) - _outflow(flows, ends, x), *system)
    else:
        segment = torch.ops.torch_slp.segments(x, weight.detach(), firmness.detach(), *system[2:])

        def total(values: Tensor) -> Tensor:
            return (
                torch.zeros_like(x).scatter_add(1, segment, values.expand_as(x)).gather(1, segment)
            )

        flows = weight * _differences(x, ends).sign() / 2
        force, mass = total(soft * (targets - x) - _outflow(flows, ends, x)), total(soft)
        anchors = total(hard.double())
        free = torch.where(mass > 0, force / torch.where(mass > 0, mass, 1.0), 0.0)
        step = torch.where(anchors > 0, total(moved) / anchors.clamp(min=1), free)
        step = torch.where(hard, moved, step)
    return x + (step - step.detach())


def _differences(x: Tensor, ends: Tensor) -> Tensor:
    return x.index_select(1, ends[0]) - x.index_select(1, ends[1])


def _outflow(flows: Tensor, ends: Tensor, like: Tensor) -> Tensor:
    return torch.zeros_like(like).index_add(1, ends[0], flows).index_add(1, ends[1], -flows)


class _Inverse(torch.autograd.Function):
    """u = (F + L)⁻¹ r, which changes by (F + L)⁻¹ (dr − dF u − dL u)."""

    generate_vmap_rule = True

    @staticmethod
    def forward(right: Tensor, weight: Tensor, firmness: Tensor, *rest: Any) -> Tensor:
        return torch.ops.torch_slp.invert(right, weight, firmness, *rest)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output, *inputs[1:4])
        ctx.save_for_forward(output, *inputs[1:4])
        ctx.options = inputs[4:]

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        u, *system = ctx.saved_tensors
        v, ends = _Inverse.apply(seed, *system, *ctx.options), system[2].long()
        by_weight = -(_differences(u, ends) * _differences(v, ends)).sum(0)
        return v, by_weight, -(u * v).sum(0), None, None, None

    @staticmethod
    def jvp(ctx: Any, right: Tensor, weight: Tensor, firmness: Tensor, *_: Any) -> Tensor:  # type: ignore[override]
        u, *system = ctx.saved_tensors
        ends = system[2].long()
        change = right - firmness * u - _outflow(weight * _differences(u, ends), ends, u)
        return _Inverse.apply(change, *system, *ctx.options)
