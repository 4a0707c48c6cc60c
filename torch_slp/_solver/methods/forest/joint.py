"""Series with common jumps, under "l2": an active set of the edges that may jump.

An iteration solves the problem with one node for each segment, by over-relaxed ascent on its dual,
and joins the segments whose edge is not full. Running sums then give the flows within the segments,
and each run of overloaded edges is cut where it is worst.
"""

import math

import numpy as np

from ...._graph.rooted import is_series
from ...._problem.answer import Start
from ...._problem.penalties import safety_margin
from ...._runtime.compile import clip, kernel
from ...footprint import host_bytes
from ...task import Task
from ..method import Method
from ..primal_dual.contracted import FULL, Contracted

_RELAXATION = 1.8
_SWEEPS = 8, 200  # over the segments in an iteration; between these, as costly as one over nodes:
_PASSES = 2
_PATIENCE = 200  # iterations, after which the general method goes on
_SOFTNESS = 1e-100, 1e100  # Within these, no sum overflows.


class JointChain(Method):
    PENALTIES = ("l2",)

    @classmethod
    def serves(cls, task: Task) -> bool:
        """All targets are soft, and a node has them in all channels or in none."""
        scaled, options = task.scaled, task.options
        if not (super().serves(task) and options.fused and options.tol > 0):
            return False
        missing, (least, most) = np.isnan(scaled.targets), _SOFTNESS
        soft = least < scaled.softness.min() and scaled.softness.max() < most
        return soft and scaled.edges.derived(is_series) and bool((missing == missing[:, :1]).all())

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        scaled = self.scaled
        size, channels = scaled.targets.shape
        task.require_room(host_bytes(size, size, channels, 1))
        self.mass = np.where(np.isnan(scaled.targets[:, 0]), 0.0, 1 / scaled.softness)
        self.targets = np.nan_to_num(scaled.targets).astype(float, order="C")
        self.moment = self.mass[:, None] * self.targets
        weight = np.ones(size - 1) if scaled.weight is None else scaled.weight
        self.weight = np.maximum(weight, 1e-150, dtype=float)
        # The edges between segments, and their flows.
        self.cuts, self.flows = np.empty(0, np.int64), np.empty((0, channels))
        self.duals = np.zeros((size - 1, channels), scaled.targets.dtype)

    @classmethod
    def begin(cls, task: Task, start: Start | None) -> Method:
        method = cls(task)
        if start is not None and start.dual is not None:
            length = np.linalg.norm(start.dual, axis=1)
            cuts = np.flatnonzero((length >= FULL) & np.diff(start.x, axis=0).any(axis=1))
            before = np.cumsum(method.mass > 0)  # Each segment needs a target.
            parting = np.diff(before[cuts], prepend=0) * (before[-1] - before[cuts]) > 0
            method.cuts = cuts = cuts[parting]
            method.flows = start.dual[cuts] * (method.weight[cuts] / length[cuts])[:, None]
            method.check()
            method.record()
        return method

    @property
    def interval(self) -> int:
        return 1

    def _segments(self) -> tuple[np.ndarray, np.ndarray]:
        """The softness and the value of each."""
        firsts = np.append(0, self.cuts + 1)
        softness = 1 / np.add.reduceat(self.mass, firsts)
        moment = np.add.reduceat(self.moment, firsts)
        moment[:-1] -= self.flows
        moment[1:] += self.flows
        return softness, moment * softness[:, None]

    def advance(self, count: int) -> None:
        sweeps = int(np.clip(_PASSES * len(self.mass) / (len(self.cuts) + 1), *_SWEEPS))
        full = np.empty(len(self.cuts), bool)
        _relax(*self._segments(), self.weight[self.cuts], self.flows, sweeps, full)
        self.cuts, self.flows = self.cuts[full], self.flows[full]
        self.iterations += 1

    def check(self) -> None:
        """Certify the segments as the user would get them, and then cut them further."""
        scaled, values = self.scaled, self._segments()[1]
        lengths = np.diff(self.cuts, prepend=-1, append=len(self.mass) - 1)
        between = np.zeros(len(self.weight), bool)
        between[self.cuts] = True
        flows = np.empty(self.duals.shape)
        flows[self.cuts] = self.flows
        nodes = (self.mass, self.targets, self.weight)
        _overloaded(*nodes, np.cumsum(lengths), values, flows, between)
        margin = safety_margin(scaled.penalty, float(np.finfo(self.duals.dtype).eps))
        dual = (flows * (margin / self.weight)[:, None]).astype(self.duals.dtype, copy=False)
        x = scaled.feasible(values, np.arange(scaled.channels)).repeat(lengths, axis=0)
        box = scaled.low[0].astype(float), scaled.high[0].astype(float)
        objective, bound = _certify(*nodes, *box, x, dual)
        if objective <= self.objective.sum():
            self.x, self.objective[:] = x, objective / scaled.channels
        if bound > self.bound.sum():
            self.duals, self.bound[:] = dual, bound / scaled.channels
        self.cuts = np.flatnonzero(between)
        self.flows = flows[self.cuts]

    def dual(self) -> np.ndarray:
        return self.duals

    def successor(self) -> Method | None:
        if self.iterations < _PATIENCE:
            return None
        method = Contracted.begin(self.task, Start(self.x, self.duals))
        method.iterations, method.history = self.iterations, self.history
        return method


@kernel
def _relax(
    softness: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    flows: np.ndarray,
    sweeps: int,
    full: np.ndarray,
) -> None:
    """Move each flow in turn to its best, and in all but the last sweeps beyond that."""
    for sweep in range(sweeps):
        relaxation = _RELAXATION if sweep < sweeps - 2 else 1.0
        for turn in range(len(flows)):
            k = 2 * turn if 2 * turn < len(flows) else 2 * (len(flows) - turn) - 1
            gain, square = relaxation / (softness[k] + softness[k + 1]), 0.0
            for c in range(flows.shape[1]):
                new = flows[k, c] + gain * (values[k, c] - values[k + 1, c])
                square += new * new
            full[k] = square > weight[k] * weight[k]
            shrink = weight[k] / max(math.sqrt(square), weight[k])
            for c in range(flows.shape[1]):
                new = shrink * (flows[k, c] + gain * (values[k, c] - values[k + 1, c]))
                values[k, c] -= softness[k] * (new - flows[k, c])
                values[k + 1, c] += softness[k + 1] * (new - flows[k, c])
                flows[k, c] = new


@kernel
def _overloaded(
    mass: np.ndarray,
    targets: np.ndarray,
    weight: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    flows: np.ndarray,
    between: np.ndarray,
) -> None:
    """Fill in the flows within the segments, shortened where they do not fit. Mark the new cuts."""
    first = 0
    for s in range(len(ends)):
        last = ends[s] - 1
        for k in range(first, last):
            for c in range(flows.shape[1]):
                before = flows[k - 1, c] if k else 0.0
                flows[k, c] = before + mass[k] * (targets[k, c] - values[s, c])
        final = last  # Each segment needs a target.
        while not mass[final]:
            final -= 1
        worst = -1
        most = 1.0
        has_target = False
        for k in range(first, last):
            square = 0.0
            for c in range(flows.shape[1]):
                square += flows[k, c] * flows[k, c]
            has_target |= mass[k] > 0
            if square > weight[k] * weight[k]:
                load = math.sqrt(square) / weight[k]
                for c in range(flows.shape[1]):
                    flows[k, c] /= load
                if load > most and has_target and k < final:
                    worst, most = k, load
            if worst >= 0 and (k == last - 1 or (square <= weight[k] * weight[k] and mass[k] > 0)):
                between[worst] = True
                worst = -1
                most = 1.0
                has_target = mass[k] > 0
        first = last + 1


@kernel
def _certify(
    mass: np.ndarray,
    targets: np.ndarray,
    weight: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    x: np.ndarray,
    dual: np.ndarray,
) -> tuple[float, float]:
    """The objective and the bound of `_problem/scaled.py`."""
    objective = bound = 0.0
    for k in range(len(x)):
        a, square = mass[k], 0.0
        softness = 1 / a if a else 0.0
        for c in range(x.shape[1]):
            g = -weight[k - 1] * dual[k - 1, c] if k else 0.0
            if k < len(dual):
                g += weight[k] * dual[k, c]
                step = np.float64(x[k, c]) - x[k + 1, c]
                square += step * step
            t = targets[k, c]
            best = clip(t - softness * g, low[c], high[c]) if a else (low[c] if g > 0 else high[c])
            objective += a / 2 * (x[k, c] - t) * (x[k, c] - t)
            bound += a / 2 * (best - t) * (best - t) + g * (best - low[c])
        if square:
            objective += weight[k] * math.sqrt(square)
    return objective, bound
