"""Canonical edges of a list on an accelerator, found there with one wait for a few numbers."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .edges import Edges, merge_weights


class Facts:
    """What is known about a tensor of canonical pairs. Operators get nothing but the tensor."""

    def __init__(self) -> None:
        self.most: int | None = None  # no node has more neighbours
        self.layouts: dict[int, Any] = {}


_FACTS = WeakIdKeyDictionary()


def facts_of(pairs: Tensor) -> Facts:
    return _FACTS.setdefault(pairs, Facts())


def most_neighbours(pairs: Tensor, num_nodes: int) -> int:
    facts = facts_of(pairs)
    if facts.most is None:
        facts.most = int(_most(pairs.reshape(-1).long(), num_nodes))
    return facts.most


def _most(nodes: Tensor, num_nodes: int) -> Tensor:
    return nodes.new_zeros(num_nodes + 1).scatter_add(0, nodes, torch.ones_like(nodes)).max()


class DeviceEdges(Edges):
    """Edges that come to the host only if something there asks for them, as `solve` does."""

    def __init__(self, pairs: Tensor, num_nodes: int, most: int) -> None:
        self.on_device = pairs
        self.num_nodes = num_nodes
        self.roles = None
        self._layouts, self._derived = {}, {}
        self.most_neighbours = facts_of(pairs).most = most

    @functools.cached_property
    def pairs(self) -> Tensor:  # type: ignore[override]
        pairs = self.on_device.cpu()
        self._alive[pairs.data_ptr()] = self
        return pairs

    @property
    def count(self) -> int:
        return self.on_device.size(1)


class DeviceSort(NamedTuple):
    listed: Tensor  # a copy of the list that was sorted
    edges: DeviceEdges
    edge: Tensor  # [M]: the canonical edge of each listed one, or E for a self-loop
    directions: Tensor  # [E]: 1 or 2
    has_repeats: bool

    def merge(self, weight: Tensor | None) -> Tensor | None:
        if weight is None:
            if not self.has_repeats:
                return None
            weight = torch.ones(len(self.edge), device=self.edge.device)
        return merge_weights(weight, self.edge, self.directions)


def sort_on_device(ends: Tensor, num_nodes: int, sound: Tensor) -> DeviceSort | None:
    """None if an index is out of range, or the flag `sound` is false."""
    listed = ends.long().clamp(0, num_nodes - 1)
    source, target = listed
    lesser = source.minimum(target)
    greater = source.maximum(target)
    loop = source == target
    # The lowest bit is the direction, and loops go last.
    keys = torch.where(
        loop, 2 * num_nodes**2, 2 * (lesser * num_nodes + greater) + (source > target)
    )
    keys, order = keys.sort()
    before, real = torch.cat([keys.new_full((1,), -2), keys[:-1]]), keys < 2 * num_nodes**2
    starts, turns = keys // 2 != before // 2, keys != before
    number = starts.cumsum(0) - 1
    firsts = torch.where(starts & real, torch.stack([lesser, greater])[:, order], num_nodes)
    degrees = torch.zeros(num_nodes + 1, dtype=torch.long, device=ends.device)
    degrees = degrees.scatter_add(0, firsts.reshape(-1), (starts & real).long().repeat(2))
    facts = (
        sound & (listed == ends).all(),
        (starts & real).sum(),
        (real & ~turns).any(),
        degrees.max(),
    )
    valid, count, has_repeats, most = torch.stack([fact.long() for fact in facts]).tolist()
    if not valid:
        return None
    place = torch.searchsorted(number, torch.arange(count, device=ends.device))
    directions = number.new_zeros(count + 1).scatter_add(0, number, turns.long())[:-1]
    edges = DeviceEdges(firsts[:, place].int().contiguous(), num_nodes, most)
    edge = torch.empty_like(number).scatter(0, order, number)
    return DeviceSort(listed, edges, edge, directions, bool(has_repeats))
