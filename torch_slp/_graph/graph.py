"""The prepared graph."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import Array, as_numpy, as_tensor, describe, whole_number
from . import builders
from .edges import Edges, Merge, sort_edges
from .inputs import Listing, read_listing, read_networkx, read_weight


class Graph:
    """An undirected, weighted graph, checked and prepared once.

    Pass it wherever ``edge_index`` is expected. An edge counts once, whether it is listed in one
    direction or in both. Repeats in one direction add up, and where both directions are listed
    the weight is their mean. Self-loops are ignored, and weight 0 is no edge.

    Args:
        edge_index: Integers of shape ``[2, E]``, a SciPy or torch sparse adjacency matrix, a
            NetworkX graph or a ``Graph``.
        edge_weight: One finite weight >= 0 for each column of ``edge_index``; 1 by default.
            Beside a ``Graph``, the weights follow its :attr:`edge_index` and replace its own.
        num_nodes: By default, the greatest index plus one.
    """

    _edges: Edges
    _pairs: Tensor  # `_edges.pairs` on the graph's device
    _weight: Tensor | None  # None stands for all ones

    def __init__(
        self, edge_index: Any, edge_weight: Array = None, num_nodes: int | None = None
    ) -> None:
        graph = as_graph(edge_index, edge_weight, num_nodes)
        edges, pairs, weight = graph._edges, graph._pairs, graph._weight
        if weight is not None and not weight.is_meta:
            if isinstance(edge_index, Graph) and edge_weight is not None:
                weight = weight.clone()  # Later changes to the caller's tensor must not reach us.
            values = as_numpy(weight, "edge_weight")
            if not values.all():
                kept = np.flatnonzero(values)
                edges = Edges(torch.from_numpy(edges.pairs.numpy().take(kept, 1)), edges.num_nodes)
                pairs = edges.pairs.to(pairs.device)
                weight = (
                    weight[torch.from_numpy(kept)]
                    if weight.requires_grad
                    else torch.from_numpy(values[kept]).to(pairs.device)
                )
        self._edges, self._pairs, self._weight = edges, pairs, weight

    @classmethod
    def _of(cls, edges: Edges, pairs: Tensor, weight: Tensor | None) -> "Graph":
        """A graph from trusted parts. Weights of 0 may be among them."""
        graph = object.__new__(cls)
        graph._edges, graph._pairs, graph._weight = edges, pairs, weight
        return graph

    @classmethod
    def from_networkx(cls, g: Any, weight: str | None = "weight") -> "Graph":
        """The graph of a NetworkX graph.

        Nodes named 0 to N − 1 keep their numbers. Other nodes are numbered in the order of
        ``g.nodes``. ``weight`` names the edge attribute to read; edges without it weigh 1.
        """
        return cls(*read_networkx(g, weight))

    @classmethod
    def knn(cls, points: Array, k: int) -> "Graph":
        r"""Join each row of ``points`` to its ``k`` nearest, by exact Euclidean distance.

        A neighbour at distance :math:`r` gets :math:`\exp(-4 r^2 / r_k^2)`, where :math:`r_k` is
        the distance to the last neighbour, so the scale of the points does not matter. An edge
        weighs the mean of what its ends give each other. Copies of a point are joined to it and
        to its neighbours, and do not use up the ``k`` places.
        """
        graph = cls(builders.knn(as_numpy(points, "points"), whole_number(k, "k", 1)))
        return graph.to(points.device) if isinstance(points, Tensor) else graph

    @classmethod
    def grid(cls, *shape: int) -> "Graph":
        """A grid of any dimension with unit weights, numbered as ``array.reshape(-1)`` is."""
        if not shape:
            raise ValueError("expected the size of at least one dimension, got none")
        shape = tuple(whole_number(size, "each size", 1) for size in shape)
        return cls(builders.grid(shape), num_nodes=math.prod(shape))

    @classmethod
    def chain(cls, n: int) -> "Graph":
        """The path 0 – 1 – … – (n − 1) with unit weights."""
        return cls.grid(n)

    def to(self, device: torch.device | str | int) -> "Graph":
        """The same graph on ``device``."""
        device = torch.device(device)
        pairs = (self._edges.pairs if device.type == "cpu" else self._pairs).to(device)
        weight = None if self._weight is None else self._weight.to(device)
        return Graph._of(self._edges, pairs, weight)

    @property
    def num_nodes(self) -> int:
        """The number of nodes, N."""
        return self._edges.num_nodes

    @property
    def edge_index(self) -> Tensor:
        """Each edge once with i < j, sorted, as int64 of shape ``[2, E]``."""
        return self._pairs.to(torch.int64, copy=True)

    @property
    def edge_weight(self) -> Tensor:
        """The weight of each column of :attr:`edge_index`."""
        if self._weight is None:
            return torch.ones(self._pairs.size(1), device=self._pairs.device)
        return self._weight.clone()

    @property
    def degree(self) -> Tensor:
        """The sum of the weights at each node."""
        return degree(self._pairs, self.edge_weight, self.num_nodes)

    def incidence(self) -> Tensor:
        """The matrix D, with ``(D @ x)[e] = w[e] * (x[i] - x[j])``, as a sparse COO tensor."""
        weight = self.edge_weight
        edge = torch.arange(len(weight), device=weight.device).repeat_interleave(2)
        return torch.sparse_coo_tensor(
            torch.stack([edge, self.edge_index.T.reshape(-1)]),
            torch.stack([weight, -weight], dim=1).reshape(-1),
            (len(weight), self.num_nodes),
            is_coalesced=True,
            check_invariants=False,
        )

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, num_edges={self._pairs.size(1)})"


def degree(pairs: Tensor, weight: Tensor, num_nodes: int) -> Tensor:
    """Weighted degrees, differentiable in the weights."""
    return weight.new_zeros(num_nodes).index_add(0, pairs[0], weight).index_add(0, pairs[1], weight)


class SortCache:
    """The sort of the last edge list. It compares contents, so it cannot go stale."""

    def __init__(self) -> None:
        self._last: tuple[np.ndarray, Edges, Merge] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SortCache, ()

    def sort(self, listing: Listing) -> tuple[Edges, Merge]:
        last = self._last
        if (
            last is None
            or last[1].num_nodes != listing.num_nodes
            or not np.array_equal(last[0], listing.ends)
        ):
            last = self._last = (listing.ends.copy(), *_sort(listing))
        return last[1:]


def _sort(listing: Listing) -> tuple[Edges, Merge]:
    pairs, merge = sort_edges(listing)
    with torch._C._DisableFuncTorch(), torch.inference_mode(False):
        return Edges(torch.from_numpy(pairs), listing.num_nodes), merge


def as_graph(
    edge_index: Any,
    edge_weight: Array,
    num_nodes: int | None,
    cache: SortCache | None = None,
    edge_mask: Tensor | None = None,
) -> Graph:
    """Any accepted form as a `Graph` that keeps edges of weight 0, and so their gradients.

    `edge_mask` multiplies the weights as they are listed.
    """
    if isinstance(edge_index, Graph):
        graph = edge_index
        if num_nodes is not None and num_nodes != graph.num_nodes:
            raise ValueError(
                f"expected a graph of {num_nodes} nodes, got one of {graph.num_nodes}. If the "
                "last nodes have no edges, build the Graph with num_nodes=..."
            )
        given = graph._weight if edge_weight is None else read_weight(edge_weight, graph._pairs)
        given = _masked(given, edge_mask, graph._pairs.size(1))
        weight = None if given is None else as_tensor(given, "edge_weight", graph._pairs.device)
        return Graph._of(graph._edges, graph._pairs, weight)
    return _prepare(edge_index, edge_weight, num_nodes, cache, edge_mask)


@torch.compiler.disable
def _prepare(
    edge_index: Any,
    edge_weight: Array,
    num_nodes: int | None,
    cache: SortCache | None,
    edge_mask: Tensor | None,
) -> Graph:
    listing = read_listing(edge_index, edge_weight, num_nodes)
    edges, merge = _sort(listing) if cache is None else cache.sort(listing)
    listed = _masked(listing.weight, edge_mask, listing.ends.shape[1])
    weight: Tensor | None
    if isinstance(listed, Tensor) and (listed.requires_grad or transformed()):
        weight = merge.in_torch(listed)
    else:
        merged = merge.on_host(None if listed is None else as_numpy(listed, "edge_weight"))
        weight = None if merged is None else torch.from_numpy(merged)
    return Graph._of(edges, edges.pairs, weight).to(listing.device)


def _masked(weight: Array, edge_mask: Tensor | None, count: int) -> Array:
    if edge_mask is None:
        return weight
    if list(edge_mask.shape) != [count]:
        raise ValueError(f"expected an edge mask of shape [{count}], got {describe(edge_mask)}")
    if weight is None:
        return edge_mask
    return edge_mask * as_tensor(weight, "edge_weight", edge_mask.device)


def transformed() -> bool:
    """Whether a torch.func transform or forward-mode differentiation is running."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )
