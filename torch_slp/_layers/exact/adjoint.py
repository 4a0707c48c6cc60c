"""Derivatives of the minimiser of Σ fᵢ(xᵢ − tᵢ)² + R(x). The *firmness* f is c / lam.

With g for the gradient of x, and an *adjoint* u that is 0 on hard targets,

    ∂/∂tᵢ = fᵢuᵢ        ∂/∂fᵢ = (tᵢ − xᵢ)uᵢ        ∂/∂wₑ = −φ′(xᵢ − xⱼ)(uᵢ − uⱼ)/2

Under "l1", small changes leave the segments as they are, and u is Σg / Σf on each. Under
"squared", u solves (F + L)u = g. Arrays have the channel first, and edges of weight 0 join nothing.
"""

import numpy as np

from ..._graph.connected import number_column
from ..._graph.edges import Edges
from ..._runtime.compile import at, kernel, uint64
from ..._runtime.threads import available, each

_ENTRIES_PER_JOB = 2**16


@kernel
def _average(
    ends: np.ndarray,
    weight: np.ndarray,
    firmness: np.ndarray,
    x: np.ndarray,
    seed: np.ndarray,
    adjoint: np.ndarray,
    by_target: np.ndarray,
    segment: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Hard targets keep their own gradient, and share that of the rest of their segment."""
    for c in range(len(x)):
        count = number_column(ends, weight, x[c], segment)
        for s in range(count):
            sums[s, 0] = sums[s, 1] = sums[s, 2] = 0
        i = uint64(0)
        while i < len(segment):  # A run of one segment adds up in registers.
            s = segment[i]
            total = 0.0
            mass = 0.0
            hard = 0
            while i < len(segment) and segment[i] == s:
                if firmness[i] < np.inf:
                    total, mass = total + seed[c, i], mass + firmness[i]
                else:
                    hard += 1
                i += uint64(1)
            sums[s, 0] += total
            sums[s, 1] += mass
            sums[s, 2] += hard
        for s in range(count):
            sums[s, 1] = sums[s, 0] / sums[s, 1] if sums[s, 1] > 0 and sums[s, 2] == 0 else 0
        for i in range(len(segment)):
            s = segment[i]
            if adjoint.size:
                adjoint[c, i] = sums[s, 1]
            if firmness[i] < np.inf:
                by_target[c, i] = firmness[i] * sums[s, 1]
            else:
                by_target[c, i] = seed[c, i] + sums[s, 0] / sums[s, 2]


def segment_adjoint(
    edges: Edges,
    weight: np.ndarray,
    firmness: np.ndarray,
    x: np.ndarray,
    seed: np.ndarray,
    keep: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """u (empty unless it is to be kept) and ∂/∂t under "l1"."""
    adjoint, by_target = np.empty((len(x), x.shape[1] * keep)), np.empty(x.shape, seed.dtype)
    jobs = min(available(), x.size // _ENTRIES_PER_JOB + 1)
    step = max(-(-len(x) // jobs), 1)

    def run(first: int) -> None:
        arrays = (values[first : first + step] for values in (x, seed, adjoint, by_target))
        scratch = np.empty(x.shape[1], np.uint32), np.empty((x.shape[1], 3))
        _average(edges.ends, weight, firmness, *arrays, *scratch)

    each(run, range(0, len(x), step))
    return adjoint, by_target


@kernel
def add_hard_gradients(
    ends: np.ndarray, weight: np.ndarray, firmness: np.ndarray, adjoint: np.ndarray, out: np.ndarray
) -> None:
    """Under "squared", a hard target pulls its neighbours: Σⱼ w uⱼ."""
    for c in range(len(out)):
        for e in range(ends.shape[1]):
            for end in range(2):
                if firmness[ends[end, e]] == np.inf:
                    out[c, ends[end, e]] += at(weight, e) * adjoint[c, ends[1 - end, e]]


@kernel
def add_coefficient_gradients(
    ends: np.ndarray,
    targets: np.ndarray,
    x: np.ndarray,
    adjoint: np.ndarray,
    squared: bool,
    by_weight: np.ndarray,
    by_firmness: np.ndarray,
) -> None:
    """Either result may be empty."""
    for c in range(len(x)):
        for e in range(len(by_weight)):
            i, j = ends[0, e], ends[1, e]
            slope = x[c, i] - x[c, j]
            if not squared:
                slope = 0.5 * np.sign(slope)
            by_weight[e] -= slope * (adjoint[c, i] - adjoint[c, j])
        for i in range(len(by_firmness)):
            by_firmness[i] += (targets[c, i] - x[c, i]) * adjoint[c, i]
