"""The exact optimum as `torch.library` operators on CPU tensors, for autograd and torch.compile.

Signals have the channel first. The usual backward pass is one kernel.

Higher derivatives and torch.func use `newton_step`, which is plain torch. Under "squared", and
under "l1" while the segments do not change, the optimum solves a linear system. One Newton step
from the known optimum therefore has the same derivatives of every order.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._graph.edges import Edges
from .._problem.penalties import by_penalty
from .._runtime.torch_internals import in_function_transform
from .._runtime.tracing import MAY_SYNCHRONIZE
from .exact_solver import ExactProblem, LastSolve

# Exported programs store these argument names. "firmness" is the node weight divided by `lam`.
_PROBLEM = "Tensor? weight, Tensor firmness, Tensor pairs, str penalty, float tol"
torch.library.define(
    "torch_slp::optimum", f"(Tensor targets, {_PROBLEM}, int last) -> Tensor", tags=MAY_SYNCHRONIZE
)
torch.library.define(
    "torch_slp::segments", f"(Tensor x, {_PROBLEM}) -> Tensor", tags=MAY_SYNCHRONIZE
)
torch.library.define(
    "torch_slp::invert", f"(Tensor right, {_PROBLEM}) -> Tensor", tags=MAY_SYNCHRONIZE
)
torch.library.define(
    "torch_slp::optimum_backward",
    f"(Tensor grad_output, Tensor x, bool weights, bool of_node_weights, Tensor targets, "
    f"{_PROBLEM})"
    " -> (Tensor, Tensor, Tensor)",
    tags=MAY_SYNCHRONIZE,
)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _problem(
    weight: Tensor | None, node_weight: Tensor, pairs: Tensor, *options: Any
) -> ExactProblem:
    weight = None if weight is None else weight.detach()
    return ExactProblem(
        Edges.holding(pairs, len(node_weight)), weight, _array(node_weight), *options
    )


@torch.library.impl("torch_slp::optimum", "cpu")
def _optimum(targets: Tensor, *args: Any) -> Tensor:
    *problem, last = args
    values = _array(targets).astype(float, copy=False)
    return torch.from_numpy(_problem(*problem).optimum(values, LastSolve.find(last)))


@torch.library.impl("torch_slp::segments", "cpu")
def _segments(x: Tensor, *args: Any) -> Tensor:
    return torch.from_numpy(_problem(*args).segments(_array(x)))


@torch.library.impl("torch_slp::invert", "cpu")
def _invert(right: Tensor, *args: Any) -> Tensor:
    return torch.from_numpy(_problem(*args).invert(_array(right)))


@torch.library.impl("torch_slp::optimum_backward", "cpu")
def _backward(
    grad_output: Tensor,
    x: Tensor,
    weights: bool,
    of_node_weights: bool,
    targets: Tensor,
    *args: Any,
) -> tuple[Tensor, ...]:
    found = _problem(*args).gradients(
        _array(targets), _array(x), _array(grad_output), weights, of_node_weights
    )
    return tuple(map(torch.from_numpy, found))


for _name, _dtype in (
    ("optimum", torch.float64),
    ("invert", torch.float64),
    ("segments", torch.int64),
):
    torch.library.register_fake(
        f"torch_slp::{_name}", lambda x, *_, dtype=_dtype: x.new_empty(x.shape, dtype=dtype)
    )


@torch.library.register_fake("torch_slp::optimum_backward")
def _backward_shapes(
    grad_output: Tensor, x: Tensor, weights: bool, of_node_weights: bool, *args: Any
) -> tuple[Tensor, ...]:
    _targets, _weight, _firmness, pairs, *_ = args
    sizes = (pairs.size(1) if weights else 0, x.size(1) if of_node_weights else 0)
    return grad_output.new_empty(grad_output.shape), *(x.new_empty(size) for size in sizes)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    targets, weight, node_weight, pairs, penalty, tol, _ = inputs
    ctx.save_for_backward(output, targets, weight, node_weight, pairs)
    ctx.options = (penalty, tol)
    if type(pairs) is Tensor:  # In eager mode, this reference keeps the cached structures alive.
        ctx.edges = Edges.holding(pairs, len(node_weight))


def _differentiate(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
    x, *tensors, pairs = ctx.saved_tensors
    needed = ctx.needs_input_grad[: len(tensors)]
    # This is a double backward, so the backward pass must be differentiable.
    if torch.is_grad_enabled():
        inputs = [None if t is None else t.view_as(t) for t in tensors]
        output = newton_step(x.detach(), *inputs, pairs, *ctx.options)  # type: ignore[call-arg, arg-type]
        wanted: list[Any] = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
        found = iter(torch.autograd.grad(output, wanted, grad_output, create_graph=True))
        return *(next(found) if need else None for need in needed), *[None] * 4
    gradients = torch.ops.torch_slp.optimum_backward(
        grad_output, x, *needed[1:], *tensors, pairs, *ctx.options
    )
    return *(g if need else None for g, need in zip(gradients, needed, strict=True)), *[None] * 4


torch.library.register_autograd("torch_slp::optimum", _differentiate, setup_context=_save)


def optimum(
    pairs: Tensor,
    weight: Tensor | None,
    targets: Tensor,
    node_weight: Tensor,
    penalty: str,
    tol: float,
    last: LastSolve | None,
) -> Tensor:
    """Return the minimiser for `targets` [..., N, C] on any device.

    The rest is float64 on the CPU.
    """
    rows = targets.transpose(-1, -2)
    inputs = (rows.flatten(0, -2).cpu(), weight, node_weight)
    rest, number = (pairs, penalty, tol), 0 if last is None else last.number
    if in_function_transform():
        fixed = (None if t is None else t.detach() for t in inputs)
        x = newton_step(torch.ops.torch_slp.optimum(*fixed, *rest, number), *inputs, *rest)
    else:
        x = torch.ops.torch_slp.optimum(*inputs, *rest, number)
    # The operator has saved `x`, so the caller gets a copy that it may change in place.
    out = x.view(rows.shape).transpose(-1, -2)
    return out.to(targets.dtype, copy=True, memory_format=torch.contiguous_format).to(
        targets.device
    )


def newton_step(
    x: Tensor,
    targets: Tensor,
    weight: Tensor | None,
    node_weight: Tensor,
    pairs: Tensor,
    penalty: str,
    tol: float,
) -> Tensor:
    """Return `x` [C, N] with the optimum's derivatives in the targets and in all weights."""
    weight = x.new_ones(pairs.size(1)) if weight is None else weight
    hard, ends = node_weight == math.inf, pairs.long()
    soft, moved = torch.where(hard, 0.0, node_weight), torch.where(hard, targets - x, 0.0)
    system = (weight, node_weight, pairs, penalty, tol)
    if by_penalty(penalty, {"l1": False, "squared": True}):
        flows = weight * _differences(x + moved, ends)
        step = moved + _Inverse.apply(soft * (targets - x) - _divergence(flows, ends, x), *system)
    else:
        segment = torch.ops.torch_slp.segments(
            x, weight.detach(), node_weight.detach(), *system[2:]
        )

        def total(values: Tensor) -> Tensor:
            return (
                torch.zeros_like(x).scatter_add(1, segment, values.expand_as(x)).gather(1, segment)
            )

        flows = weight * _differences(x, ends).sign() / 2
        force, total_weight = total(soft * (targets - x) - _divergence(flows, ends, x)), total(soft)
        num_hard = total(hard.double())
        free = torch.where(
            total_weight > 0, force / torch.where(total_weight > 0, total_weight, 1.0), 0.0
        )
        step = torch.where(num_hard > 0, total(moved) / num_hard.clamp(min=1), free)
        step = torch.where(hard, moved, step)
    return x + (step - step.detach())


def _differences(x: Tensor, ends: Tensor) -> Tensor:
    return x.index_select(1, ends[0]) - x.index_select(1, ends[1])


def _divergence(flows: Tensor, ends: Tensor, like: Tensor) -> Tensor:
    return torch.zeros_like(like).index_add(1, ends[0], flows).index_add(1, ends[1], -flows)


class _Inverse(torch.autograd.Function):
    """Solves u = (C + L)⁻¹ r, whose differential is (C + L)⁻¹ (dr − dC u − dL u)."""

    generate_vmap_rule = True

    @staticmethod
    def forward(right: Tensor, weight: Tensor, node_weight: Tensor, *rest: Any) -> Tensor:
        return torch.ops.torch_slp.invert(right, weight, node_weight, *rest)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output, *inputs[1:4])
        ctx.save_for_forward(output, *inputs[1:4])
        ctx.options = inputs[4:]

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        u, *system = ctx.saved_tensors
        v, ends = _Inverse.apply(grad_output, *system, *ctx.options), system[2].long()
        grad_weight = -(_differences(u, ends) * _differences(v, ends)).sum(0)
        return v, grad_weight, -(u * v).sum(0), None, None, None

    @staticmethod
    def jvp(ctx: Any, right: Tensor, weight: Tensor, node_weight: Tensor, *_: Any) -> Tensor:  # type: ignore[override]
        u, *system = ctx.saved_tensors
        ends = system[2].long()
        change = right - node_weight * u - _divergence(weight * _differences(u, ends), ends, u)
        return _Inverse.apply(change, *system, *ctx.options)
