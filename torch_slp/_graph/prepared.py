"""The graph as inner code sees it: plain, trusted data. `Graph` is its public face."""

import weakref
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.arguments import Array, as_numpy, as_tensor, describe, whole_number
from .._runtime.devices import is_accelerator, moved
from .._runtime.private import outside_transforms, transformed, uncompiled
from .._runtime.tracing import readable
from .edges import Edges, Merge, sort_edges
from .inputs import MAX_NODES, Listing, read_listing, read_weight
from .on_device import DeviceSort, facts_of, sort_on_device, valid_weights


class Prepared(NamedTuple):
    """Canonical edges and their weights, of which some may be 0."""

    edges: Edges
    pairs: Tensor  # `edges.pairs` on the graph's device
    weight: Tensor | None  # None stands for all ones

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
        given = _masked(given, edge_mask, self.pairs.size(1))
        weight = None if given is None else as_tensor(given, "edge_weight", self.pairs.device)
        return Prepared(self.edges, self.pairs, weight)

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


class SortCache:
    """The sort of the last edge list. It compares contents, so it cannot go stale."""

    def __init__(self) -> None:
        self._last: tuple[np.ndarray, Edges, Merge] | None = None
        self.on_device: tuple[weakref.ref[Tensor], DeviceSort] | None = None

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
    with outside_transforms(), torch.inference_mode(False):
        return Edges(torch.from_numpy(pairs), listing.num_nodes), merge


@uncompiled
def prepare(
    edge_index: Any,
    edge_weight: Array = None,
    num_nodes: int | None = None,
    cache: SortCache | None = None,
    edge_mask: Tensor | None = None,
) -> Prepared:
    """Check, sort and merge any form of a graph but `Graph`."""
    if found := _prepare_on_device(edge_index, edge_weight, num_nodes, cache, edge_mask):
        return found
    listing = read_listing(edge_index, edge_weight, num_nodes)
    edges, merge = _sort(listing) if cache is None else cache.sort(listing)
    listed = _masked(listing.weight, edge_mask, listing.ends.shape[1])
    weight: Tensor | None
    if isinstance(listed, Tensor) and (listed.requires_grad or transformed()):
        weight = merge.in_torch(listed)
    else:
        merged = merge.on_host(None if listed is None else as_numpy(listed, "edge_weight"))
        weight = None if merged is None else torch.from_numpy(merged)
    return Prepared(edges, edges.pairs, weight).to(listing.device)


def _prepare_on_device(
    ends: Any,
    edge_weight: Array,
    size: int | None,
    cache: SortCache | None,
    edge_mask: Tensor | None,
) -> Prepared | None:
    """None for a graph on the host, and for bad input, for which the host has the words."""
    if not (
        isinstance(ends, Tensor) and is_accelerator(ends.device) and ends.layout == torch.strided
    ):
        return None
    if ends.dtype not in (torch.int32, torch.int64) or ends.dim() != 2 or len(ends) != 2:
        return None
    if not ends.numel() or transformed():
        return None
    given, ends = ends, ends.as_tensor() if hasattr(ends, "as_tensor") else ends
    size = int(ends.max()) + 1 if size is None else whole_number(size, "num_nodes", 0)
    if not 0 < size <= MAX_NODES:
        return None
    weight, sound = None, torch.ones((), dtype=torch.bool, device=ends.device)
    if edge_weight is not None:
        weight = as_tensor(read_weight(edge_weight, ends, False), "edge_weight", ends.device)
        sound = valid_weights(weight)
    # Comparing costs a wait, so only the same tensor is compared, and a new one sorted at once.
    last, found = (cache and cache.on_device) or (lambda: None, None)
    if not (
        found is not None
        and last() is given
        and (found.edges.num_nodes, found.listed.shape) == (size, ends.shape)
        and (sound & (found.listed == ends).all())
    ):
        with torch.inference_mode(False):
            found = sort_on_device(ends, size, sound)
    if found is None:
        return None
    if cache is not None:
        cache.on_device = weakref.ref(given), found
    weight = found.merge(_masked(weight, edge_mask, ends.size(1)))
    return Prepared(found.edges, found.edges.on_device, weight)


def _masked(weight: Array, edge_mask: Tensor | None, count: int) -> Array:
    if edge_mask is None:
        return weight
    if list(edge_mask.shape) != [count]:
        raise ValueError(f"expected an edge mask of shape [{count}], got {describe(edge_mask)}")
    if weight is None:
        return edge_mask
    return edge_mask * as_tensor(weight, "edge_weight", edge_mask.device)
