"""The layer's `x`, `mask` and `node_weight`, as targets and a weight c for each node."""

import math

import numpy as np
import torch
from torch import Tensor

from .._inputs.arguments import Array, as_tensor, check_mask, check_node_weight, first, peek
from .._runtime.private import transformed
from .._runtime.tracing import readable


def observations(x: Tensor, mask: Array, given: Array, check: bool) -> tuple[Tensor, Tensor]:
    """`x` with zeros where unobserved, and c, which is 0 there.

    The values are checked on their device, with one wait. Only bad ones come to the host.
    """
    size = x.size(-2)
    device = x.device
    flags = []
    node_weight, seen = torch.ones(size, dtype=x.dtype, device=device), None
    if mask is not None:
        mask = seen = as_tensor(mask, "mask", device)
        check_mask(mask, size, values=False)
        if mask.dtype != torch.bool:
            index = mask.long().clamp(0, size - 1)
            flags.append((index == mask).all())
            if len(mask) == size > 2:
                flags.append((mask > 1).any())
            seen = torch.zeros(size, dtype=torch.bool, device=device).index_fill(0, index, True)
    if given is not None:
        given = node_weight = as_tensor(given, "node_weight", device).to(x.dtype)
        check_node_weight(given, size, values=False)
    if seen is not None:
        node_weight = torch.where(seen, node_weight, 0.0)
    if mask is not None or given is not None:
        x = torch.where(node_weight.unsqueeze(-1) > 0, x, 0.0)
        flags += [(node_weight >= 0).all(), (node_weight > 0).any()]
    if check and size and readable(x) and not _seems_sound(x, flags):
        _explain(x, mask, seen, given, node_weight)
    return x, node_weight


def _seems_sound(x: Tensor, flags: list[Tensor]) -> bool:
    """A sum is finite only if every term is."""
    if not x.is_cpu or transformed():
        return bool(peek(torch.stack([*flags, x.detach().sum().isfinite()]).all(), "x").all())
    # After a sum in torch, its threads would go on spinning beside those of the kernels.
    return all(flags) and math.isfinite(np.einsum(x.numpy(force=True), range(x.dim()), ()))


def _explain(x: Tensor, mask: Array, seen: Array, given: Array, node_weight: Tensor) -> None:
    if mask is not None:
        check_mask(mask, len(node_weight))
    if given is not None:
        check_node_weight(given, len(node_weight), seen)
    if not peek(node_weight.any(), "mask").all():
        raise ValueError("expected at least one observed node, got none")
    values = peek(x.transpose(0, -2), "x")
    bad = ~(abs(values) < math.inf)
    if bad.any():
        raise ValueError(
            f"expected finite x on observed nodes, got {values[first(bad)]} at node "
            f"{first(bad)[0]}. Leave unobserved nodes out with mask=..."
        )
