"""Sorting an edge list on an accelerator, with a single synchronisation."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .edges import Edges, merge_weights


class PairsCache:
    """Cached results for a tensor of canonical pairs, since operators receive only the tensor."""

    def __init__(self) -> None:
        self.max_neighbours: int | None = None  # an upper bound for every node
        self.layouts: dict[int, Any] = {}
        self.components: dict[int, Tensor] = {}  # by the number of nodes


_CACHES = WeakIdKeyDictionary()


def cache_of(pairs: Tensor) -> PairsCache:
    return _CACHES.setdefault(pairs, PairsCache())


def max_neighbours(pairs: Tensor, num_nodes: int) -> int:
    cache = cache_of(pairs)
    if cache.max_neighbours is None:
        cache.max_neighbours = int(_count_max_neighbours(pairs.reshape(-1).long(), num_nodes))
    return cache.max_neighbours


def _count_max_neighbours(nodes: Tensor, num_nodes: int) -> Tensor:
    return nodes.new_zeros(num_nodes + 1).scatter_add(0, nodes, torch.ones_like(nodes)).max()


class DeviceEdges(Edges):
    """Edges that are copied to the host only when they are needed there, as by `solve`."""

    def __init__(self, pairs: Tensor, num_nodes: int, max_neighbours: int) -> None:
        self.on_device = pairs
        self.num_nodes = num_nodes
        self.roles = None
        self._derived = {}
        self.max_neighbours = cache_of(pairs).max_neighbours = max_neighbours

    @functools.cached_property
    def pairs(self) -> Tensor:  # type: ignore[override]
        pairs = self.on_device.cpu()
        self._instances[pairs.data_ptr()] = self
        return pairs

    @property
    def count(self) -> int:
        return self.on_device.size(1)


class DeviceSort(NamedTuple):
    listed: Tensor  # a copy of the list that was sorted
    edges: DeviceEdges
    edge: Tensor  # [M]: the canonical index of each listed edge, or E for a self-loop
    directions: Tensor  # [E]: in how many directions it is listed
    has_repeats: bool

    def merge(self, weight: Tensor | None) -> Tensor | None:
        if weight is None:
            if not self.has_repeats:
                return None
            weight = torch.ones(len(self.edge), device=self.edge.device)
        return merge_weights(weight, self.edge, self.directions)


def sort_on_device(ends: Tensor, num_nodes: int, weights_valid: Tensor) -> DeviceSort | None:
    """Sort the edges. Return None if an index is out of range or `weights_valid` is false."""
    listed = ends.long().clamp(0, num_nodes - 1)
    source, target = listed
    lower_end = source.minimum(target)
    upper_end = source.maximum(target)
    loop = source == target
    # The lowest bit of a key is the direction, and self-loops sort last.
    keys = torch.where(
        loop, 2 * num_nodes**2, 2 * (lower_end * num_nodes + upper_end) + (source > target)
    )
    keys, order = keys.sort()
    before, real = torch.cat([keys.new_full((1,), -2), keys[:-1]]), keys < 2 * num_nodes**2
    starts, turns = keys // 2 != before // 2, keys != before
    number = starts.cumsum(0) - 1
    firsts = torch.where(starts & real, torch.stack([lower_end, upper_end])[:, order], num_nodes)
    degrees = torch.zeros(num_nodes + 1, dtype=torch.long, device=ends.device)
    degrees = degrees.scatter_add(0, firsts.reshape(-1), (starts & real).long().repeat(2))
    cache = (
        weights_valid & (listed == ends).all(),
        (starts & real).sum(),
        (real & ~turns).any(),
        degrees.max(),
    )
    valid, count, has_repeats, max_neighbours = torch.stack(
        [fact.long() for fact in cache]
    ).tolist()
    if not valid:
        return None
    position = torch.searchsorted(number, torch.arange(count, device=ends.device))
    directions = number.new_zeros(count + 1).scatter_add(0, number, turns.long())[:-1]
    edges = DeviceEdges(firsts[:, position].int().contiguous(), num_nodes, max_neighbours)
    edge = torch.empty_like(number).scatter(0, order, number)
    return DeviceSort(listed, edges, edge, directions, bool(has_repeats))
