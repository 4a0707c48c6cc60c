"""Solving one problem on several processes, through ``torch.distributed``."""

from ._solve import solve

__all__ = ["solve"]
