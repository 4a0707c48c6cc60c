"""The layer's steps: γ = 1/(2d) and β = c/(c + lam·d), from the degrees d and the fidelity c."""

import math

import numpy as np
import torch
from torch import Tensor

from ._arguments import exporting, ordinary
from ._backends import operators
from ._backends.iteration import learns
from ._compile import kernel
from ._graph.edges import degrees
from ._graph.prepared import degree
from ._private import transformed

_LEAST = 1e8  # times the least normal number. A lesser degree counts as none.


def steps(
    pairs: Tensor,
    weight: Tensor | None,
    fidelity: Tensor,
    lam: Tensor | float,
    normalize: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """With `normalize`, c stands for c·d."""
    size, inputs = fidelity.size(0), (weight, fidelity, lam if isinstance(lam, Tensor) else None)
    if backend == "torch":
        weight = fidelity.new_ones(pairs.size(1)) if weight is None else weight
        return _in_torch(degree(pairs, weight, size), fidelity, lam, normalize)
    if backend == "fused" and ordinary(*inputs) and not learns(*inputs):
        return _on_host(pairs, weight, fidelity, lam, normalize)
    sums = operators.degree(pairs, weight, size, backend == "triton")
    return _in_torch(sums.to(fidelity.dtype), fidelity, lam, normalize)


def _in_torch(
    sums: Tensor, fidelity: Tensor, lam: Tensor | float, normalize: bool
) -> tuple[Tensor, Tensor]:
    """The gradients are finite at every limit."""
    connected = sums > _LEAST * torch.finfo(sums.dtype).tiny
    sums = torch.where(connected, sums, 1.0)
    fixed = sums.detach()
    gamma = connected / (fixed + fixed)
    if (sums.requires_grad or transformed()) and not exporting():
        gamma = gamma * (fixed / sums)  # The gradient of a plain 1/d overflows in 1/d².
    observed = (fidelity > 0).to(sums.dtype)
    if not isinstance(lam, Tensor) and lam == 0:
        return gamma, observed + 0 * fidelity.clamp(max=1)  # stays in the autograd graph
    soft = connected & (fidelity > 0) & (fidelity < math.inf)
    fidelity = torch.where(soft, fidelity, 1.0)
    stiffness = lam if normalize else lam * sums
    return gamma, torch.where(soft, fidelity / (fidelity + stiffness), observed)


def _on_host(
    pairs: Tensor, weight: Tensor | None, fidelity: Tensor, lam: Tensor | float, normalize: bool
) -> tuple[Tensor, Tensor]:
    """The same bits, without the twenty operations that can outlast a small graph's iterations."""
    beta = np.array(fidelity.numpy(force=True))
    values = None if weight is None else weight.contiguous().numpy(force=True)
    gamma = degrees(pairs.numpy(), values, len(beta)).astype(beta.dtype)
    least = _LEAST * torch.finfo(fidelity.dtype).tiny
    with np.errstate(over="ignore"):
        numbers = np.array([float(lam), least, 1], beta.dtype)
    _convert(gamma, beta, numbers, normalize)
    return torch.from_numpy(gamma), torch.from_numpy(beta)


@kernel
def _convert(gamma: np.ndarray, beta: np.ndarray, numbers: np.ndarray, normalize: bool) -> None:
    """`gamma` comes with d and `beta` with c. `numbers` has `lam`, the least degree, and 1."""
    lam, least, one = numbers[0], numbers[1], numbers[2]
    for i in range(len(beta)):
        d, c = gamma[i], beta[i]
        gamma[i] = one / (d + d) if d > least else 0
        if d > least and 0 < c < math.inf:
            beta[i] = c / (c + (lam if normalize or lam == 0 else lam * d))
        else:
            beta[i] = c > 0
