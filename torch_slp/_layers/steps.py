"""The layer's steps: γ = 1/(2d) and β = c/(c + lam·d), from degrees d and node weights c."""

import math

import numpy as np
import torch
from torch import Tensor

from .._backends import operators
from .._backends.iteration import learns
from .._graph.edges import degrees
from .._graph.trusted import degree
from .._runtime.compile import kernel
from .._runtime.private import transformed
from .._runtime.tracing import exporting, ordinary

_LEAST = 1e8  # times the least normal number. A lesser degree counts as none.


def degree_sums(pairs: Tensor, weight: Tensor | None, like: Tensor, backend: str) -> Tensor:
    """d, for the signal `like`."""
    size = like.size(-2)
    if backend == "torch":
        return degree(pairs, like.new_ones(pairs.size(1)) if weight is None else weight, size)
    if is_plain(backend, weight):
        values = None if weight is None else weight.contiguous().numpy(force=True)
        sums = degrees(pairs.numpy(), values, size)
        return torch.from_numpy(sums.astype(f"f{like.element_size()}", copy=False))
    return operators.degree(pairs, weight, size, backend == "triton").to(like.dtype)


def is_plain(backend: str, *tensors: Tensor | None) -> bool:
    """Whether NumPy may stand in for torch, whose twenty operations can outlast the iterations."""
    return backend == "fused" and ordinary(*tensors) and not learns(*tensors)


def steps(
    sums: Tensor, node_weight: Tensor, lam: Tensor | float, normalize: bool, backend: str
) -> tuple[Tensor, Tensor]:
    """With `normalize`, c stands for c·d. A degree that is not finite makes β NaN."""
    if node_weight.dim() > 1:
        gamma, beta = _in_torch(sums.unsqueeze(-1), node_weight, lam, normalize)
        return gamma.squeeze(-1), beta
    if is_plain(backend, sums, node_weight, lam if isinstance(lam, Tensor) else None):
        return _on_host(sums, node_weight, lam, normalize)
    return _in_torch(sums, node_weight, lam, normalize)


def _in_torch(
    sums: Tensor, node_weight: Tensor, lam: Tensor | float, normalize: bool
) -> tuple[Tensor, Tensor]:
    """The gradients are finite at every limit."""
    poison = 0 * (sums.detach() + node_weight.detach().clamp(max=1))
    connected = sums > _LEAST * torch.finfo(sums.dtype).tiny
    sums = torch.where(connected, sums, 1.0)
    fixed = sums.detach()
    gamma = connected / (fixed + fixed)
    if (sums.requires_grad or transformed()) and not exporting():
        gamma = gamma * (fixed / sums)  # The gradient of a plain 1/d overflows in 1/d².
    observed = (node_weight > 0).to(sums.dtype) + poison
    if not isinstance(lam, Tensor) and lam == 0:
        return gamma, observed + 0 * node_weight.clamp(max=1)  # stays in the autograd graph
    soft = connected & (node_weight > 0) & (node_weight < math.inf)
    node_weight = torch.where(soft, node_weight, 1.0)
    stiffness = lam if normalize else lam * sums
    return gamma, torch.where(soft, node_weight / (node_weight + stiffness) + poison, observed)


def _on_host(
    sums: Tensor, node_weight: Tensor, lam: Tensor | float, normalize: bool
) -> tuple[Tensor, Tensor]:
    """The same bits."""
    gamma, beta = np.array(sums.numpy(force=True)), np.array(node_weight.numpy(force=True))
    least = _LEAST * torch.finfo(node_weight.dtype).tiny
    with np.errstate(over="ignore"):
        numbers = np.array([float(lam), least, 1], beta.dtype)
    _convert(gamma, beta, numbers, normalize)
    return torch.from_numpy(gamma), torch.from_numpy(beta)


@kernel
def _convert(gamma: np.ndarray, beta: np.ndarray, numbers: np.ndarray, normalize: bool) -> None:
    """`gamma` comes with d and `beta` with c. `numbers` has `lam`, the least degree, and 1."""
    lam = numbers[0]
    least = numbers[1]
    one = numbers[2]
    for i in range(len(beta)):
        d, c = gamma[i], beta[i]
        gamma[i] = one / (d + d) if d > least else 0
        if not abs(d) < math.inf or c != c:
            beta[i] = math.nan
        elif d > least and 0 < c < math.inf:
            beta[i] = c / (c + (lam if normalize or lam == 0 else lam * d))
        else:
            beta[i] = c > 0
