"""The iteration between two scalings of its rows, with a share of the input mixed in."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.iteration import Iteration, learns
from .._backends.operators import host_launcher
from .._backends.unrolling import unroll
from .._graph.edges import Edges
from .._runtime.compile import kernel, writable
from .._runtime.private import has_storage
from .._runtime.tracing import ordinary
from .steps import is_plain


class ByNode(NamedTuple):
    gamma: Tensor
    beta: Tensor
    inward: Tensor
    outward: Tensor


class Smoothing(NamedTuple):
    pairs: Tensor
    weight: Tensor | None
    by_node: ByNode
    iteration: Iteration
    skip: float


def smooth(x: Tensor, how: Smoothing, backend: str, module: Any = None) -> Tensor:
    """outward · unroll(inward · x) + skip · x, for `x` [..., N, C]."""
    if x.dim() == 2 and is_plain(backend, how.weight, *how.by_node) and ordinary(x):
        return _OnHost.apply(x, how, learns(x))
    return _in_steps(x, how, backend, module)


def _in_steps(x: Tensor, how: Smoothing, backend: str, module: Any = None) -> Tensor:
    gamma, beta, inward, outward = how.by_node
    targets = x * inward.unsqueeze(-1)
    out = unroll(how.pairs, how.weight, targets, gamma, beta, how.iteration, backend, module)
    return (out * outward.unsqueeze(-1)).add(x, alpha=how.skip)


class _OnHost(torch.autograd.Function):
    """The common case, in which only `x` learns, without an operation in torch.

    Those would outlast a small graph's iterations, and leave threads spinning beside the kernels'.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, how: Smoothing, record: bool) -> Tensor:
        values, ctx.how = writable(x.numpy(force=True)), how
        gamma, beta, ctx.inward, ctx.outward = (t.numpy(force=True) for t in how.by_node)
        weight = None if how.weight is None else how.weight.numpy(force=True)
        edges, targets = Edges.holding(how.pairs, len(values)), _scaled(values, ctx.inward)
        ctx.launcher = host_launcher(edges, targets, weight, gamma, beta, how.iteration)
        out, tape = ctx.launcher.forward(record)
        ctx.save_for_backward(x, torch.from_numpy(tape))
        return _mixed(out, ctx.outward, values, how.skip)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, tape = ctx.saved_tensors
        if torch.is_grad_enabled() or not (ordinary(seed) and has_storage(seed)):
            higher = torch.is_grad_enabled()
            with torch.enable_grad():
                out = _in_steps(x, ctx.how, "fused")
            return *torch.autograd.grad(out, x, seed, create_graph=higher), None, None
        values = writable(seed.numpy(force=True))
        found, *_ = ctx.launcher.backward(
            _scaled(values, ctx.outward), tape.numpy(), coefficients=False
        )
        return _mixed(found, ctx.inward, values, ctx.how.skip), None, None


def _scaled(x: np.ndarray, factor: np.ndarray) -> np.ndarray:
    out = np.empty_like(x)
    _scale(x, factor, x, x.dtype.type(0), out)
    return out


def _mixed(x: np.ndarray, factor: np.ndarray, base: np.ndarray, share: float) -> Tensor:
    _scale(x, factor, base, x.dtype.type(share), x)
    return torch.from_numpy(x)


@kernel
def _scale(
    x: np.ndarray, factor: np.ndarray, base: np.ndarray, share: float, out: np.ndarray
) -> None:
    for i in range(len(x)):
        for c in range(x.shape[1]):
            out[i, c] = factor[i] * x[i, c] + share * base[i, c]
