"""The door to the layer's iteration, on any backend."""

import math
from typing import Any

from torch import Tensor

from .._runtime.tracing import readable
from . import operators
from .iteration import Iteration, learns, require_tape


def unroll(
    pairs: Tensor,
    weight: Tensor | None,
    targets: Tensor,
    gamma: Tensor,
    beta: Tensor,
    iteration: Iteration,
    backend: str,
    module: Any = None,
    checkpoint: bool = False,
) -> Tensor:
    """Algorithm 1 with the steps γ and β. In torch, the messages go through `module`."""
    learning = learns(targets, weight, gamma, beta)
    if backend != "torch":
        return operators.unroll(
            pairs, weight, targets, gamma, beta, iteration, backend == "triton", learning
        )
    if targets.device.type == "cpu" and readable(targets):  # Another device reports its own limit.
        kept = 2 * math.sqrt(iteration.num_iters) if checkpoint else iteration.num_iters
        kept = kept if learning else 0
        size, channels = targets.size(-2), targets.numel() // max(targets.size(-2), 1)
        step = (pairs.size(1) + size) * channels * targets.element_size()
        require_tape((6 + 1.5 * kept) * step, iteration.num_iters, pairs.size(1), channels)
    from .torch import passing  # Only this backend needs PyG, which takes seconds to load.

    incidence = passing.Incidence(module or passing.IncidencePassing(), pairs, weight, targets)
    return passing.unroll(incidence, targets, gamma, beta, iteration, checkpoint)
