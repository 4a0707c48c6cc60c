"""Estimating the noise of a signal on any graph.

Two Laplacians remove nearly all of a signal and leave its noise. What they leave is averaged over
small neighbourhoods, and the quietest quarter of those counts, so that borders and texture do not.
The same statistic of a fixed white noise gives the scale, whatever the degrees and the mask.
"""

import numpy as np

from .._graph.edges import Edges
from .._runtime.compile import kernel

_QUIET = 0.25
_AVERAGINGS = 2
_SAMPLE = 20_000  # nodes


def noise_levels(edges: Edges, values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The standard deviation in each column of `values` [N, C]."""
    levels, gains = np.zeros(values.shape[1]), {}
    for c, (column, seen) in enumerate(zip(values.T, observed.T, strict=True)):
        ends = edges.ends if seen.all() else edges.ends.compress(seen[edges.ends].all(0), axis=1)
        counts = np.bincount(ends.ravel(), minlength=len(seen)).astype(float)
        if not ends.size:
            continue
        if (key := seen.tobytes()) not in gains:
            shape = (min(_SAMPLE // len(seen) + 1, 32), len(seen))
            white = np.random.default_rng(0).standard_normal(shape)
            gains[key] = _quiet(np.concatenate([_energy(ends, counts, p) for p in white]))
        unit = float(np.ptp(column[seen])) or 1.0
        signal = np.where(seen, column - column[seen][0], 0).astype(float) / unit
        levels[c] = unit * np.sqrt(_quiet(_energy(ends, counts, signal)) / gains[key])
    return levels


def _energy(ends: np.ndarray, counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    first, second = values.copy(), np.empty(len(values))
    for step in range(2 + _AVERAGINGS):
        _mix(ends, counts, first, -1.0 if step < 2 else 1.0, second)
        first, second = (np.square(second, out=second) if step == 1 else second), first
    nodes = np.flatnonzero(counts)
    return first[nodes[:: len(nodes) // _SAMPLE | 1]]


def _quiet(energy: np.ndarray) -> float:
    """Where a signal is saturated it has no noise, and if most of it is flat it has none at all."""
    noisy = energy[energy > 1e-28]
    return float(np.quantile(noisy, _QUIET)) if 2 * len(noisy) > len(energy) else 0.0


@kernel
def _mix(
    ends: np.ndarray, counts: np.ndarray, values: np.ndarray, sign: float, out: np.ndarray
) -> None:
    """Each value plus or minus the mean of its neighbours'."""
    for i in range(len(out)):
        out[i] = 0
    for e in range(ends.shape[1]):
        out[ends[0, e]] += values[ends[1, e]]
        out[ends[1, e]] += values[ends[0, e]]
    for i in range(len(out)):
        out[i] = values[i] + sign * out[i] / max(counts[i], 1.0)
