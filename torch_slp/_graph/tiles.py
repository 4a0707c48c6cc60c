"""An order of the edges that keeps a sweep over them in the cache.

A *section* of nodes is one that no edge leaves, such as a few of a batch's graphs. Edges go by the
*tile* of their greater end, and within it as they were. The greater ends then stay in the cache,
and the lesser ones only ascend. Each node still meets its neighbours in their order.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compile import int64, kernel
from .edges import Edges

SPACING = 16  # With this factor, a processor finds a node in the instruction that reads it.
_LEAST_SECTION = 1000  # nodes, which stay in the cache for all iterations
_LEAST_TILE = 1024  # nodes, which take 128 KB
_RUN = 4  # edges that a lesser end should have in a tile, or fetching it again does not pay


class Sections(NamedTuple):
    bounds: np.ndarray  # the first node of each, and then N
    most_nodes: int
    most_edges: int


class Tiles(NamedTuple):
    ends: np.ndarray  # [E, 2]: `SPACING` times the place of each end in its section
    order: np.ndarray  # [E]: the canonical edge at each position
    ready: np.ndarray  # [N + 1]: the position from which on no edge touches an earlier node


def sections_of(edges: Edges) -> Sections:
    bounds = np.zeros(edges.num_nodes // _LEAST_SECTION + 2, np.int64)
    count, *most = _cut(edges.ends, edges.num_nodes, _LEAST_SECTION, bounds)
    return Sections(bounds[:count], *most)


def tiles_of(edges: Edges) -> Tiles:
    size, bounds = edges.num_nodes, edges.derived(sections_of).bounds
    bits = (min(max(_RUN * size**2 // edges.count, _LEAST_TILE), size) - 1).bit_length()
    ends, order = np.empty((edges.count, 2), np.uint32), np.empty(edges.count, np.int64)
    tiles = Tiles(ends, order, np.zeros(size + 1, np.int64))
    _sort(edges.ends, bounds, bits, np.zeros((size >> bits) + 2, np.int64), *tiles)
    return tiles


@kernel
def _cut(pairs: np.ndarray, size: int, least: int, bounds: np.ndarray) -> tuple[int, int, int]:
    """Fill `bounds`. The result is their number, and the most nodes and edges in a section."""
    count = 1
    low = 0
    first = 0
    e = 0
    reach = 0
    most_nodes = 0
    most_edges = 0
    while low < size:
        reach = min(low + least, size) - 1
        while e < pairs.shape[1] and pairs[0, e] <= reach:
            reach, e = max(reach, int64(pairs[1, e])), e + 1
        most_nodes, most_edges = max(most_nodes, reach + 1 - low), max(most_edges, e - first)
        bounds[count] = reach + 1
        count = count + 1
        low = reach + 1
        first = e
    return count, most_nodes, most_edges


@kernel
def _sort(
    pairs: np.ndarray,
    bounds: np.ndarray,
    bits: int,
    starts: np.ndarray,
    ends: np.ndarray,
    order: np.ndarray,
    ready: np.ndarray,
) -> None:
    for e in range(len(order)):
        starts[(int64(pairs[1, e]) >> bits) + 1] += 1
    for t in range(len(starts) - 1):
        starts[t + 1] += starts[t]
    part = 0
    for e in range(len(order)):
        i, j = int64(pairs[0, e]), int64(pairs[1, e])
        while i >= bounds[part + 1]:
            part += 1
        at = starts[j >> bits]
        ends[at, 0], ends[at, 1] = SPACING * (i - bounds[part]), SPACING * (j - bounds[part])
        order[at], starts[j >> bits] = e, at + 1
        ready[i + 1] = ready[j + 1] = at + 1  # A node's later edges come at later positions.
    for i in range(len(ready) - 1):
        ready[i + 1] = max(ready[i], ready[i + 1])
