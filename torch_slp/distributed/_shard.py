"""One rank's part of a graph: its nodes, every edge that touches them, and their ghost nodes.

Local indices follow the global order: lower ghosts, owned nodes, and then upper ghosts. Edges thus
keep their orientation and neighbours keep their order, so sums match those of a single process.
"""

from collections.abc import Callable

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._graph.edge_list import EdgeList
from .._graph.edges import BOUNDARY, GHOST, INTERIOR, Edges
from .._graph.preparing import PreparedGraph, prepare
from .._inputs.arguments import as_numpy
from ._group import Group


class Shard(Group):
    """The communicator of one rank. It can exchange values once `distribute` has been called."""

    def distribute(self, edge_list: EdgeList, bounds: np.ndarray) -> PreparedGraph:
        """Return this rank's graph in local indices.

        Rank r owns `bounds[r]` to `bounds[r + 1]` − 1.
        """
        self.bounds = bounds
        self.first, self.last = int(bounds[self.rank]), int(bounds[self.rank + 1])
        ends, weight = self._route(edge_list)
        foreign = (ends < self.first) | (ends >= self.last)
        candidates, position = np.unique(ends[foreign], return_inverse=True)
        with self.raising_on_all_ranks():
            local = np.empty(ends.shape, np.int32)
            np.subtract(
                ends, self.first - self._count_lower_ghosts(candidates), local, casting="unsafe"
            )
            local[foreign] = self._ghost_numbers(candidates)[position]
            del ends, foreign
            size = self.last - self.first + len(candidates)
            graph = prepare(local, weight, size).without_zeros()
        self.foreign_nodes, lower_end = candidates, self._count_lower_ghosts(candidates)
        self.owned = slice(lower_end, lower_end + self.last - self.first)
        pairs = graph.edges.pairs
        roles = self._find_neighbours(pairs.numpy(), graph.num_nodes)
        return PreparedGraph(Edges(pairs, graph.num_nodes, roles), pairs, graph.weight)

    def _count_lower_ghosts(self, ghosts: np.ndarray) -> int:
        return int(np.searchsorted(ghosts, self.first))

    def _ghost_numbers(self, ghosts: np.ndarray) -> np.ndarray:
        return np.arange(len(ghosts)) + (ghosts >= self.first) * (self.last - self.first)

    def _owner(self, nodes: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.bounds, nodes, side="right") - 1

    def _route(self, edge_list: EdgeList) -> tuple[np.ndarray, np.ndarray | None]:
        """Send each listed edge to the owners of its ends. Edges within this rank are not sent."""
        ends = edge_list.ends
        weight = None if edge_list.weight is None else as_numpy(edge_list.weight, "edge_weight")
        itemsize = int(self.max(0 if weight is None else weight.itemsize))
        if itemsize:
            weight = np.ones(ends.shape[1], np.float32) if weight is None else weight
            weight = weight.astype(f"f{itemsize}", copy=False)
        stays = ((ends >= self.first) & (ends < self.last)).all(axis=0)
        leaving = np.flatnonzero(~stays)
        owners = self._owner(ends[:, leaving])
        twice = owners[0] != owners[1]
        which = np.concatenate([leaving, leaving[twice]])
        destination = np.concatenate([owners[0], owners[1, twice]])
        # Both owners receive an edge's repeats in the same order, so they compute the same weight.
        which = which[np.lexsort((which, destination))]
        sizes, ones = np.bincount(destination, minlength=self.size), np.ones(self.size, np.int64)
        arriving = self.all_to_all(sizes, ones, ones)

        kept = np.count_nonzero(stays)
        routed = np.empty((2, kept + arriving.sum()), np.int32 if self.bounds[-1] < 2**31 else int)
        for row, end in zip(routed, ends, strict=True):
            row[:kept] = end[stays]
            row[kept:] = self.all_to_all(end[which].astype(routed.dtype), sizes, arriving)
        if weight is not None:
            weight = np.concatenate(
                [weight[stays], self.all_to_all(weight[which], sizes, arriving)]
            )
        return routed, weight

    def _find_neighbours(self, pairs: np.ndarray, num_nodes: int) -> np.ndarray:
        """Plan the halo exchange with each rank, and return the role of each node.

        Both ranks know every edge between them, so they agree without communicating.
        """
        below, above = pairs[0] < self.owned.start, pairs[1] >= self.owned.stop
        own, ghost = np.hstack([pairs[::-1, below], pairs[:, above]]).astype(np.int64)
        self.ghosts = np.unique(ghost)
        rank, self.sent = np.unique(np.stack([self._owner(self.to_global(ghost)), own]), axis=1)
        sources = self._owner(self.to_global(self.ghosts))
        self.neighbours = [
            (
                int(r),
                slice(*np.searchsorted(rank, [r, r + 1])),
                slice(*np.searchsorted(sources, [r, r + 1])),
            )
            for r in np.unique(rank)
        ]
        roles = np.full(num_nodes, GHOST, np.int8)
        roles[self.owned] = INTERIOR
        roles[self.sent] = BOUNDARY
        return roles

    def to_global(self, nodes: np.ndarray) -> np.ndarray:
        """Convert local node indices to global ones."""
        result = np.add(nodes, self.first - self.owned.start, dtype=np.int64)
        for side, skipped in (
            (nodes < self.owned.start, 0),
            (nodes >= self.owned.stop, self.last - self.first),
        ):
            result[side] = self.foreign_nodes[nodes[side] - skipped]
        return result

    def in_global_numbers(self, graph: PreparedGraph) -> PreparedGraph:
        edges = graph.edges.derived(self._global_edges)
        return PreparedGraph(edges, edges.pairs, graph.weight)

    def _global_edges(self, edges: Edges) -> Edges:
        return Edges(torch.from_numpy(self.to_global(edges.pairs.numpy())), int(self.bounds[-1]))

    def exchange(self, sent: Tensor) -> Callable[[], Tensor]:
        device = sent.device
        sent = sent.to(device if sent.is_cuda and self.on_cuda else self.host).contiguous()
        received = sent.new_empty((len(self.ghosts), *sent.shape[1:]))
        operations = []
        for rank, outgoing, incoming in self.neighbours:
            peer = rank if self.group is None else dist.get_global_rank(self.group, rank)
            operations.append(dist.P2POp(dist.irecv, received[incoming], peer, self.group))
            operations.append(dist.P2POp(dist.isend, sent[outgoing], peer, self.group))
        requests = dist.batch_isend_irecv(operations) if operations else []

        def arrival() -> Tensor:
            for request in requests:
                request.wait()
            return received.to(device)

        return arrival

    def max_over_components(self, table: np.ndarray, component: np.ndarray) -> np.ndarray:
        """Propagate the maxima across one more rank boundary in each round, until none changes."""
        outgoing, incoming = component[self.sent], component[self.ghosts]
        while True:
            arrived = self.exchange(torch.from_numpy(table[outgoing]))().numpy()
            if not self.max((arrived > table[incoming]).any()):
                return table
            np.maximum.at(table, incoming, arrived)
