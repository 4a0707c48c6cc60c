"""α-expansion (Boykov, Veksler and Zabih 2001), which lowers the energy by minimum cuts.

In one move, any set of nodes may switch to one class. A node's excess is what it would gain by
switching, and the nodes on the source side of the cut switch. The TRW-S messages are nearly a
maximum flow already, so they serve as the initial flow.
"""

import numpy as np

from .._graph.adjacency import Arcs
from .._runtime.compile import kernel
from .._solver.methods.boykov_kolmogorov import boykov_kolmogorov
from .._solver.methods.push_relabel import ROUNDS_BEFORE_CANCELLING, push_relabel
from .._solver.methods.residual_network import ResidualNetwork, residual_network
from .._solver.thresholds import Thresholds
from .trws import PottsModel

_PATIENCE_RATIO = 9  # Augmenting paths get this much less time if all nodes are terminals.


class AlphaExpansion:
    def __init__(self, model: PottsModel, graph: Arcs, thresholds: Thresholds) -> None:
        self.max_path_work = thresholds.path_work_per_node * len(model.cost)
        self.model, size = model, len(model.cost)
        self.net = residual_network(graph, np.empty(len(graph.head)), np.zeros(len(graph.head)))
        self.nodes, self.scratch = np.arange(size, dtype=np.uint32), np.empty((2, size), np.uint32)

    def expand(self, labels: np.ndarray, target: int) -> np.ndarray:
        """Return the best labelling in which each node keeps its label or takes `target`."""
        _build_expansion_graph(self.model, labels, target, self.net)
        return np.where(self.minimum_cut(), target, labels)

    def solve_two_classes(self) -> np.ndarray:
        """Return the exact optimum, and convert the flow to the messages that prove it."""
        model, net = self.model, self.net
        net.capacity[:], net.flow[:] = model.edge_cost, 0
        np.subtract(model.cost[:, 0], model.cost[:, 1], out=net.excess)
        labels = self.minimum_cut().astype(np.int64)
        _flows_to_messages(model, net.flow)
        return labels

    def minimum_cut(self) -> np.ndarray:
        """Try augmenting paths first, and finish with push-relabel if they take too long."""
        terminals = np.count_nonzero(self.net.excess) / len(self.nodes)
        max_path_work = int(self.max_path_work / (1 + _PATIENCE_RATIO * terminals))
        if _augment_paths(self.net, self.nodes, *self.scratch, max_path_work):
            rounds = ROUNDS_BEFORE_CANCELLING - 1  # This flow has already taken long.
            while rounds := _push_and_relabel(self.net, self.nodes, *self.scratch, rounds):
                pass
        return self.net.side > 0


@kernel
def _augment_paths(
    net: ResidualNetwork, nodes: np.ndarray, queue: np.ndarray, orphans: np.ndarray, limit: int
) -> int:
    return boykov_kolmogorov(net, nodes, queue, orphans, limit)


@kernel
def _push_and_relabel(
    net: ResidualNetwork, nodes: np.ndarray, queue: np.ndarray, reached: np.ndarray, rounds: int
) -> int:
    return push_relabel(net, nodes, 1.0, queue, reached, rounds)


@kernel
def _build_expansion_graph(
    model: PottsModel, labels: np.ndarray, target: int, net: ResidualNetwork
) -> None:
    for i in range(len(labels)):
        own = labels[i]
        gain = model.cost[i, own] - model.cost[i, target]
        for a in range(model.first[i], model.first[i + 1]):
            j, edge_cost = model.head[a], model.edge_cost[a]
            other = labels[j]
            capacity = flow = 0.0
            if other == target:
                gain += edge_cost
            elif own != target:
                # On a border, the edge's cost is saved only if both ends switch.
                capacity = edge_cost if own == other else edge_cost / 2
                message = model.messages[model.slot[a]]
                flow = message[target] - (message[own] + message[other]) / 2
                flow = min(max(flow if j > i else -flow, -capacity), capacity)
                gain += edge_cost - capacity - flow
            net.capacity[a], net.flow[a] = capacity, flow
        net.excess[i] = 0.0 if own == target else gain


@kernel
def _flows_to_messages(model: PottsModel, flow: np.ndarray) -> None:
    for i in range(len(model.cost)):
        for a in range(model.first[i], model.first[i + 1]):
            if model.head[a] > i:
                model.messages[model.slot[a], 0] = 0
                model.messages[model.slot[a], 1] = flow[a]
