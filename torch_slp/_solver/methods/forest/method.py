"""Chains and trees under "l1": the exact solution, in one iteration."""

import itertools

import numpy as np

from ...._graph.rooted import is_forest, rooted
from ...._runtime.compile import writable
from ...._runtime.threads import each
from ...task import Task
from ..host.method import OnHost
from .chain import MAX_SPREAD
from .holes import bridge, fill
from .pieces import Chains, solve_chains
from .tree import Trees, solve_trees

_NODES_PER_JOB = 2**15
_RIGID = 1e-9  # A knot cannot hold a narrower ramp, so such a target counts as hard.


class Forest(OnHost):
    PENALTIES = ("l1",)

    @classmethod
    def serves(cls, task: Task) -> bool:
        return super().serves(task) and is_forest(task.scaled.edges)

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.rooted = forest = self.scaled.edges.derived(rooted)
        self.weight = self.columns.weight
        if len(self.weight) > 1:  # by place: that of the edge above
            self.weight = np.zeros(len(forest.parent))
            self.weight[forest.lower] = self.columns.weight
        self.chains = bool(forest.children.max() <= 1)

    def advance(self, count: int) -> None:
        size, step = len(self.live), _NODES_PER_JOB // len(self.rooted.parent) + 1
        each(self._solve, [slice(at, min(at + step, size)) for at in range(0, size, step)])
        self.live[:] = False
        self.iterations += 1

    def _solve(self, channels: slice) -> None:
        forest, columns = self.rooted, self.columns
        targets, spans = (
            forest.by_place(columns.targets[channels]),
            self.scaled.units.span[channels],
        )
        curvature = forest.by_place(columns.curvature)
        x, flow = np.empty(targets.shape), np.empty((len(targets), targets.shape[1] + 1))
        if self._is_plain(curvature, spans.max()) and not np.isnan(targets.sum()):
            x = _solve_chains(forest.starts, targets, curvature, self.weight, flow)
        else:
            for at, span in enumerate(spans):
                self._solve_around_holes(targets[at], curvature, span, x[at], flow[at])
        x, dual = forest.by_number(x, flow)
        if self.scaled.weight is not None:
            dual /= columns.weight
            np.clip(dual, -1, 1, out=dual)
        self.offer(channels, x, dual)

    def _solve_around_holes(
        self,
        targets: np.ndarray,
        curvature: np.ndarray,
        span: float,
        x: np.ndarray,
        flow: np.ndarray,
    ) -> None:
        shape, observed = (self.rooted.parent, self.rooted.children), targets == targets
        place, parent, weight, jump = bridge(*shape, self.weight, observed)
        targets, seen = targets[place], observed[place]
        curvature = np.where(seen, curvature[place] if len(curvature) > 1 else curvature, 0.0)
        starts = np.append(np.flatnonzero(parent == np.arange(len(parent))), len(parent))
        values, flows = np.empty(len(place)), np.empty(len(place) + 1)
        if self._is_plain(curvature, span):
            values = _solve_chains(starts, targets[None], curvature, weight, flows[None])[0]
        else:
            curvature[curvature > self._rigid(span)] = np.inf
            trees = Trees(parent, weight, np.where(seen, targets, 0.0), curvature)
            _solve_trees(starts, trees, span, values, flows)
        fill(*shape, observed, jump, values, flows, x, flow)

    def _rigid(self, span: float) -> float:
        """The curvature above which a target counts as hard."""
        return float(self.columns.weight.max()) / _RIGID / (span or 1.0)

    def _is_plain(self, curvature: np.ndarray, span: float) -> bool:
        """Whether these are chains whose nodes all have soft targets of about the same strength."""
        limit = min(MAX_SPREAD * float(curvature.min()), self._rigid(span))
        return self.chains and float(curvature.max()) <= limit


def _jobs(starts: np.ndarray) -> list[np.ndarray]:
    """Runs of consecutive trees, of about equal size."""
    cuts = np.searchsorted(starts, np.arange(0, starts[-1], _NODES_PER_JOB))
    cuts = np.unique(np.append(cuts, len(starts) - 1))
    return [starts[a : b + 1] for a, b in itertools.pairwise(cuts)]


def _solve_chains(
    starts: np.ndarray,
    targets: np.ndarray,
    curvature: np.ndarray,
    weight: np.ndarray,
    flow: np.ndarray,
) -> np.ndarray:
    """x [C, N]. Here `weight` and `flow` [C, N + 1] belong to the edge *before* each node."""
    # The last node of a chain has no edge after it, and any weight but 0 will do.
    after = np.maximum(np.roll(weight, -1), 1e-307)
    chains = Chains(writable(targets).reshape(-1), curvature, after, targets.shape[1], single=False)
    x, dual, _ = solve_chains(starts, chains)
    flow[:, 0] = 0
    np.multiply(dual, after, out=flow[:, 1:])
    return x


def _solve_trees(
    starts: np.ndarray, trees: Trees, span: float, x: np.ndarray, flow: np.ndarray
) -> None:
    def solve(job: np.ndarray) -> None:
        part = slice(job[0], job[-1])
        parent, *rest = (values[part] for values in trees)
        solve_trees(Trees(parent - np.uint32(job[0]), *rest), span, x[part], flow[part])

    each(solve, _jobs(starts))
