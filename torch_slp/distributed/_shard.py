"""One rank's part of a graph: its nodes, every edge that touches them, and the ghosts beyond.

Local numbers follow the global order (lesser ghosts, owned nodes, greater ghosts). Edges therefore
keep their orientation and neighbours their order, and sums come out as in a single process.
"""

from collections.abc import Callable

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._graph.edges import Edges
from .._graph.halfedges import BOUNDARY, GHOST, INTERIOR
from .._graph.inputs import Listing
from .._graph.preparing import prepare
from .._graph.trusted import Prepared
from .._inputs.arguments import as_numpy
from ._group import Group


class Shard(Group):
    """`distribute` completes it."""

    def distribute(self, listing: Listing, bounds: np.ndarray) -> Prepared:
        """This rank's graph in local numbers. Rank r owns nodes `bounds[r]` to `bounds[r + 1]`."""
        self.bounds = bounds
        self.first, self.last = int(bounds[self.rank]), int(bounds[self.rank + 1])
        ends, weight = self._route(listing)
        foreign = (ends < self.first) | (ends >= self.last)
        candidates, place = np.unique(ends[foreign], return_inverse=True)
        with self.agreement():
            local = np.empty(ends.shape, np.int32)
            np.subtract(ends, self.first - self._count_lesser(candidates), local, casting="unsafe")
            local[foreign] = self._ghost_numbers(candidates)[place]
            del ends, foreign
            size = self.last - self.first + len(candidates)
            graph = prepare(local, weight, size).without_zeros()
        self.foreign_nodes, lesser = candidates, self._count_lesser(candidates)
        self.owned = slice(lesser, lesser + self.last - self.first)
        pairs = graph.edges.pairs
        roles = self._find_neighbours(pairs.numpy(), graph.num_nodes)
        return Prepared(Edges(pairs, graph.num_nodes, roles), pairs, graph.weight)

    def _count_lesser(self, ghosts: np.ndarray) -> int:
        return int(np.searchsorted(ghosts, self.first))

    def _ghost_numbers(self, ghosts: np.ndarray) -> np.ndarray:
        return np.arange(len(ghosts)) + (ghosts >= self.first) * (self.last - self.first)

    def _owner(self, nodes: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.bounds, nodes, side="right") - 1

    def _route(self, listing: Listing) -> tuple[np.ndarray, np.ndarray | None]:
        """Send each listed edge to the owners of its ends. Edges within this rank stay put."""
        ends = listing.ends
        weight = None if listing.weight is None else as_numpy(listing.weight, "edge_weight")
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
        # Both owners get an edge's repeats in the same order, and so add up the same weight.
        which = which[np.lexsort((which, destination))]
        sizes, ones = np.bincount(destination, minlength=self.size), np.ones(self.size, np.int64)
        arriving = self.deal(sizes, ones, ones)

        kept = np.count_nonzero(stays)
        routed = np.empty((2, kept + arriving.sum()), np.int32 if self.bounds[-1] < 2**31 else int)
        for row, end in zip(routed, ends, strict=True):
            row[:kept] = end[stays]
            row[kept:] = self.deal(end[which].astype(routed.dtype), sizes, arriving)
        if weight is not None:
            weight = np.concatenate([weight[stays], self.deal(weight[which], sizes, arriving)])
        return routed, weight

    def _find_neighbours(self, pairs: np.ndarray, num_nodes: int) -> np.ndarray:
        """Work out what goes to and comes from each rank, and return the role of each node.

        Both ranks know every edge between them, so they agree without asking each other.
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
        """The global numbers of local nodes."""
        result = np.add(nodes, self.first - self.owned.start, dtype=np.int64)
        for side, skipped in (
            (nodes < self.owned.start, 0),
            (nodes >= self.owned.stop, self.last - self.first),
        ):
            result[side] = self.foreign_nodes[nodes[side] - skipped]
        return result

    def in_global_numbers(self, graph: Prepared) -> Prepared:
        pairs = torch.from_numpy(self.to_global(graph.edges.pairs.numpy()))
        return Prepared(Edges(pairs, int(self.bounds[-1])), pairs, graph.weight)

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

    def spread_maximum(self, table: np.ndarray, component: np.ndarray) -> np.ndarray:
        """Each round carries the maxima across one more border between ranks."""
        outgoing, incoming = component[self.sent], component[self.ghosts]
        while True:
            arrived = self.exchange(torch.from_numpy(table[outgoing]))().numpy()
            if not self.max((arrived > table[incoming]).any()):
                return table
            np.maximum.at(table, incoming, arrived)
