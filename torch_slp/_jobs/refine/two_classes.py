"""Minimising the Potts energy of two classes by one minimum cut (Greig, Porteous and Seheult 1989).

A node's excess is what it gains by taking class 1. The flow along an edge, over its cost, is the
dual of that class, and the dual of class 0 is its negative.
"""

import numpy as np

from ..._graph.edges import Edges
from ..._runtime.compile import clip, kernel
from ..._solver.flows.residual_network import ResidualNetwork, read_dual
from ..._solver.loop import Options
from .minimum_cut import MinimumCut
from .potts import PottsMethod


class TwoClasses(PottsMethod):
    def __init__(
        self, edges: Edges, edge_cost: np.ndarray, cost: np.ndarray, options: Options
    ) -> None:
        super().__init__(edges, cost, options)
        self.edge_cost, self.cut = edge_cost, MinimumCut(self.arcs, options.thresholds)
        self.ends, self.input_cost = edges.ends, cost
        self.duals = np.empty((edges.count, 2))

    def advance(self, count: int) -> None:
        net = self.cut.net
        np.subtract(self.cost[:, 0], self.cost[:, 1], out=net.excess)
        _start_greedily(net, self.arcs.forward, self.edge_cost)
        self.cut.cut_all()
        self.labels = (net.side > 0).astype(np.int64)
        self.iterations, self.stalled = 1, True

    def check(self) -> None:
        read_dual(self.cut.net, self.arcs.forward, self.duals[:, 1])
        np.negative(self.duals[:, 1], out=self.duals[:, 0])
        labels, divergence = self.labels_in_input_order(), np.zeros(len(self.labels))
        self.objective, self.bound = _certify(
            self.ends, self.edge_cost, self.input_cost, labels, self.duals, divergence
        )

    def dual(self) -> np.ndarray:
        return self.duals

    def follow_path(self, factor: float) -> np.ndarray:
        self.edge_cost = factor * self.edge_cost
        self.advance(1)
        return self.labels_in_input_order()


@kernel
def _start_greedily(net: ResidualNetwork, forward: np.ndarray, edge_cost: np.ndarray) -> None:
    """Set the capacities, and augment along each path of one edge. Most paths are that short."""
    for e in range(len(forward)):
        a, capacity = forward[e], edge_cost[e]
        b = net.reverse[a]
        i, j = net.head[b], net.head[a]
        own, other = net.excess[i], net.excess[j]
        wanted = max(min(own, -other), 0.0) - max(min(-own, other), 0.0)
        flow = clip(wanted, -capacity, capacity)
        net.capacity[a] = net.capacity[b] = capacity
        net.flow[a], net.flow[b] = flow, -flow
        net.excess[i], net.excess[j] = own - flow, other + flow


@kernel
def _certify(
    ends: np.ndarray,
    edge_cost: np.ndarray,
    cost: np.ndarray,
    labels: np.ndarray,
    dual: np.ndarray,
    divergence: np.ndarray,
) -> tuple[float, float]:
    """Return the energy of the labels, and the bound that the dual proves."""
    energy = bound = 0.0
    for e in range(len(dual)):
        i, j = ends[0, e], ends[1, e]
        divergence[i] += edge_cost[e] * dual[e, 1]
        divergence[j] -= edge_cost[e] * dual[e, 1]
        if labels[i] != labels[j]:
            energy += edge_cost[e]
    for i in range(len(labels)):
        energy += cost[i, labels[i]]
        bound += min(cost[i, 0], cost[i, 1] + divergence[i])
    return energy, bound
