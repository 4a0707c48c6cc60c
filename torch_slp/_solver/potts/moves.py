"""Lowering the energy by least cuts: any set of nodes may take one class (Boykov et al. 2001).

A node's excess is what it would gain by that, and the nodes left with the senders move. The
messages are nearly a maximum flow already, so they start it.
"""

import numpy as np

from ..._graph.arcs import Arcs
from ..._runtime.compile import kernel
from ..methods.flows.augmenting import PATIENCE, augment
from ..methods.flows.network import Network, network
from ..methods.flows.preflow import push_relabel
from .passing import Field


class Mover:
    def __init__(self, field: Field, graph: Arcs) -> None:
        self.field, size = field, len(field.cost)
        self.net = network(graph, np.empty(len(graph.head)), np.zeros(len(graph.head)))
        self.nodes, self.scratch = np.arange(size, dtype=np.uint32), np.empty((2, size), np.uint32)

    def expand(self, labels: np.ndarray, target: int) -> np.ndarray:
        """The best labelling in which each node has its label or `target`."""
        _pose(self.field, labels, target, self.net)
        return np.where(self._cut(), target, labels)

    def part_two_classes(self) -> np.ndarray:
        """The optimum. The flow becomes the messages that prove it."""
        field, net = self.field, self.net
        net.capacity[:] = field.price
        np.subtract(field.cost[:, 0], field.cost[:, 1], out=net.excess)
        labels = self._cut().astype(np.int64)
        down = field.head < np.repeat(self.nodes, np.diff(field.first))
        field.messages[field.slot[down]] = np.maximum(np.outer(net.flow[down], [1, -1]), 0)
        return labels

    def _cut(self) -> np.ndarray:
        paths = True
        while not _flow(self.net, self.nodes, paths, *self.scratch):
            paths = False
        return self.net.side > 0


@kernel
def _flow(net: Network, nodes: np.ndarray, paths: bool, one: np.ndarray, two: np.ndarray) -> bool:
    if paths:
        return not augment(net, nodes, one, two, PATIENCE * len(nodes))
    return push_relabel(net, nodes, 1.0, one, two)


@kernel
def _pose(field: Field, labels: np.ndarray, target: int, net: Network) -> None:
    for i in range(len(labels)):
        own = labels[i]
        gain = field.cost[i, own] - field.cost[i, target]
        for a in range(field.first[i], field.first[i + 1]):
            j, price = field.head[a], field.price[a]
            other = labels[j]
            capacity = flow = 0.0
            if other == target:
                gain += price
            elif own != target:
                # Across a border, one end's move saves nothing, and that of both saves the price.
                capacity = price if own == other else price / 2
                message = field.messages[field.slot[a]]
                flow = message[target] - (message[own] + message[other]) / 2
                flow = min(max(flow if j > i else -flow, -capacity), capacity)
                gain += price - capacity - flow
            net.capacity[a], net.flow[a] = capacity, flow
        net.excess[i] = 0.0 if own == target else gain
