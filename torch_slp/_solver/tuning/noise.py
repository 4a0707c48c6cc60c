"""What the quiet parts of a signal say about its noise, on any graph.

A filter removes nearly all of a signal and leaves its noise. What it leaves is averaged over small
neighbourhoods, and the quietest quarter of those counts, so that borders and texture do not. The
same statistic of a fixed white noise gives the scale, whatever the degrees and the mask.
"""

from typing import NamedTuple

import numpy as np

from ..._graph.edges import Edges
from ..._runtime.compile import kernel

# Each step adds the neighbours' mean to a value, or subtracts it.
_FINE, _COARSE = (-1.0, -1.0), (1.0,) * 6 + (-1.0,)
MEDIAN_DIFFERENCE = 0.954  # between two independent standard normal numbers
_AVERAGINGS = 2
_SAMPLE = 20_000  # nodes
_SILENT = 1e-28  # the energy of rounding, in a signal whose range is 1


class Noise(NamedTuple):
    variance: np.ndarray  # [C]: at the finest scale, and at a node weight of 1. It can be 0.
    colour: float  # how much more of it there is over a few edges; 1 for independent noise
    patchiness: float  # how unevenly that is spread; 1 for noise, and far more for texture
    ties: float  # the share of the edges whose ends are equal


def measure_noise(edges: Edges, values: np.ndarray, node_weight: np.ndarray) -> Noise:
    """`values` [N, C] has NaN where unobserved."""
    fine = np.zeros(values.shape[1])
    colour, patchiness = [], []
    ties = []
    scales: dict[bytes, np.ndarray] = {}
    for c, column in enumerate(values.T):
        seen = ~np.isnan(column) & (node_weight < np.inf)
        ends = edges.ends if seen.all() else edges.ends.compress(seen[edges.ends].all(0), axis=1)
        if not ends.size:
            continue
        filters = _Filters(ends, np.broadcast_to(node_weight, len(seen)))
        if (key := seen.tobytes()) not in scales:
            scales[key] = filters.of_white_noise()
        unit = float(np.ptp(column[seen])) or 1.0
        signal = np.where(seen, column - column[seen][0], 0).astype(float) / unit
        finest, quiet, loud = filters.quartiles(signal) / scales[key]
        fine[c] = unit**2 * finest
        lesser, greater = signal[ends[:, :: ends.shape[1] // _SAMPLE | 1]]
        ties.append(np.mean(lesser == greater))
        colour.append(quiet / finest if finest else 1.0)
        patchiness.append(loud / quiet if quiet else 1.0)
    return Noise(fine, *(float(np.median(found or [1.0])) for found in (colour, patchiness, ties)))


class _Filters:
    def __init__(self, ends: np.ndarray, node_weight: np.ndarray) -> None:
        self.ends = ends
        self.counts = np.bincount(ends.ravel(), minlength=len(node_weight)).astype(float)
        self.spread = np.where(self.counts > 0, node_weight, 1.0) ** -0.5
        nodes = np.flatnonzero(self.counts)
        self.sample = nodes[:: len(nodes) // _SAMPLE | 1]

    def of_white_noise(self) -> np.ndarray:
        shape = (min(_SAMPLE // 4 // len(self.counts) + 1, 32), len(self.counts))
        return self.quartiles(*np.random.default_rng(0).standard_normal(shape) * self.spread)

    def quartiles(self, *signals: np.ndarray) -> np.ndarray:
        """The lower one of the fine energy, and both of the coarse. Flat parts are left out."""
        fine, coarse = (
            np.concatenate([self._energy(s, signs) for s in signals]) for signs in (_FINE, _COARSE)
        )
        noisy = fine > _SILENT
        if 2 * noisy.sum() <= len(noisy):
            return np.zeros(3)
        fine, coarse = np.sort(fine[noisy]), np.sort(coarse[noisy])
        return np.array([fine[len(fine) // 4], coarse[len(fine) // 4], coarse[3 * len(fine) // 4]])

    def _energy(self, values: np.ndarray, signs: tuple[float, ...]) -> np.ndarray:
        first, second = values.copy(), np.empty(len(values))
        for step, sign in enumerate((*signs, *(1.0,) * _AVERAGINGS), 1):
            _mix(self.ends, self.counts, first, sign, second)
            first, second = (np.square(second, out=second) if step == len(signs) else second), first
        return first[self.sample] / self.spread[self.sample] ** 2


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
