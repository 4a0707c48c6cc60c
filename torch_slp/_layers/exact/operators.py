"""The optimum as `torch.library` operators on CPU tensors, for autograd and torch.compile.

Signals have the channel first. The common backward pass is one kernel. Higher derivatives and
torch.func go through `formulas.py` instead.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._graph.edges import Edges
from ..._runtime.private import transformed
from ..._runtime.tracing import WAITS
from . import formulas
from .host import LastSolve, System

_SYSTEM = "Tensor? weight, Tensor firmness, Tensor pairs, str penalty, float tol"
torch.library.define(
    "torch_slp::optimum", f"(Tensor targets, {_SYSTEM}, int last) -> Tensor", tags=WAITS
)
torch.library.define("torch_slp::segments", f"(Tensor x, {_SYSTEM}) -> Tensor", tags=WAITS)
torch.library.define("torch_slp::invert", f"(Tensor right, {_SYSTEM}) -> Tensor", tags=WAITS)
torch.library.define(
    "torch_slp::optimum_backward",
    f"(Tensor seed, Tensor x, bool weights, bool firmnesses, Tensor targets, {_SYSTEM})"
    " -> (Tensor, Tensor, Tensor)",
    tags=WAITS,
)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _system(weight: Tensor | None, firmness: Tensor, pairs: Tensor, *options: Any) -> System:
    weight = None if weight is None else weight.detach()
    return System(Edges.holding(pairs, len(firmness)), weight, _array(firmness), *options)


@torch.library.impl("torch_slp::optimum", "cpu")
def _optimum(targets: Tensor, *args: Any) -> Tensor:
    *system, last = args
    values = _array(targets).astype(float, copy=False)
    return torch.from_numpy(_system(*system).optimum(values, LastSolve.find(last)))


@torch.library.impl("torch_slp::segments", "cpu")
def _segments(x: Tensor, *args: Any) -> Tensor:
    return torch.from_numpy(_system(*args).segments(_array(x)))


@torch.library.impl("torch_slp::invert", "cpu")
def _invert(right: Tensor, *args: Any) -> Tensor:
    return torch.from_numpy(_system(*args).invert(_array(right)))


@torch.library.impl("torch_slp::optimum_backward", "cpu")
def _backward(
    seed: Tensor, x: Tensor, weights: bool, firmnesses: bool, targets: Tensor, *args: Any
) -> tuple[Tensor, ...]:
    found = _system(*args).gradients(_array(targets), _array(x), _array(seed), weights, firmnesses)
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
    seed: Tensor, x: Tensor, weights: bool, firmnesses: bool, *args: Any
) -> tuple[Tensor, ...]:
    _targets, _weight, _firmness, pairs, *_ = args
    sizes = (pairs.size(1) if weights else 0, x.size(1) if firmnesses else 0)
    return seed.new_empty(seed.shape), *(x.new_empty(size) for size in sizes)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    targets, weight, firmness, pairs, penalty, tol, _ = inputs
    ctx.save_for_backward(output, targets, weight, firmness, pairs)
    ctx.options = (penalty, tol)
    if type(pairs) is Tensor:  # Not while tracing. This keeps what was derived from the edges.
        ctx.edges = Edges.holding(pairs, len(firmness))


def _differentiate(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
    x, *tensors, pairs = ctx.saved_tensors
    needed = ctx.needs_input_grad[: len(tensors)]
    if torch.is_grad_enabled():  # A graph of the backward pass is wanted.
        inputs = [None if t is None else t.view_as(t) for t in tensors]
        output = formulas.around(x.detach(), *inputs, pairs, *ctx.options)  # type: ignore[call-arg, arg-type]
        wanted: list[Any] = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
        found = iter(torch.autograd.grad(output, wanted, seed, create_graph=True))
        return *(next(found) if need else None for need in needed), *[None] * 4
    gradients = torch.ops.torch_slp.optimum_backward(
        seed, x, *needed[1:], *tensors, pairs, *ctx.options
    )
    return *(g if need else None for g, need in zip(gradients, needed, strict=True)), *[None] * 4


torch.library.register_autograd("torch_slp::optimum", _differentiate, setup_context=_save)


def optimum(
    pairs: Tensor,
    weight: Tensor | None,
    targets: Tensor,
    firmness: Tensor,
    penalty: str,
    tol: float,
    last: LastSolve | None,
) -> Tensor:
    """The minimiser for `targets` [..., N, C] on any device. All else is float64 on the CPU."""
    rows = targets.transpose(-1, -2)
    inputs = (rows.flatten(0, -2).cpu(), weight, firmness)
    rest, number = (pairs, penalty, tol), 0 if last is None else last.number
    if transformed():
        fixed = (None if t is None else t.detach() for t in inputs)
        x = formulas.around(torch.ops.torch_slp.optimum(*fixed, *rest, number), *inputs, *rest)
    else:
        x = torch.ops.torch_slp.optimum(*inputs, *rest, number)
    return x.to(targets.dtype).to(targets.device).view(rows.shape).transpose(-1, -2).contiguous()
