"""The least Potts energy, Σᵢ cost[i, labelᵢ] + Σₑ priceₑ [labelᵢ ≠ labelⱼ], for the one loop.

An iteration passes messages up and down the nodes, which raises the bound and suggests labels.
Once the bound rises slowly, least cuts improve those labels. Two classes need only one cut.
"""

import numpy as np

from ..._graph.arcs import arcs, is_scattered, local_arcs, on_arcs
from ..._graph.edges import Edges
from ..._problem.answer import Answer, Check
from ..._problem.peers import Peers
from ..options import Options
from .moves import Mover
from .passing import Field, decide, energy, read_dual, sweep

_INTERVAL = 3
# Cuts are tried, and then the run ends, once the bound would need so many iterations at its
# present pace to close the gap.
_SLOW, _HOPELESS = 10, 150
_PATIENCE = 5  # A long run may go on for so many times its length.
_SLIGHT = 1e-4  # A round of cuts that gains a lesser share of the energy is the last.


class Potts:
    peers = Peers()

    def __init__(self, edges: Edges, price: np.ndarray, cost: np.ndarray, options: Options) -> None:
        self.options = options
        self.order: np.ndarray | None = None
        if is_scattered(edges):
            self.order, self.arcs = edges.derived(local_arcs)
            cost = cost[self.order]
        else:
            self.arcs = edges.derived(arcs)
        first, head, reverse, _ = self.arcs
        rising = head > head[reverse]
        slot, by_arc = np.empty(len(head), np.uint32), np.empty(len(head))
        slot[rising] = slot[reverse[rising]] = np.arange(edges.count)
        on_arcs(self.arcs, price, 1.0, by_arc)
        self.field = Field(first, head, by_arc, cost, slot, np.zeros((edges.count, cost.shape[1])))
        self.mover, self.scratch = Mover(self.field, self.arcs), np.empty((2, cost.shape[1]))
        self.labels = np.zeros(len(cost), np.int64)
        self.objective, self.bound = np.inf, 0.0
        self.iterations = self.cut_at = 0
        self.stalled = False
        self.history: list[Check] = []
        self.binary = cost.shape[1] == 2
        self.interval = 1 if self.binary else _INTERVAL

    def successor(self) -> None:
        return None

    def advance(self, count: int) -> None:
        self.iterations += count
        if self.binary:
            self._offer(self.mover.part_two_classes())
            self.stalled = True
            return
        for _ in range(count):
            for rising in (True, False):
                sweep(self.field, rising, self.scratch[0])

    def check(self) -> None:
        labels = np.empty_like(self.labels)
        self.bound = decide(self.field, labels, *self.scratch)
        self._offer(labels)
        if self.done or self.stalled:
            return
        earlier = self.history[3 * len(self.history) // 4] if self.history else Check(0, 0, 0)
        pace = (self.bound - earlier.lower_bound) / (self.iterations - earlier.iteration)
        beyond_hope = max(_HOPELESS, _PATIENCE * self.iterations) * pace
        hopeless = self.objective - self.bound > beyond_hope
        slow = self.objective - self.bound > _SLOW * pace
        if hopeless or (slow and self.iterations >= 3 * self.cut_at):
            self._cut(labels, thoroughly=hopeless)
            self.stalled = self.objective - self.bound > beyond_hope

    def _cut(self, labels: np.ndarray, thoroughly: bool) -> None:
        """Expand each class in turn, once or until that gains nothing."""
        self.cut_at = self.iterations
        value = np.inf
        while True:
            for target in range(self.field.cost.shape[1]):
                labels = self.mover.expand(labels, target)
            before, value = value, self._offer(labels)
            if self.done or not thoroughly or before - value <= _SLIGHT * value:
                return

    def _offer(self, labels: np.ndarray) -> float:
        if (value := energy(self.field, labels)) < self.objective:
            self.objective, self.labels = value, labels
        return value

    @property
    def progress(self) -> float:
        return max(1 - self.bound / self.objective, 0.0) if self.objective else 0.0

    @property
    def done(self) -> bool:
        return self.progress <= max(self.options.tol, 1e-12)

    def record(self) -> None:
        self.history.append(Check(self.iterations, self.objective, min(self.bound, self.objective)))

    def answer(self) -> Answer:
        labels, forward = self.labels.copy(), self.arcs.forward
        if self.order is not None:
            labels[self.order] = self.labels
        edge, sign = np.empty(2 * len(forward), np.uint32), np.full(2 * len(forward), -1, np.int8)
        edge[forward] = edge[self.arcs.reverse[forward]] = np.arange(len(forward), dtype=np.uint32)
        sign[forward] = 1
        dual = np.empty_like(self.field.messages)
        read_dual(self.field, edge, sign, dual)
        return Answer(
            x=labels[:, None],
            dual=dual,
            stranded=np.zeros((1, 1), bool),
            history=self.history.copy(),
            gap=self.progress,
            gaps=np.array([self.progress]),
            converged=self.done,
            stalled=self.stalled,
        )
