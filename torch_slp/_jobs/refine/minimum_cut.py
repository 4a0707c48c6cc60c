"""The minimum cut behind α-expansion, the ascent by flows, and the case of two classes."""

import numpy as np

from ..._graph.adjacency import Arcs
from ..._runtime.compile import kernel
from ..._solver.flows.push_relabel import ROUNDS_BEFORE_CANCELLING, push_relabel
from ..._solver.flows.residual_network import ResidualNetwork, residual_network
from ..._solver.flows.strips import Strips
from ..._solver.thresholds import Thresholds

_PATIENCE_RATIO = 9  # Augmenting paths get this much less time if all nodes are terminals.


class MinimumCut:
    """The caller fills in the capacities, the flow and the excesses of `net`.

    A cut leaves `net.side` positive on the source side. Push-relabel takes over if augmenting paths
    take too long.
    """

    def __init__(self, graph: Arcs, thresholds: Thresholds) -> None:
        self.net = residual_network(graph, np.empty(len(graph.head)), np.empty(len(graph.head)))
        self.strips = Strips(self.net, thresholds)
        self.work_per_node = thresholds.path_work_per_node

    def cut_all(self) -> None:
        net, strips = self.net, self.strips
        terminals = np.count_nonzero(net.excess != 0) / len(net.excess)
        if not strips.augment(self.work_per_node / (1 + _PATIENCE_RATIO * terminals)):
            self._push_and_relabel(strips.nodes)

    def _push_and_relabel(self, nodes: np.ndarray) -> None:
        rounds = ROUNDS_BEFORE_CANCELLING - 1  # This flow has already taken long.
        queue, reached = self.strips.scratch[:, : len(nodes)]
        while rounds := _push_and_relabel(self.net, nodes, queue, reached, rounds):
            pass


@kernel
def _push_and_relabel(
    net: ResidualNetwork, nodes: np.ndarray, queue: np.ndarray, reached: np.ndarray, rounds: int
) -> int:
    return push_relabel(net, nodes, 1.0, queue, reached, rounds)
