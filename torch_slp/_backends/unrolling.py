"""The door to the layer's iteration, on either backend."""

from typing import Any, NamedTuple

from torch import Tensor

from .fused import operators


class Iteration(NamedTuple):
    num_iters: int
    penalty: str
    from_targets: bool  # or else from zero
    average: bool  # or else the last iterate


def unroll(
    pairs: Tensor,
    weight: Tensor | None,
    targets: Tensor,
    gamma: Tensor,
    beta: Tensor,
    iteration: Iteration,
    fused: bool,
    module: Any = None,
    checkpoint: bool = False,
) -> Tensor:
    """Algorithm 1 with the steps γ and β. In torch, the messages go through `module`."""
    if fused:
        return operators.unroll(pairs, weight, targets, gamma, beta, *iteration)
    from . import passing  # Only this backend needs PyG, which takes seconds to load.

    incidence = passing.Incidence(module or passing.IncidencePassing(), pairs, weight, targets)
    return passing.unroll(incidence, targets, gamma, beta, *iteration, checkpoint)
