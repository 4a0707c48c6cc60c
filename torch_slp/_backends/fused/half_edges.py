"""The sliced ELLPACK layout of half-edges, in which the fused kernels read a graph.

Every node has one half-edge for each neighbour. Nodes are renumbered into rows, and `rows`
consecutive rows form a slice, which fills one vector. A slot holds the k-th half-edge of each row
in a slice, so a slice has as many slots as its maximum degree. A node of lower degree is padded
with self-loops, whose differences and duals stay zero. Sorting nearby nodes by degree keeps the
padding small and the branches predictable.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..._graph.edges import BOUNDARY, GHOST, INTERIOR, Edges
from ..._runtime.compile import inlined, kernel
from ..._runtime.intrinsics import Lanes, Vector, gather, load_index, load_rows, prefetch, rows_of
from ..._runtime.memory import aligned_zeros

_WINDOW = 8192  # Nodes are sorted only within windows of this size, which preserves locality.
_CHUNK_WORK = 1024
_MAX_CHUNKS = 128


class Adjacency(NamedTuple):
    """The arrays with which a kernel traverses the graph."""

    starts: np.ndarray  # the first slot of each slice
    runs: np.ndarray
    neighbours: np.ndarray


class HalfEdges:
    """The layout of a graph for one vector shape, with conversions into and out of it.

    In a distributed graph the boundary nodes come first, so that they can be sent while the
    interior is updated. Ghost nodes belong to other ranks, and have rows but no slots.
    """

    def __init__(self, edges: Edges, rows: int) -> None:
        self.pairs = pairs = edges.pairs.numpy()
        self.rows = rows
        num_nodes, roles = edges.num_nodes, edges.roles
        counts = np.zeros(num_nodes, np.int32)
        _count_neighbours(pairs, counts)
        self.row = np.empty(num_nodes, np.int32)
        ends, lengths = [0], []
        for role in (BOUNDARY, INTERIOR, GHOST):
            if roles is None:
                nodes = np.arange(num_nodes if role == INTERIOR else 0)
            else:
                nodes = np.flatnonzero(roles == role)
            if len(nodes):
                window = np.arange(len(nodes), dtype=np.int64) // _WINDOW
                max_count = int(counts.max())
                # NumPy uses a radix sort for keys of up to 16 bits.
                key = window * (max_count + 1) + (max_count - counts[nodes])
                nodes = nodes[np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")]
            self.row[nodes] = np.arange(len(nodes), dtype=np.int32) + ends[-1] * rows
            lengths.append(counts[nodes[::rows]])
            ends.append(ends[-1] + len(lengths[-1]))
        self.num_rows = max(ends[-1], 1) * rows
        self.starts = np.concatenate([[0], *lengths[:GHOST]]).cumsum(dtype=np.int64)
        self.num_slots = int(self.starts[-1])
        self.neighbours = aligned_zeros((self.num_slots, rows), np.int32, clear=False)
        # This holds a slot's first neighbour if its neighbours are consecutive rows, and −1
        # otherwise. On grids and chains most slots qualify, and a plain load then replaces a
        # gather.
        self.runs = np.empty(self.num_slots, np.int32)
        _fill_neighbours(pairs, self.row, self.starts, self._cursors(), self.neighbours, self.runs)
        self.boundary_chunks, self.interior_chunks = (
            self._split(*span) for span in itertools.pairwise(ends[: GHOST + 1])
        )
        self.chunks = np.concatenate([self.boundary_chunks[:-1], self.interior_chunks])

    @property
    def adjacency(self) -> Adjacency:
        return Adjacency(self.starts, self.runs, self.neighbours)

    def work(self, lanes: int) -> int:
        """Return the cost of one pass with vectors of `lanes` lanes, counted in vectors of 16."""
        return (self.num_slots + self.num_rows // self.rows) * lanes // 16

    def _split(self, first: int, last: int) -> np.ndarray:
        """Return the bounds of chunks of equal work, the same for any number of threads."""
        work = self.starts[first : last + 1] + 2 * np.arange(first, last + 1)
        count = min(max((work[-1] - work[0]) // _CHUNK_WORK, 1), _MAX_CHUNKS)
        return first + np.unique(np.searchsorted(work, np.linspace(work[0], work[-1], count + 1)))

    def _cursors(self) -> np.ndarray:
        """Return the position of each node's first half-edge.

        A walk over the edges advances them.
        """
        cursors = np.empty(len(self.row), np.int64)
        _first_positions(self.row, self.starts, self.rows.bit_length() - 1, cursors)
        return cursors

    def pack_nodes(
        self, values: np.ndarray, width: int, dtype: DTypeLike, fill: float = 0
    ) -> np.ndarray:
        """Convert [N] or [N, C] in node order to [num_rows, width]."""
        packed = aligned_zeros((self.num_rows, width), dtype, clear=not fill)
        if fill:
            packed[:] = fill
        values = values[:, None] if values.ndim == 1 else values
        _scatter_rows(np.require(values, dtype, ["C", "W"]), self.row, packed)
        return packed

    def unpack_nodes(self, packed: np.ndarray, channels: int) -> np.ndarray:
        """Convert [num_rows, width] to [N, channels] in node order."""
        values = np.empty((len(self.row), channels), packed.dtype)
        _gather_rows(packed, self.row, values)
        return values

    def zero_edges(self, width: int, dtype: DTypeLike, clear: bool = True) -> np.ndarray:
        """Allocate `width` values for each half-edge."""
        return aligned_zeros((self.num_slots * self.rows, width), dtype, clear)

    def pack_edges(self, values: np.ndarray, width: int, dtype: DTypeLike, sign: int) -> np.ndarray:
        """Copy values [E, C] to both half-edges, multiplied by `sign` at the upper end."""
        packed = self.zero_edges(width, dtype)
        values = np.require(values, dtype, ["C", "W"])
        _scatter_edges(self.pairs, self._cursors(), self.rows, values, sign, packed)
        return packed

    def pack_weights(self, weight: np.ndarray | None, dtype: DTypeLike) -> np.ndarray:
        """Lay out the edge weights by slot. If all are 1, a single slot is broadcast."""
        if weight is None or not self.num_slots:
            return np.ones((self.rows, 1), dtype)
        return self.pack_edges(weight[:, None], 1, dtype, 1)

    def unpack_duals(self, packed: np.ndarray, channels: int) -> np.ndarray:
        """Return the duals as [E, channels], read from an end that is not a ghost."""
        values = np.empty((self.pairs.shape[1], channels), packed.dtype)
        _gather_edges(self.pairs, self._cursors(), self.rows, packed, False, values)
        return values

    def add_halves(self, packed: np.ndarray) -> np.ndarray:
        """Sum the values on the two half-edges of each edge."""
        values = np.empty((self.pairs.shape[1], 1), packed.dtype)
        _gather_edges(self.pairs, self._cursors(), self.rows, packed, True, values)
        return values[:, 0]


@kernel
def _count_neighbours(pairs: np.ndarray, counts: np.ndarray) -> None:
    for e in range(pairs.shape[1]):
        counts[pairs[0, e]] += 1
        counts[pairs[1, e]] += 1


@kernel
def _first_positions(row: np.ndarray, starts: np.ndarray, shift: int, cursors: np.ndarray) -> None:
    """Fill in the cursors. A ghost's cursor lies beyond the last slot."""
    rows = 1 << shift
    for i in range(len(row)):
        cursors[i] = starts[min(row[i] >> shift, len(starts) - 1)] * rows + (row[i] & (rows - 1))


@kernel
def _fill_neighbours(
    pairs: np.ndarray,
    row: np.ndarray,
    starts: np.ndarray,
    cursors: np.ndarray,
    neighbours: np.ndarray,
    runs: np.ndarray,
) -> None:
    rows, flat = neighbours.shape[1], neighbours.flat
    for s in range(len(starts) - 1):
        for slot in range(starts[s], starts[s + 1]):
            for r in range(rows):
                neighbours[slot, r] = s * rows + r
    for e in range(pairs.shape[1]):
        for end in range(2):
            i = pairs[end, e]
            if cursors[i] < neighbours.size:
                flat[cursors[i]] = row[pairs[1 - end, e]]
                cursors[i] += rows
    for slot in range(len(runs)):
        consecutive = True
        for r in range(1, rows):
            consecutive &= neighbours[slot, r] == neighbours[slot, 0] + r
        runs[slot] = neighbours[slot, 0] if consecutive else -1


@kernel
def _scatter_rows(values: np.ndarray, row: np.ndarray, packed: np.ndarray) -> None:
    if values.shape[1] == 1:  # An inner loop would cost more than the copy itself.
        for i in range(len(row)):
            packed[row[i], 0] = values[i, 0]
        return
    for i in range(len(row)):
        for c in range(values.shape[1]):
            packed[row[i], c] = values[i, c]


@kernel
def _gather_rows(packed: np.ndarray, row: np.ndarray, values: np.ndarray) -> None:
    if values.shape[1] == 1:
        for i in range(len(row)):
            values[i, 0] = packed[row[i], 0]
        return
    for i in range(len(row)):
        for c in range(values.shape[1]):
            values[i, c] = packed[row[i], c]


@kernel
def _scatter_edges(
    pairs: np.ndarray,
    cursors: np.ndarray,
    rows: int,
    values: np.ndarray,
    sign: int,
    packed: np.ndarray,
) -> None:
    for e in range(pairs.shape[1]):
        lower_end, upper_end = cursors[pairs[0, e]], cursors[pairs[1, e]]
        cursors[pairs[0, e]], cursors[pairs[1, e]] = lower_end + rows, upper_end + rows
        for c in range(values.shape[1]):
            if lower_end < len(packed):
                packed[lower_end, c] = values[e, c]
            if upper_end < len(packed):
                packed[upper_end, c] = values[e, c] if sign > 0 else -values[e, c]


@kernel
def _gather_edges(
    pairs: np.ndarray,
    cursors: np.ndarray,
    rows: int,
    packed: np.ndarray,
    add: bool,
    values: np.ndarray,
) -> None:
    for e in range(pairs.shape[1]):
        lower_end, upper_end = cursors[pairs[0, e]], cursors[pairs[1, e]]
        cursors[pairs[0, e]], cursors[pairs[1, e]] = lower_end + rows, upper_end + rows
        for c in range(values.shape[1]):
            if add:
                values[e, c] = packed[lower_end, c] + packed[upper_end, c]
            else:
                values[e, c] = (
                    packed[lower_end, c] if lower_end < len(packed) else -packed[upper_end, c]
                )


class Pass(NamedTuple):
    """One iteration over a range of slices."""

    k: int
    first: int
    last: int


_LOOKAHEAD = 16  # Neighbours are prefetched this many slots ahead.


@inlined
def load_neighbours(lanes: Lanes, values: np.ndarray, adjacency: Adjacency, slot: int) -> Vector:
    """Load `values` at the far ends of the half-edges in `slot`."""
    runs = adjacency.runs
    if rows_of(lanes) == 1:  # Each neighbour then fills a cache line at a random address.
        prefetch(lanes, values, load_index(runs, min(slot + _LOOKAHEAD, len(runs) - 1)))
    elif rows_of(lanes) > 4 and load_index(runs, slot) >= 0:
        return load_rows(lanes, values, load_index(runs, slot))
    return gather(lanes, values, adjacency.neighbours, slot)
