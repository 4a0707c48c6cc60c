"""From any form of a graph to a `Prepared` one: on the host, on a device, or while compiling."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.arguments import Array, as_numpy, as_tensor, whole_number
from .._runtime.devices import is_accelerator
from .._runtime.private import outside_transforms, transformed, uncompiled
from .._runtime.tracing import from_network
from .edges import Edges, Merge, sort_edges
from .inputs import MAX_NODES, Listing, is_index, read_listing, read_weight, valid_weights
from .on_device import DeviceSort, sort_on_device
from .trusted import Prepared, masked


class SortCache:
    """The sort of the last edge list. It compares contents, so it cannot go stale."""

    def __init__(self) -> None:
        self._last: tuple[np.ndarray, tuple[Edges, Merge]] | None = None
        self.on_device: tuple[weakref.ref[Tensor], DeviceSort] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SortCache, ()

    def find(self, ends: Any, num_nodes: int | None) -> tuple[Edges, Merge] | None:
        """The last sort, if `ends` is an array with the list that it was made from."""
        if self._last is None or not (isinstance(ends, np.ndarray) or is_index(ends)):
            return None
        listed, (edges, merge) = self._last
        same = edges.num_nodes == num_nodes and np.array_equal(listed, as_numpy(ends, "edge_index"))
        return (edges, merge) if same else None

    def sort(self, listing: Listing) -> tuple[Edges, Merge]:
        found = self.find(listing.ends, listing.num_nodes)
        if found is None:
            found = _sort(listing)
            self._last = listing.ends.copy(), found
        return found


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
    check: bool = True,
) -> Prepared:
    """Check, sort and merge any form of a graph but `Graph`. `check` is for the weights' values."""
    if found := _prepare_on_device(edge_index, edge_weight, num_nodes, cache, edge_mask, check):
        return found
    last = None if cache is None else cache.find(edge_index, num_nodes)
    listing = read_listing(edge_index, edge_weight, num_nodes, check=check, in_range=bool(last))
    edges, merge = last or (_sort(listing) if cache is None else cache.sort(listing))
    listed = masked(listing.weight, edge_mask, listing.ends.shape[1])
    weight: Tensor | None
    if isinstance(listed, Tensor) and (listed.requires_grad or transformed()):
        weight = merge.in_torch(listed)
    else:
        merged = merge.on_host(None if listed is None else as_numpy(listed, "edge_weight"))
        if check and merge.has_repeats and not from_network(listed):
            _refuse_overflow(merged)
        weight = None if merged is None else torch.from_numpy(merged)
    return Prepared(edges, edges.pairs, weight).to(listing.device)


def _refuse_overflow(merged: np.ndarray | None) -> None:
    if merged is not None and merged.max(initial=0) == np.inf:
        raise ValueError(f"expected repeated edges to add up to a finite {merged.dtype}")


def _prepare_on_device(
    ends: Any,
    edge_weight: Array,
    size: int | None,
    cache: SortCache | None,
    edge_mask: Tensor | None,
    check: bool,
) -> Prepared | None:
    """None for a graph on the host, and for bad input, for which the host has the words."""
    if not is_index(ends) or not is_accelerator(ends.device):
        return None
    if not ends.numel() or transformed():
        return None
    given, ends = ends, ends.as_tensor() if hasattr(ends, "as_tensor") else ends
    size = int(ends.max()) + 1 if size is None else whole_number(size, "num_nodes", 0)
    if not 0 < size <= MAX_NODES:
        return None
    weight, sound = None, torch.ones((), dtype=torch.bool, device=ends.device)
    if edge_weight is not None:
        weight = as_tensor(read_weight(edge_weight, ends, check=False), "edge_weight", ends.device)
        sound = valid_weights(weight).all() if check else sound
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
    weight = found.merge(masked(weight, edge_mask, ends.size(1)))
    return Prepared(found.edges, found.edges.on_device, weight)


def side_by_side(graphs: Sequence[Prepared]) -> Prepared:
    """The graph of a batch. Its edges are in order already."""
    firsts = np.cumsum([0, *(graph.num_nodes for graph in graphs)]).tolist()
    ends = [graph.edges.pairs.long() + at for graph, at in zip(graphs, firsts, strict=False)]
    joined = prepare(torch.cat(ends, dim=1), num_nodes=firsts[-1]).to(graphs[0].pairs.device)
    if all(graph.weight is None for graph in graphs):
        return joined
    return joined.with_weight(torch.cat([graph.every_weight() for graph in graphs]))
