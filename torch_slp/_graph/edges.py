"""Canonical edges: each undirected edge once, with i < j, in sorted order.

Repeats in one direction add up, the two directions average, and self-loops are dropped. That is
a linear map from listed weights to canonical ones, so new weights need no new sort.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._runtime.compile import kernel, writable
from .._runtime.memory import require_memory
from .halfedges import HalfEdges
from .inputs import Listing

_T = TypeVar("_T")


class Edges:
    """The structure of a graph on the host, and what has been derived from it so far."""

    # Custom operators receive only tensors, and find their way back here by address.
    _alive: ClassVar["weakref.WeakValueDictionary[int, Edges]"] = weakref.WeakValueDictionary()

    def __init__(self, pairs: Tensor, num_nodes: int, roles: np.ndarray | None = None) -> None:
        self.pairs = pairs
        self.num_nodes = num_nodes
        self.roles = roles  # as `HalfEdges` takes them
        self._layouts: dict[int, HalfEdges] = {}
        self._derived: dict[Any, Any] = {}
        self._alive[pairs.data_ptr()] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return Edges, (self.pairs, self.num_nodes)

    @classmethod
    def holding(cls, pairs: Tensor, num_nodes: int) -> "Edges":
        """The instance that owns `pairs`, or else a new one."""
        known = cls._alive.get(pairs.data_ptr())
        if known is not None and known.num_nodes == num_nodes and known.pairs.is_set_to(pairs):
            return known
        return cls(pairs.contiguous(), num_nodes)

    @property
    def count(self) -> int:
        return self.pairs.shape[1]

    @property
    def ends(self) -> np.ndarray:
        """`pairs` as unsigned numbers, which kernels can index with faster."""
        return self.pairs.numpy().view(f"u{self.pairs.element_size()}")

    @functools.cached_property
    def most_neighbours(self) -> int:
        return int(np.bincount(self.pairs.numpy().ravel()).max(initial=0))

    def same_as(self, other: "Edges") -> bool:
        return self is other or np.array_equal(self.pairs.numpy(), other.pairs.numpy())

    def derived(self, derive: Callable[..., _T], *args: Hashable) -> _T:
        """`derive(self, *args)`, computed once. The result is shared: never write to it."""
        key = (derive, *args)
        if key not in self._derived:
            self._derived[key] = derive(self, *args)
        return self._derived[key]

    def half_edges(self, rows: int) -> HalfEdges:
        """The layout with `rows` nodes to a slice."""
        if rows not in self._layouts:
            self._layouts[rows] = HalfEdges(self.pairs.numpy(), self.num_nodes, rows, self.roles)
        return self._layouts[rows]


class Merge(NamedTuple):
    """The map from listed weights to canonical ones."""

    # [M]: the canonical edge of each listed one, or E for a self-loop. None if they are the same.
    edge: np.ndarray | None = None
    directions: np.ndarray = np.empty(0, np.uint8)  # [E]: 1 or 2
    has_repeats: bool = False

    def on_host(self, weight: np.ndarray | None) -> np.ndarray | None:
        """Canonical weights. None stands for all ones."""
        if weight is None and not self.has_repeats:
            return None
        if self.edge is None:
            return np.array(weight)
        listed = np.ones(len(self.edge), np.float32) if weight is None else weight
        merged = np.zeros(len(self.directions), listed.dtype)
        _add_up(self.edge, self.directions, np.ascontiguousarray(listed), merged)
        return merged

    def in_torch(self, weight: Tensor) -> Tensor:
        """Canonical weights, differentiable in the listed ones."""
        if self.edge is None:
            return weight.clone()
        arrays = (torch.from_numpy(a).to(weight.device) for a in (self.edge, self.directions))
        return merge_weights(weight, *arrays)


def merge_weights(weight: Tensor, edge: Tensor, directions: Tensor) -> Tensor:
    """What a `Merge` does, on tensors."""
    count = directions.size(0)
    return weight.new_zeros(count + 1).index_add(0, edge, weight).narrow(0, 0, count) / directions


def sort_edges(listing: Listing) -> tuple[np.ndarray, Merge]:
    """The canonical pairs [2, E] of a listing, in time linear in its size."""
    count = listing.ends.shape[1]
    require_memory(
        18 * count + 16 * listing.num_nodes,
        f"A graph of {listing.num_nodes:,} nodes and {count:,} listed edges",
    )
    source, target = writable(listing.ends[0]), writable(listing.ends[1])
    if _is_canonical(source, target):
        return listing.ends.astype(np.int32, order="C"), Merge()
    order, edge = (np.empty(count, np.int32 if count < 2**31 else np.int64) for _ in range(2))
    pairs = np.empty((2, count // 2), np.int32)
    if _match_mirrors(source, target, np.empty(listing.num_nodes, np.int64), edge, pairs):
        return pairs, Merge(edge, np.full(count // 2, 2, np.uint8))
    lesser, greater = np.zeros((2, listing.num_nodes + 1), np.int64)
    num_edges = _sort(source, target, lesser, greater, order, edge)
    pairs, directions = np.empty((2, num_edges), np.int32), np.zeros(num_edges, np.uint8)
    has_repeats = _collect(source, target, edge, pairs, directions)
    return pairs, Merge(edge, directions, has_repeats)


@kernel
def _is_canonical(source: np.ndarray, target: np.ndarray) -> bool:
    last_i, last_j = -1, -1
    for m in range(len(source)):
        i, j = source[m], target[m]
        if i >= j or i < last_i or (i == last_i and j <= last_j):
            return False
        last_i, last_j = i, j
    return True


@kernel
def _match_mirrors(
    source: np.ndarray, target: np.ndarray, waiting: np.ndarray, edge: np.ndarray, pairs: np.ndarray
) -> bool:
    """Fill `edge` and `pairs` if the list is sorted and has each edge both ways, as PyG's are."""
    found = 0
    last_i = -1
    last_j = -1
    for m in range(len(source)):
        i, j = source[m], target[m]
        if i == j or i < last_i or (i == last_i and j <= last_j):
            return False
        for node in range(last_i + 1, i + 1):
            waiting[node] = found  # its first edge whose mirror has not come yet
        last_i, last_j = i, j
        if i < j and found < pairs.shape[1]:
            pairs[0, found] = i
            pairs[1, found] = j
            edge[m] = found
            found = found + 1
        elif (
            i > j and waiting[j] < found and pairs[0, waiting[j]] == j and pairs[1, waiting[j]] == i
        ):
            edge[m] = waiting[j]
            waiting[j] += 1
        else:
            return False
    return 2 * found == len(source)


@kernel
def _sort(
    source: np.ndarray,
    target: np.ndarray,
    lesser: np.ndarray,
    greater: np.ndarray,
    order: np.ndarray,
    edge: np.ndarray,
) -> int:
    """Two counting sorts, by greater and then by lesser end. Fills `edge`, returns E."""
    count = len(source)
    for m in range(count):
        lesser[min(source[m], target[m]) + 1] += 1
        greater[max(source[m], target[m]) + 1] += 1
    for i in range(len(lesser) - 1):
        lesser[i + 1] += lesser[i]
        greater[i + 1] += greater[i]
    for m in range(count):
        j = max(source[m], target[m])
        edge[greater[j]] = m
        greater[j] += 1
    for at in range(count):
        m = edge[at]
        i = min(source[m], target[m])
        order[lesser[i]] = m
        lesser[i] += 1
    num_edges = 0
    last_i = -1
    last_j = -1
    for m in order:
        i, j = min(source[m], target[m]), max(source[m], target[m])
        if i != j and (i != last_i or j != last_j):
            num_edges = num_edges + 1
            last_i = i
            last_j = j
        edge[m] = num_edges - 1
    return num_edges


@kernel
def _collect(
    source: np.ndarray,
    target: np.ndarray,
    edge: np.ndarray,
    pairs: np.ndarray,
    directions: np.ndarray,
) -> bool:
    """Fill `pairs` and `directions`, and tell whether any direction is listed twice."""
    has_repeats = False
    for m in range(len(edge)):
        i = source[m]
        j = target[m]
        e = edge[m]
        if i == j:
            edge[m] = len(directions)
            continue
        bit = 1 if i < j else 2
        has_repeats |= (directions[e] & bit) != 0
        directions[e] |= bit
        pairs[0, e], pairs[1, e] = min(i, j), max(i, j)
    for e in range(len(directions)):
        directions[e] = 2 if directions[e] == 3 else 1
    return has_repeats


@kernel
def _add_up(
    edge: np.ndarray, directions: np.ndarray, weight: np.ndarray, merged: np.ndarray
) -> None:
    for m in range(len(edge)):
        if edge[m] < len(merged):
            merged[edge[m]] += weight[m] / directions[edge[m]]


def degrees(pairs: np.ndarray, weight: np.ndarray | None, num_nodes: int) -> np.ndarray:
    """Weighted degrees in float64."""
    degree = np.zeros(num_nodes)
    _add_degrees(pairs, weight, degree)
    return degree


@kernel
def _add_degrees(pairs: np.ndarray, weight: np.ndarray | None, degree: np.ndarray) -> None:
    for e in range(pairs.shape[1]):
        w = 1.0 if weight is None else weight[e]
        degree[pairs[0, e]] += w
        degree[pairs[1, e]] += w
