"""What a loss or a penalty offers to the methods. Each method declares what it needs."""

import functools
from enum import Flag, auto


class Operation(Flag):
    NONE = 0

    # Every penalty has a value, a dual step and a conjugate in torch. It may offer more:
    LEVEL_SETS = auto()  # It is Σ|dₖ|, so each level set of each channel is a minimum cut.
    EUCLIDEAN_NORM = auto()  # It is ‖d‖₂.
    LAPLACIAN = auto()  # It is ‖d‖₂², so its gradient is a product with the graph Laplacian.
    PENALTY_KERNELS = auto()  # The compiled backends have their own versions of it.

    # A loss may offer these:
    PROX = auto()  # It has `value`, `prox` and `conjugate`.
    HESSIAN = auto()  # It is quadratic at each node, and has `quadratic_form`.
    SQUARED_DISTANCE = auto()  # It is the squared distance to the target, which kernels know.
    PINBALL = auto()  # It is the absolute or the quantile loss.
    RANGE = auto()  # Some minimiser lies within the range of the targets.


@functools.cache
def combined(of_loss: Operation, of_penalty: Operation, one_channel: bool) -> Operation:
    """Return what a problem offers. On one channel, the norm is the absolute value."""
    if one_channel and Operation.EUCLIDEAN_NORM in of_penalty:
        of_penalty = of_penalty ^ Operation.EUCLIDEAN_NORM | Operation.LEVEL_SETS
    return of_loss | of_penalty
