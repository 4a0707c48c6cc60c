"""The capabilities of torch devices."""

import functools

import torch
from torch import Tensor


def is_accelerator(device: torch.device) -> bool:
    """Whether reading a value from `device` synchronises with it."""
    return device.type not in ("cpu", "meta")


@functools.cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def to_device(value: Tensor, device: torch.device) -> Tensor:
    """Move `value` to `device`. It becomes float32 if the device lacks float64, as MPS does."""
    if value.dtype == torch.float64 and value.device != device and not has_float64(device):
        value = value.float()
    return value.to(device)
