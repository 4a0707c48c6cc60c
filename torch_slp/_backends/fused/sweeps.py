"""Scheduling the sweeps: each thread takes whole vectors of channels on whole diagonal blocks.

A diagonal block is a range of nodes that no edge leaves, such as a few graphs of a batch. Within it
the edges are tiled for the cache: they are sorted stably by the tile of their upper end. The upper
ends then stay in the cache, the lower ends are read in order, and each node still meets its
neighbours in their canonical order.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._graph.edges import Edges
from ..._problem.penalties import PENALTIES
from ..._runtime.compile import as_kernel_array, int64, kernel
from ..._runtime.intrinsics import LANES, Lanes
from ..._runtime.memory import aligned_zeros
from ..._runtime.threads import available_threads, parallel_for, stop_if_cancelled
from ..interface import UnrollSettings, require_tape_memory
from . import sweep_kernels as kernels
from .algorithm1 import Coefficients
from .penalties import Tape, code_of, tape_bytes
from .sweep_kernels import SPACING

_SHAPES = Lanes(LANES // 2, 1), Lanes(LANES, 1)
_SMALL_GRAPH_EDGES = (
    20_000  # On fewer edges, sweeping on one thread is faster than building the half-edge layout.
)
_THREADS_PER_SWEEP = 2  # This many threads on half-edges are as fast as one that sweeps.
_MAX_WORKSPACE = 2**24  # In vectors for all threads together, which is 1 GB in float32.
# These are in vectors, and take about a millisecond and a tenth of a second.
_MIN_WORK_PER_CALL, _MAX_WORK_PER_CALL = (2**17, 2**23)


def suits(edges: Edges, channels: int, penalty: str) -> bool:
    """Whether sweeps are faster than the half-edge kernels. Both give identical results."""
    if penalty not in kernels.SWEPT_PENALTIES or not edges.count or channels <= LANES // 4:
        return False
    if channels > LANES and not PENALTIES[penalty].separable:
        return False
    subgraphs, width = edges.derived(diagonal_blocks), _lanes(edges, channels, penalty).width
    busy = min(-(-channels // width) * edges.count / subgraphs.max_edges, available_threads())
    fast = edges.count < _SMALL_GRAPH_EDGES or _THREADS_PER_SWEEP * busy >= available_threads()
    return fast and busy * (4 * subgraphs.max_nodes + subgraphs.max_edges) <= _MAX_WORKSPACE


def _lanes(edges: Edges, channels: int, penalty: str) -> Lanes:
    """Choose the vector shape. Two narrow jobs can use two threads, where one wide job cannot.

    The choice ignores the number of threads, because it affects the order of the gradients' sums.
    """
    narrow, wide = _SHAPES
    alone = channels <= wide.width and edges.derived(diagonal_blocks).max_edges > _SMALL_GRAPH_EDGES
    return narrow if channels <= narrow.width or (alone and PENALTIES[penalty].separable) else wide


class Swept:
    """Runs the iterations as sweeps, with the interface of `Unrolled`."""

    def __init__(
        self,
        edges: Edges,
        targets: np.ndarray,
        weight: np.ndarray | None,
        gamma: np.ndarray,
        beta: np.ndarray,
        iteration: UnrollSettings,
    ) -> None:
        self.targets, self.dtype = as_kernel_array(targets), targets.dtype
        self.num_iters, self.num_edges = iteration.num_iters, edges.count
        penalty, channels = code_of(iteration.penalty), targets.shape[1]
        self.settings = kernels.SweepSettings(
            self.num_iters, penalty, iteration.from_targets, iteration.average
        )
        self.lanes = _lanes(edges, channels, iteration.penalty)
        self.blocks = -(-channels // self.lanes.width)
        self.subgraphs = edges.derived(diagonal_blocks)
        ends, self.order, ready = edges.derived(tiles_of)
        weight = np.ones(edges.count, self.dtype) if weight is None else weight.take(self.order)
        self.sweep = kernels.SweepGraph(
            ends,
            ready,
            self.subgraphs.bounds,
            weight,
            as_kernel_array(gamma),
            as_kernel_array(beta),
        )
        each_edge = self.num_iters * tape_bytes(penalty, self.lanes, targets.itemsize)
        # The size is odd, which distinguishes it from a tape of half-edges if the number of threads
        # changes between the forward and the backward pass.
        self.tape_size = each_edge * self.num_edges * self.blocks | 1

    def _workspaces(self, iterates: int, besides: int) -> list[kernels.Workspace]:
        """Allocate one workspace for each thread, or more if the last jobs would leave threads
        idle.
        """
        bounds, nodes, edges = self.subgraphs
        jobs = (len(bounds) - 1) * self.blocks
        count = -(-jobs // max(jobs // available_threads(), 1))
        hot = 2 * nodes
        cold = 4 * nodes
        duals = 4 * nodes + edges + edges % 2
        shape = (count, duals + iterates * (nodes + nodes % 2), self.lanes.width)
        needed = besides + self.targets.nbytes + math.prod(shape) * self.dtype.itemsize
        require_tape_memory(needed, self.num_iters, self.num_edges, self.targets.shape[1])
        return [
            kernels.Workspace(
                np.array([-1]),
                np.array([0]),
                workspace[:hot],
                workspace[hot:cold],
                workspace[cold:duals],
                workspace[duals:],
            )
            for workspace in aligned_zeros(shape, self.dtype, clear=False)
        ]

    def _run(
        self, kernel: Callable[..., bool], workspaces: list[kernels.Workspace], *args: object
    ) -> np.ndarray:
        """Let the threads take workspaces in turn until no job is left.

        A workspace must be loaded into the cache again for each turn, so a job is divided into only
        as many turns as are needed to keep all threads busy.
        """
        out = aligned_zeros(self.targets.shape, self.dtype, clear=False)
        job = self.num_iters * (self.subgraphs.max_nodes + self.subgraphs.max_edges)
        work_per_call = min(max(job // available_threads(), _MIN_WORK_PER_CALL), _MAX_WORK_PER_CALL)
        queue = kernels.Queue(np.zeros(1, np.int64), self.blocks, work_per_call)
        free = deque(workspaces)

        def work(_: int) -> None:
            with suppress(IndexError):
                while workspace := free.popleft():
                    stop_if_cancelled()
                    if not kernel(
                        self.lanes, self.sweep, self.settings, queue, workspace, out, *args
                    ):
                        free.append(workspace)

        parallel_for(work, range(min(len(workspaces), available_threads())))
        return out

    def forward(self, record: bool) -> tuple[np.ndarray, np.ndarray]:
        workspaces = self._workspaces(0, self.tape_size * record)
        tape = aligned_zeros((self.tape_size * record,), np.uint8, clear=False)
        return self._run(kernels.sweep_forward, workspaces, self.targets, self._views(tape)), tape

    def _views(self, tape: np.ndarray) -> Tape:
        return Tape(tape, tape[: len(tape) // 8 * 8].view(self.dtype))

    def backward(
        self, grad_output: np.ndarray, tape: np.ndarray, coefficients: bool
    ) -> tuple[np.ndarray, ...]:
        sizes = (2 * self.num_edges, len(grad_output), len(grad_output))
        besides = coefficients * self.blocks * sum(sizes) * self.dtype.itemsize
        workspaces = self._workspaces(self.num_iters * coefficients, besides)
        args = (as_kernel_array(grad_output), self._views(tape), self.targets)
        if not coefficients:
            return self._run(kernels.sweep_backward, workspaces, *args, None), *np.empty(
                (3, 0), self.dtype
            )
        gradients = Coefficients(*(np.zeros((self.blocks, size), self.dtype) for size in sizes))
        out = self._run(kernels.sweep_backward, workspaces, *args, gradients)
        halves, grad_weight = gradients.weights, np.empty(self.num_edges, self.dtype)
        grad_weight[self.order] = (halves[:, ::2] + halves[:, 1::2]).sum(0)
        return out, grad_weight, gradients.gammas.sum(0), gradients.betas.sum(0)


_MIN_BLOCK_NODES = 1000  # This many nodes stay in the cache for all iterations.
_MIN_TILE_NODES = 1024  # This many nodes take 128 KB.
# A lower end should have this many edges in a tile, or reloading it for each tile does not pay.
_MIN_EDGES_PER_ROW = 4


class DiagonalBlocks(NamedTuple):
    bounds: np.ndarray  # the first node of each block, followed by N
    max_nodes: int
    max_edges: int


class Tiles(NamedTuple):
    ends: np.ndarray  # [E, 2]: `SPACING` times the index of each end within its block
    order: np.ndarray  # [E]: the canonical edge at each position
    ready: np.ndarray  # [N + 1]: from this position on, no edge touches an earlier node


def diagonal_blocks(edges: Edges) -> DiagonalBlocks:
    bounds = np.zeros(edges.num_nodes // _MIN_BLOCK_NODES + 2, np.int64)
    count, *sizes = _find_blocks(edges.ends, edges.num_nodes, _MIN_BLOCK_NODES, bounds)
    return DiagonalBlocks(bounds[:count], *sizes)


def tiles_of(edges: Edges) -> Tiles:
    size, bounds = edges.num_nodes, edges.derived(diagonal_blocks).bounds
    bits = (
        min(max(_MIN_EDGES_PER_ROW * size**2 // edges.count, _MIN_TILE_NODES), size) - 1
    ).bit_length()
    ends, order = np.empty((edges.count, 2), np.uint32), np.empty(edges.count, np.int64)
    tiles = Tiles(ends, order, np.zeros(size + 1, np.int64))
    _sort_by_tile(edges.ends, bounds, bits, np.zeros((size >> bits) + 2, np.int64), *tiles)
    return tiles


@kernel
def _find_blocks(
    pairs: np.ndarray, size: int, smallest: int, bounds: np.ndarray
) -> tuple[int, int, int]:
    """Fill `bounds`. Return their number, and the maximum nodes and edges of a block."""
    count = 1
    low = 0
    first = 0
    e = 0
    reach = 0
    max_nodes = 0
    max_edges = 0
    while low < size:
        reach = min(low + smallest, size) - 1
        while e < pairs.shape[1] and pairs[0, e] <= reach:
            reach, e = max(reach, int64(pairs[1, e])), e + 1
        max_nodes, max_edges = max(max_nodes, reach + 1 - low), max(max_edges, e - first)
        bounds[count] = reach + 1
        count = count + 1
        low = reach + 1
        first = e
    return count, max_nodes, max_edges


@kernel
def _sort_by_tile(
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
        index = starts[j >> bits]
        ends[index, 0], ends[index, 1] = SPACING * (i - bounds[part]), SPACING * (j - bounds[part])
        order[index], starts[j >> bits] = e, index + 1
        ready[i + 1] = ready[j + 1] = index + 1  # A node's later edges come at later positions.
    for i in range(len(ready) - 1):
        ready[i + 1] = max(ready[i], ready[i + 1])
