"""Converting the layer's `x`, `mask` and `node_weight` to targets and node weights c."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._inputs.arguments import (
    as_tensor,
    check_mask,
    check_node_weight,
    first_true,
    inspect_values,
)
from .._inputs.types import Array
from .._runtime.torch_internals import in_function_transform
from .._runtime.tracing import has_values, is_network_output


def observations(
    x: Tensor, mask: Array | None, given: Array | None, check: bool
) -> tuple[Tensor, Tensor]:
    """Return `x` [..., N, C] and the node weights c, both of which are 0 where unobserved.

    c has the shape [N], unless signals or channels have their own masks. It then has as many axes
    as `x`. Values are validated on their device with one synchronisation, and are copied to the
    host only to report an error.
    """
    size, device = x.size(-2), x.device
    node_weight, seen = torch.ones(size, dtype=x.dtype, device=device), None
    flags: list[Tensor] = []
    if given is not None:
        given = node_weight = as_tensor(given, "node_weight", device).to(x.dtype)
        check_node_weight(given, size, values=False)
    if mask is not None:
        mask = as_tensor(mask, "mask", device)
        seen = _as_flags(mask, x.shape, flags)
        node_weight = torch.where(
            seen, node_weight if seen.dim() == 1 else node_weight[:, None], 0.0
        )
    if mask is not None or given is not None:
        unobserved = node_weight <= 0
        x = torch.where(unobserved.unsqueeze(-1) if unobserved.dim() == 1 else unobserved, 0.0, x)
        flags.append(
            ~(node_weight < 0).any() if is_network_output(given) else (node_weight >= 0).all()
        )
    if check and has_values(x) and size and not passes_quick_check(x, flags):
        if mask is not None and mask.dtype != torch.bool:
            check_mask(mask, size)
        if given is not None:
            _raise_if_invalid_weights(given, seen)
        raise_if_not_finite(x, " on observed nodes", ". Leave unobserved nodes out with mask=...")
    return x, node_weight


def _as_flags(mask: Tensor, shape: torch.Size, flags: list[Tensor]) -> Tensor:
    """Convert `mask` to booleans, and append to `flags` the conditions still to be checked."""
    size = shape[-2]
    if mask.dtype == torch.bool and mask.dim() > 1:
        return _for_entries(mask, shape)
    check_mask(mask, size, values=False)
    if mask.dtype == torch.bool:
        return mask
    index = mask.long().clamp(0, size - 1)
    seen = torch.zeros(size, dtype=torch.bool, device=mask.device).index_fill(0, index, True)
    flags.append((index == mask).all())
    # A mask of N indices that does not list every node is probably a mistake.
    if len(mask) == size:
        flags.append(seen.all())
    return seen


def _for_entries(mask: Tensor, shape: torch.Size) -> Tensor:
    found, (*batches, size, channels) = list(mask.shape), shape
    by_entry = found in (
        [size, channels],
        [size, 1],
        [*batches, size, channels],
        [*batches, size, 1],
    )
    by_signal = found == [*batches, size]
    if by_entry and by_signal and size > 1:
        raise ValueError(
            f"expected a mask whose axes are clear, got {found} for x of shape {list(shape)}. Pass "
            "mask[..., None] if it is [B, N], or mask.expand_as(x) if it is [N, C]."
        )
    if not (by_entry or by_signal):
        raise ValueError(
            f"expected a boolean mask of shape [N], [N, C], [B, N] or [B, N, C], got {found} for x "
            f"of shape {list(shape)}"
        )
    mask = mask.unsqueeze(-1) if by_signal else mask
    return mask.view(*[1] * (len(shape) - mask.dim()), *mask.shape)


def passes_quick_check(x: Tensor, flags: Sequence[Tensor] = ()) -> bool:
    """Whether all `flags` hold, and `x` has a finite sum or is the output of a network."""
    passes = is_network_output(x)
    if not x.is_cpu or in_function_transform():
        flags = [*flags] if passes else [*flags, x.detach().sum().isfinite()]
        return not flags or bool(inspect_values(torch.stack(flags).all(), "x").all())
    # NumPy computes the sum, because torch would leave its threads spinning beside the kernels'.
    return all(flags) and (
        passes or math.isfinite(np.einsum(x.numpy(force=True), range(x.dim()), ()))
    )


def _raise_if_invalid_weights(given: Tensor, seen: Tensor | None) -> None:
    if seen is not None and seen.dim() > 1:
        seen = seen.movedim(-2, 0).flatten(1).any(1)
    check_node_weight(given.nan_to_num() if is_network_output(given) else given, len(given), seen)


def raise_if_not_finite(x: Tensor, where: str = "", advice: str = "") -> None:
    values = inspect_values(x.transpose(0, -2), "x")
    bad = ~(abs(values) < math.inf)
    if bad.any() and not is_network_output(x):
        raise ValueError(
            f"expected finite x{where}, got {values[first_true(bad)]} at node "
            f"{first_true(bad)[0]}{advice}"
        )
