"""What a device can do."""

import functools

import torch
from torch import Tensor


def is_accelerator(device: torch.device) -> bool:
    """Whether reading a value there means waiting."""
    return device.type not in ("cpu", "meta")


@functools.cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def moved(value: Tensor, device: torch.device) -> Tensor:
    """`value` on `device`, in float32 if that has no float64, as Apple's MPS has not."""
    if value.dtype == torch.float64 and value.device != device and not has_float64(device):
        value = value.float()
    return value.to(device)
