"""Scaling the rows of a signal, and mixing in another."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.compile import kernel, writable
from .._runtime.private import has_storage
from .._runtime.tracing import ordinary
from .steps import is_plain


def scaled_rows(
    x: Tensor, factor: Tensor, backend: str, base: Tensor | None = None, share: float = 0.0
) -> Tensor:
    """factor · x + share · base, for `x` [..., N, C] and `factor` [N]."""
    if x.dim() == 2 and is_plain(backend, factor) and ordinary(x, base):
        return _OnHost.apply(x, factor, base, share)
    return _in_torch(x, factor, base, share)


def _in_torch(x: Tensor, factor: Tensor, base: Tensor | None = None, share: float = 0.0) -> Tensor:
    out = x * factor.unsqueeze(-1)
    return out if base is None else out.add(base, alpha=share)


class _OnHost(torch.autograd.Function):
    """After a product in torch, its threads would go on spinning beside those of the kernels."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, factor: Tensor, base: Tensor | None, share: float) -> Tensor:
        ctx.factor, ctx.share = factor, share
        return _on_host(x, factor, base, share)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        *_, base_learns, _ = ctx.needs_input_grad
        if torch.is_grad_enabled() or not (ordinary(seed) and has_storage(seed)):
            return (
                _in_torch(seed, ctx.factor),
                None,
                seed * ctx.share if base_learns else None,
                None,
            )
        by_base = torch.from_numpy(seed.numpy() * ctx.share) if base_learns else None
        return _on_host(seed, ctx.factor), None, by_base, None


def _on_host(x: Tensor, factor: Tensor, base: Tensor | None = None, share: float = 0.0) -> Tensor:
    values = writable(x.numpy(force=True))
    mixed = values[:0] if base is None else writable(base.numpy(force=True))
    out = np.empty_like(values)
    _scale(values, factor.numpy(force=True), mixed, values.dtype.type(share), out)
    return torch.from_numpy(out)


@kernel
def _scale(
    x: np.ndarray, factor: np.ndarray, base: np.ndarray, share: float, out: np.ndarray
) -> None:
    for i in range(len(x)):
        for c in range(x.shape[1]):
            out[i, c] = factor[i] * x[i, c]
    for i in range(len(base)):
        for c in range(x.shape[1]):
            out[i, c] += share * base[i, c]
