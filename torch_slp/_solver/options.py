"""How to solve, as against what."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from .._backends.choice import check_backend
from .._problem.answer import Answer

DEFAULT_MAX_ITER = 100_000


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    tol: float = 1e-4
    max_iter: int = DEFAULT_MAX_ITER
    backend: str = "auto"
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    callback: Callable[[Answer], object] | None = None
    progress: bool | None = False

    @property
    def fused(self) -> bool:
        """Whether the kernels of the CPU may run."""
        return check_backend(self.backend, self.device)
