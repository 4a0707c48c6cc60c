"""The range of the targets in each connected component, within which some minimiser lies."""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import kernel
from .peers import Peers


class Ranges(NamedTuple):
    low: np.ndarray  # [components, C], 0 where stranded
    high: np.ndarray
    stranded: np.ndarray  # [components, C]: whether the component has no target
    total: np.ndarray  # [C]: the sum of all targets
    observed: np.ndarray  # [C]: their number


def find_ranges(targets: np.ndarray, component: np.ndarray, count: int, peers: Peers) -> Ranges:
    extremes = np.full((count, 2, targets.shape[1]), -np.inf, targets.dtype)
    total, observed = np.zeros((2, targets.shape[1]))
    if (
        count == 1
        and not targets.flags.c_contiguous
        and np.isfinite(sums := targets.sum(axis=0)).all()
    ):
        extremes[0], total = (-targets.min(axis=0), targets.max(axis=0)), sums
        observed[:] = len(targets)
    else:
        _summarise(np.ascontiguousarray(targets), component, extremes, total, observed)
    extremes = peers.spread_maximum(extremes, component)
    stranded = extremes[:, 0] == -np.inf
    low, high = np.where(stranded, 0, -extremes[:, 0]), np.where(stranded, 0, extremes[:, 1])
    return Ranges(low, high, stranded, *peers.sum([total, observed]))


@kernel
def _summarise(
    targets: np.ndarray,
    component: np.ndarray,
    extremes: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Raise `extremes` to each component's greatest −t and t, and add up and count the t."""
    for i in range(len(targets)):
        part = np.uint32(component[i])
        for c in range(targets.shape[1]):
            t = targets[i, c]
            sums[c] += t if t == t else 0
            counts[c] += t == t
            if -t > extremes[part, 0, c]:
                extremes[part, 0, c] = -t
            if t > extremes[part, 1, c]:
                extremes[part, 1, c] = t
