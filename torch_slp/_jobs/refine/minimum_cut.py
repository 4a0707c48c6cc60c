"""The minimum cut behind α-expansion, the ascent by flows, and the case of two classes."""

import numpy as np

from ..._graph.adjacency import Arcs
from ..._runtime.compile import kernel
from ..._solver.flows.boykov_kolmogorov import boykov_kolmogorov, plant_trees
from ..._solver.flows.push_relabel import ROUNDS_BEFORE_CANCELLING, push_relabel
from ..._solver.flows.residual_network import ResidualNetwork, residual_network
from ..._solver.flows.strips import Strips
from ..._solver.thresholds import Thresholds

_PATIENCE_RATIO = 9  # Augmenting paths get this much less time if all nodes are terminals.
_PATIENCE_IN_REGION = 1 / 3  # Its nodes are nearly all terminals, but the sinks grow no trees.


class MinimumCut:
    """The caller fills in the capacities, the flow and the excesses of `net`.

    A cut leaves `net.side` positive on the source side. Push-relabel takes over if augmenting paths
    take too long.
    """

    def __init__(self, graph: Arcs, thresholds: Thresholds) -> None:
        self.net = residual_network(graph, np.empty(len(graph.head)), np.empty(len(graph.head)))
        self.strips = Strips(self.net, thresholds)
        self.work_per_node = thresholds.path_work_per_node
        self.sources = np.empty_like(self.strips.nodes)

    def cut_all(self) -> None:
        net, strips = self.net, self.strips
        terminals = np.count_nonzero(net.excess != 0) / len(net.excess)
        if not strips.augment(self.work_per_node / (1 + _PATIENCE_RATIO * terminals)):
            self._push_and_relabel(strips.nodes)

    def cut_region(self, nodes: np.ndarray) -> None:
        """The arcs that leave the region must have neither capacity nor flow."""
        _push_to_neighbours(self.net, nodes)
        queue, orphans = self.strips.scratch[:, : len(nodes)]
        limit = int(_PATIENCE_IN_REGION * self.work_per_node * len(nodes))
        if _search_from_sources(self.net, nodes, self.sources, queue, orphans, limit):
            self._push_and_relabel(nodes)

    def _push_and_relabel(self, nodes: np.ndarray) -> None:
        rounds = ROUNDS_BEFORE_CANCELLING - 1  # This flow has already taken long.
        queue, reached = self.strips.scratch[:, : len(nodes)]
        while rounds := _push_and_relabel(self.net, nodes, queue, reached, rounds):
            pass


@kernel
def _push_to_neighbours(net: ResidualNetwork, nodes: np.ndarray) -> None:
    """Augment along each path of one arc. Most paths are that short."""
    for i in nodes:
        if not net.excess[i] > 0:
            continue
        for a in range(net.first[i], net.first[i + 1]):
            j, residual = net.head[a], net.capacity[a] - net.flow[a]
            sent = min(residual, net.excess[i], -net.excess[j]) if residual > 0 else 0.0
            if sent > 0:
                net.flow[a] = net.flow[a] + sent if sent < residual else net.capacity[a]
                net.flow[net.reverse[a]] = -net.flow[a]
                net.excess[i] -= sent
                net.excess[j] += sent


@kernel
def _search_from_sources(
    net: ResidualNetwork,
    nodes: np.ndarray,
    sources: np.ndarray,
    queue: np.ndarray,
    orphans: np.ndarray,
    limit: int,
) -> int:
    """Most sinks are never reached, so their arcs need not be scanned."""
    plant_trees(net, nodes)
    count = 0
    for i in nodes:
        sources[count] = i
        count += net.excess[i] > 0
    return boykov_kolmogorov(net, sources[:count], queue, orphans, limit)


@kernel
def _push_and_relabel(
    net: ResidualNetwork, nodes: np.ndarray, queue: np.ndarray, reached: np.ndarray, rounds: int
) -> int:
    return push_relabel(net, nodes, 1.0, queue, reached, rounds)
