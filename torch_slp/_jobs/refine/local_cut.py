"""A minimum cut that builds only the part of its network that the sources need.

With many classes, the cut for one of them has its sources in a small part of the graph. The flow is
first sought in a region around them whose sinks could take it all. The region grows wherever the
source side reaches its rim, so the last cut is a minimum cut of the whole network.
"""

from collections.abc import Callable

import numpy as np

from ..._graph.adjacency import Arcs
from ..._runtime.compile import kernel
from ..._solver.flows.boykov_kolmogorov import boykov_kolmogorov, plant_trees
from ..._solver.flows.residual_network import ResidualNetwork
from ..._solver.thresholds import Thresholds
from .minimum_cut import MinimumCut

_OUTSIDE = 2**32 - 1  # the rank of a node that is not in the region
_SPARE_SINKS = 2  # A region's sinks could take this multiple of its excess.
_MAX_REGION = 0.5  # Beyond this fraction of the nodes, all are taken, which allows threads.
_PATIENCE_IN_REGION = 1 / 3  # Nearly all its nodes are terminals, but the sinks grow no trees.


class LocalCut(MinimumCut):
    """`rank` says in which order the nodes have joined the region."""

    def __init__(self, graph: Arcs, thresholds: Thresholds) -> None:
        super().__init__(graph, thresholds)
        self.nodes, self.rank, self.sources = np.empty((3, len(self.net.excess)), np.uint32)

    def cut_locally(self, open_arcs: Callable[[np.ndarray], None]) -> np.ndarray:
        """Find a maximum flow from the excesses of `net`, and return the region that holds it.

        An excess of NaN says that a node has no arcs. `open_arcs` gets the nodes that join. It must
        close their arcs to nodes of higher rank, and set both directions of the others.
        """
        net, everything = self.net, self.strips.nodes
        nodes, rank = self.nodes, self.rank
        opened, size = 0, _start_region(net, nodes, rank)
        while (size := _grow_region(net, nodes, rank, size, self.sources)) > opened:
            if size > _MAX_REGION * len(nodes):
                rank[nodes[opened:size]], size = _OUTSIDE, len(nodes)
                nodes[opened:] = np.flatnonzero(rank == _OUTSIDE)
            else:
                nodes[opened:size].sort()  # Their arcs are then read in the order of memory.
            rank[nodes[opened:size]] = everything[opened:size]
            open_arcs(nodes[opened:size])
            if size == len(nodes):
                net.excess[np.isnan(net.excess)] = 0
                self.cut_all()
                return everything
            self._cut_region(nodes[:size])
            opened = size
        return nodes[:size]

    def _cut_region(self, nodes: np.ndarray) -> None:
        """The arcs that leave the region must have neither capacity nor flow."""
        _push_to_neighbours(self.net, nodes)
        queue, orphans = self.strips.scratch[:, : len(nodes)]
        limit = int(_PATIENCE_IN_REGION * self.work_per_node * len(nodes))
        if _search_from_sources(self.net, nodes, self.sources, queue, orphans, limit):
            self._push_and_relabel(nodes)


@kernel
def _start_region(net: ResidualNetwork, nodes: np.ndarray, rank: np.ndarray) -> int:
    """List the sources, which are the first source side, and return their number."""
    size = 0
    for i in range(len(rank)):
        rank[i] = _OUTSIDE
        if net.excess[i] > 0:
            nodes[size], rank[i] = i, size
            net.side[i] = 1
            size += 1
    return size


@kernel
def _grow_region(
    net: ResidualNetwork, nodes: np.ndarray, rank: np.ndarray, size: int, queue: np.ndarray
) -> int:
    """Add all neighbours of the source side, and return the new size.

    The search goes on until it has found as many nodes as that side has, and enough sinks.
    """
    wanted, seeds = 0.0, 0
    for i in nodes[:size]:
        if net.side[i] > 0:
            wanted += _SPARE_SINKS * net.excess[i]
            queue[seeds] = i
            seeds += 1
    turn = found = 0
    while turn < seeds + found and (turn < seeds or wanted > 0 or found < seeds):
        i, turn = queue[turn], turn + 1
        for a in range(net.first[i], net.first[i + 1]):
            j = net.head[a]
            if rank[j] == _OUTSIDE and net.excess[j] <= 0:
                nodes[size + found] = queue[seeds + found] = j
                rank[j] = size + found
                found += 1
                wanted += net.excess[j]
    return size + found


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
