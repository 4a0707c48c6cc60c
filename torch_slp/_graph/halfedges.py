"""Half-edges in slices, the form in which the fused kernels read a graph.

Every node keeps one half-edge for each neighbour. Nodes are renumbered into *rows*, and `rows`
consecutive ones form a *slice* that fills one vector. A *slot* holds the k-th half-edge of each
row of a slice, so a slice has as many slots as its busiest node has neighbours (sliced ELLPACK).
A node with fewer points at itself, where the difference and so the dual stay zero. Sorting
nearby nodes by their number of neighbours keeps that padding small and the loops predictable.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._runtime.compile import kernel

_WINDOW = 8192  # Nodes are sorted within windows, which keeps the locality of their numbering.
_CHUNK_WORK = 1024
_MAX_CHUNKS = 128

BOUNDARY, INTERIOR, GHOST = range(3)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike, clear: bool = True) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two.

    Without `clear` they are left unset, for arrays that a kernel writes before it reads them.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = (np.zeros if clear else np.empty)(size + 64, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % 64)


class Structure(NamedTuple):
    """What a kernel needs in order to walk the graph."""

    starts: np.ndarray  # the first slot of each slice
    runs: np.ndarray
    neighbours: np.ndarray


class HalfEdges:
    """One layout of a graph, and the conversions into and out of it.

    `roles` is for a share of a distributed graph. Boundary nodes come first, so that they can be
    sent while the interior is updated. Ghosts belong to other ranks: they have rows but no slots.
    """

    def __init__(
        self, pairs: np.ndarray, num_nodes: int, rows: int, roles: np.ndarray | None = None
    ) -> None:
        self.pairs, self.rows = pairs, rows
        counts = np.zeros(num_nodes, np.int32)
        _count(pairs, counts)
        self.row = np.empty(num_nodes, np.int32)
        ends, lengths = [0], []
        for role in (BOUNDARY, INTERIOR, GHOST):
            if roles is None:
                nodes = np.arange(num_nodes if role == INTERIOR else 0)
            else:
                nodes = np.flatnonzero(roles == role)
            if len(nodes):
                window, most = np.arange(len(nodes), dtype=np.int64) // _WINDOW, int(counts.max())
                key = window * (most + 1) + (most - counts[nodes])  # 16 bits get a radix sort.
                nodes = nodes[np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")]
            self.row[nodes] = np.arange(len(nodes), dtype=np.int32) + ends[-1] * rows
            lengths.append(counts[nodes[::rows]])
            ends.append(ends[-1] + len(lengths[-1]))
        self.num_rows = max(ends[-1], 1) * rows
        self.starts = np.concatenate([[0], *lengths[:GHOST]]).cumsum(dtype=np.int64)
        self.num_slots = int(self.starts[-1])
        self.neighbours = aligned_zeros((self.num_slots, rows), np.int32, clear=False)
        # The first neighbour of a slot whose neighbours are consecutive rows, else -1. On grids
        # and chains most slots are, and one plain load then replaces a gather.
        self.runs = np.empty(self.num_slots, np.int32)
        _link(pairs, self.row, self.starts, self._cursors(), self.neighbours, self.runs)
        self.boundary_chunks, self.interior_chunks = (
            self._split(*span) for span in itertools.pairwise(ends[: GHOST + 1])
        )
        self.chunks = np.concatenate([self.boundary_chunks[:-1], self.interior_chunks])

    @property
    def structure(self) -> Structure:
        return Structure(self.starts, self.runs, self.neighbours)

    def work(self, lanes: int) -> int:
        """What one pass costs with vectors of that many `lanes`, in vectors of 16."""
        return (self.num_slots + self.num_rows // self.rows) * lanes // 16

    def _split(self, first: int, last: int) -> np.ndarray:
        """Bounds of chunks of equal work. No thread count enters, so sums never depend on it."""
        work = self.starts[first : last + 1] + 2 * np.arange(first, last + 1)
        count = min(max((work[-1] - work[0]) // _CHUNK_WORK, 1), _MAX_CHUNKS)
        return first + np.unique(np.searchsorted(work, np.linspace(work[0], work[-1], count + 1)))

    def _cursors(self) -> np.ndarray:
        """The position of each node's first half-edge. Walking the edges advances them."""
        cursors = np.empty(len(self.row), np.int64)
        _first_positions(self.row, self.starts, self.rows.bit_length() - 1, cursors)
        return cursors

    def pack_nodes(
        self, values: np.ndarray, width: int, dtype: DTypeLike, fill: float = 0
    ) -> np.ndarray:
        """[N] or [N, C] in node order, as [num_rows, width]."""
        packed = aligned_zeros((self.num_rows, width), dtype, clear=not fill)
        if fill:
            packed[:] = fill
        values = values[:, None] if values.ndim == 1 else values
        _scatter_rows(np.require(values, dtype, ["C", "W"]), self.row, packed)
        return packed

    def unpack_nodes(self, packed: np.ndarray, channels: int) -> np.ndarray:
        """[num_rows, width] as [N, channels] in node order."""
        values = np.empty((len(self.row), channels), packed.dtype)
        _gather_rows(packed, self.row, values)
        return values

    def zero_edges(self, width: int, dtype: DTypeLike, clear: bool = True) -> np.ndarray:
        """Room for `width` values on each half-edge."""
        return aligned_zeros((self.num_slots * self.rows, width), dtype, clear)

    def pack_edges(self, values: np.ndarray, width: int, dtype: DTypeLike, sign: int) -> np.ndarray:
        """[E, C] on both half-edges, times `sign` at the greater end."""
        packed = self.zero_edges(width, dtype)
        values = np.require(values, dtype, ["C", "W"])
        _scatter_edges(self.pairs, self._cursors(), self.rows, values, sign, packed)
        return packed

    def pack_weights(self, weight: np.ndarray | None, dtype: DTypeLike) -> np.ndarray:
        """Edge weights by slot. If all are 1, one slot stands for all."""
        if weight is None or not self.num_slots:
            return np.ones((self.rows, 1), dtype)
        return self.pack_edges(weight[:, None], 1, dtype, 1)

    def unpack_duals(self, packed: np.ndarray, channels: int) -> np.ndarray:
        """Duals as [E, channels], from whichever end is no ghost."""
        values = np.empty((self.pairs.shape[1], channels), packed.dtype)
        _gather_edges(self.pairs, self._cursors(), self.rows, packed, False, values)
        return values

    def add_halves(self, packed: np.ndarray) -> np.ndarray:
        """The sum over the two half-edges of each edge, as [E]."""
        values = np.empty((self.pairs.shape[1], 1), packed.dtype)
        _gather_edges(self.pairs, self._cursors(), self.rows, packed, True, values)
        return values[:, 0]


@kernel
def _count(pairs: np.ndarray, counts: np.ndarray) -> None:
    for e in range(pairs.shape[1]):
        counts[pairs[0, e]] += 1
        counts[pairs[1, e]] += 1


@kernel
def _first_positions(row: np.ndarray, starts: np.ndarray, shift: int, cursors: np.ndarray) -> None:
    """A ghost's position lies past the last slot."""
    rows = 1 << shift
    for i in range(len(row)):
        cursors[i] = starts[min(row[i] >> shift, len(starts) - 1)] * rows + (row[i] & (rows - 1))


@kernel
def _link(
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
    if values.shape[1] == 1:  # The inner loop would cost more than the copy.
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
        lesser, greater = cursors[pairs[0, e]], cursors[pairs[1, e]]
        cursors[pairs[0, e]], cursors[pairs[1, e]] = lesser + rows, greater + rows
        for c in range(values.shape[1]):
            if lesser < len(packed):
                packed[lesser, c] = values[e, c]
            if greater < len(packed):
                packed[greater, c] = values[e, c] if sign > 0 else -values[e, c]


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
        lesser, greater = cursors[pairs[0, e]], cursors[pairs[1, e]]
        cursors[pairs[0, e]], cursors[pairs[1, e]] = lesser + rows, greater + rows
        for c in range(values.shape[1]):
            if add:
                values[e, c] = packed[lesser, c] + packed[greater, c]
            else:
                values[e, c] = packed[lesser, c] if lesser < len(packed) else -packed[greater, c]
