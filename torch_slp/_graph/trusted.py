"""The graph as inner code sees it: plain, trusted data. `Graph` is its public face."""

import numpy as np
import torch
from torch import Tensor

from .._inputs.arguments import Array, as_numpy, as_tensor, describe
from .._runtime.devices import is_accelerator, moved
from .._runtime.tracing import readable
from .edges import Edges
from .inputs import read_weight
from .on_device import facts_of


class Prepared:
    """Canonical edges and their weights, of which some may be 0. It is never changed.

    It is no NamedTuple, because the compiler of torch 2.5 cannot trace the methods of one.
    """

    def __init__(self, edges: Edges, pairs: Tensor, weight: Tensor | None) -> None:
        self.edges = edges
        self.pairs = pairs  # `edges.pairs` on the graph's device
        self.weight = weight  # None stands for all ones

    @property
    def num_nodes(self) -> int:
        return self.edges.num_nodes

    def host_weight(self) -> np.ndarray | None:
        return None if self.weight is None else as_numpy(self.weight, "edge_weight")

    def every_weight(self) -> Tensor:
        """The weights, with the ones written out."""
        if self.weight is None:
            return torch.ones(self.pairs.size(1), device=self.pairs.device)
        return self.weight

    def with_weight(self, weight: Tensor | None) -> "Prepared":
        return Prepared(self.edges, self.pairs, weight)

    def to(self, device: torch.device) -> "Prepared":
        pairs = (self.edges.pairs if device.type == "cpu" else self.pairs).to(device)
        if is_accelerator(device) and readable(pairs):
            facts_of(pairs).most = self.edges.most_neighbours
        return Prepared(
            self.edges, pairs, None if self.weight is None else moved(self.weight, device)
        )

    def reweighted(self, edge_weight: Array, edge_mask: Tensor | None, check: bool) -> "Prepared":
        """The same edges with `edge_weight` if it is given, times `edge_mask` if that is."""
        given = self.weight if edge_weight is None else read_weight(edge_weight, self.pairs, check)
        given = masked(given, edge_mask, self.pairs.size(1))
        weight = None if given is None else as_tensor(given, "edge_weight", self.pairs.device)
        return self.with_weight(weight)

    def without_zeros(self) -> "Prepared":
        """The graph of the edges whose weight is positive."""
        if self.weight is None or self.weight.is_meta:
            return self
        if is_accelerator(self.weight.device) and self.weight.all():
            return self
        values = as_numpy(self.weight, "edge_weight")
        if values.all():
            return self
        kept, device = np.flatnonzero(values), self.pairs.device
        edges = Edges(torch.from_numpy(self.edges.pairs.numpy().take(kept, 1)), self.num_nodes)
        weight = (
            self.weight[torch.from_numpy(kept)]
            if self.weight.requires_grad
            else torch.from_numpy(values[kept]).to(device)
        )
        return Prepared(edges, edges.pairs, weight).to(device)


def degree(pairs: Tensor, weight: Tensor, num_nodes: int) -> Tensor:
    """Weighted degrees, differentiable in the weights."""
    lesser, greater = pairs.long()  # Unlike `index_add`, this exports to ONNX.
    return (
        weight.new_zeros(num_nodes).scatter_add(0, lesser, weight).scatter_add(0, greater, weight)
    )


def masked(weight: Array, edge_mask: Tensor | None, count: int) -> Array:
    if edge_mask is None:
        return weight
    if list(edge_mask.shape) != [count]:
        raise ValueError(f"expected an edge mask of shape [{count}], got {describe(edge_mask)}")
    if weight is None:
        return edge_mask
    return edge_mask * as_tensor(weight, "edge_weight", edge_mask.device)
