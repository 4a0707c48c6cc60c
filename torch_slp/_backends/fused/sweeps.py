"""Scheduling the sweeps: each thread takes whole vectors of channels on whole diagonal blocks.

A diagonal block is a range of nodes that no edge leaves, such as a few graphs of a batch.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._graph.edges import Edges
from ..._problem.penalties import PENALTIES
from ..._runtime.compile import as_kernel_array, int64, kernel, uint32
from ..._runtime.intrinsics import LANES, Lanes, constant
from ..._runtime.memory import aligned_zeros
from ..._runtime.threads import available_threads, parallel_for, stop_if_cancelled
from ..interface import UnrollSettings, require_tape_memory
from . import sweep_kernels as kernels
from .algorithm1 import Coefficients
from .penalties import Tape, code_of, tape_bytes
from .sweep_kernels import LOOKAHEAD, SPACING

_SHAPES = Lanes(LANES // 2, 1), Lanes(LANES, 1)
# On fewer edges, sweeping on one thread is faster than building the half-edge layout.
SMALL_GRAPH_EDGES = 20_000
_THREADS_PER_SWEEP = 2  # This many threads on half-edges are as fast as one that sweeps.
_LONG_RUN = 10  # From this many edges for each node on, runs of edges are 1.3 times faster.
_MAX_WORKSPACE = 2**24  # In vectors for all threads together, which is 1 GB in float32.
# These are in vectors, and take about a millisecond and a tenth of a second.
_MIN_WORK_PER_CALL, _MAX_WORK_PER_CALL = (2**17, 2**23)


def suits(edges: Edges, channels: int, penalty: str) -> bool:
    """Whether sweeps are faster than the half-edge kernels. Both give identical results."""
    if penalty not in kernels.SWEPT_PENALTIES or not edges.count or channels <= LANES // 4:
        return False
    if channels > LANES and not PENALTIES[penalty].separable:
        return False
    layout, width = edges.derived(sweep_layout), _lanes(edges, channels, penalty).width
    busy = min(-(-channels // width) * edges.count / layout.max_edges, available_threads())
    fast = edges.count < SMALL_GRAPH_EDGES or _THREADS_PER_SWEEP * busy >= available_threads()
    return fast and busy * (4 * layout.max_nodes + layout.max_edges) <= _MAX_WORKSPACE


def has_long_runs(edges: Edges) -> bool:
    return edges.count >= _LONG_RUN * edges.num_nodes


def _lanes(edges: Edges, channels: int, penalty: str) -> Lanes:
    """Choose the vector shape. Two narrow jobs can use two threads, where one wide job cannot.

    The choice ignores the number of threads, because it affects the order of the gradients' sums.
    """
    narrow, wide = _SHAPES
    alone = channels <= wide.width and edges.derived(sweep_layout).max_edges > SMALL_GRAPH_EDGES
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
        self.settings = (
            constant(penalty),
            constant(int(has_long_runs(edges))),
            kernels.SweepSettings(self.num_iters, iteration.from_targets, iteration.average),
        )
        self.lanes = _lanes(edges, channels, iteration.penalty)
        self.blocks = -(-channels // self.lanes.width)
        self.layout = edges.derived(sweep_layout)
        self.sweep = kernels.SweepGraph(
            self.layout.starts,
            self.layout.ends,
            self.layout.bounds,
            np.ones(1, self.dtype) if weight is None else weight.copy(),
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
        nodes, edges = self.layout.max_nodes, self.layout.max_edges
        jobs = (len(self.layout.bounds) - 1) * self.blocks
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
        self,
        launch: Callable[[kernels.Queue, kernels.Workspace, np.ndarray], bool],
        workspaces: list[kernels.Workspace],
    ) -> np.ndarray:
        """Let the threads take workspaces in turn until no job is left.

        A workspace must be loaded into the cache again for each turn, so a job is divided into only
        as many turns as are needed to keep all threads busy.
        """
        out = aligned_zeros(self.targets.shape, self.dtype, clear=False)
        job = self.num_iters * (self.layout.max_nodes + self.layout.max_edges)
        work_per_call = min(max(job // available_threads(), _MIN_WORK_PER_CALL), _MAX_WORK_PER_CALL)
        queue = kernels.Queue(np.zeros(1, np.int64), self.blocks, work_per_call)
        free = deque(workspaces)

        def work(_: int) -> None:
            with suppress(IndexError):
                while workspace := free.popleft():
                    stop_if_cancelled()
                    if not launch(queue, workspace, out):
                        free.append(workspace)

        parallel_for(work, range(min(len(workspaces), available_threads())))
        return out

    def forward(self, record: bool) -> tuple[np.ndarray, np.ndarray]:
        workspaces = self._workspaces(0, self.tape_size * record)
        tape = aligned_zeros((self.tape_size * record,), np.uint8, clear=False)
        fixed, args = (self.lanes, self.sweep, *self.settings), (self.targets, self._views(tape))

        def launch(queue: kernels.Queue, workspace: kernels.Workspace, out: np.ndarray) -> bool:
            return kernels.sweep_forward(*fixed, queue, workspace, out, *args)

        return self._run(launch, workspaces), tape

    def _views(self, tape: np.ndarray) -> Tape:
        return Tape(tape, tape[: len(tape) // 8 * 8].view(self.dtype))

    def backward(
        self, grad_output: np.ndarray, tape: np.ndarray, coefficients: bool
    ) -> tuple[np.ndarray, ...]:
        sizes = (2 * self.num_edges, len(grad_output), len(grad_output))
        besides = coefficients * self.blocks * sum(sizes) * self.dtype.itemsize
        workspaces = self._workspaces(self.num_iters * coefficients, besides)
        args = (as_kernel_array(grad_output), self._views(tape), self.targets)
        fixed, gradients = (self.lanes, self.sweep, *self.settings), None
        if coefficients:
            gradients = Coefficients(*(np.zeros((self.blocks, size), self.dtype) for size in sizes))

        def launch(queue: kernels.Queue, workspace: kernels.Workspace, out: np.ndarray) -> bool:
            return kernels.sweep_backward(*fixed, queue, workspace, out, *args, gradients)

        out = self._run(launch, workspaces)
        if gradients is None:
            return out, *np.empty((3, 0), self.dtype)
        halves = gradients.weights
        grad_weight = (halves[:, ::2] + halves[:, 1::2]).sum(0)
        return out, grad_weight, gradients.gammas.sum(0), gradients.betas.sum(0)


_MIN_BLOCK_NODES = 1000  # This many nodes stay in the cache for all iterations.


class SweepLayout(NamedTuple):
    starts: np.ndarray  # [N + 1]: the first of each node's edges to later nodes
    # [E + LOOKAHEAD, 2]: `SPACING` times the index of each end within its block, and then zeros
    ends: np.ndarray
    bounds: np.ndarray  # the first node of each block, followed by N
    max_nodes: int  # in a block
    max_edges: int


def sweep_layout(edges: Edges) -> SweepLayout:
    starts = np.empty(edges.num_nodes + 1, np.int64)
    ends = np.zeros((edges.count + LOOKAHEAD, 2), np.uint32)
    bounds = np.zeros(edges.num_nodes // _MIN_BLOCK_NODES + 2, np.int64)
    count, *sizes = _find_blocks(edges.ends, _MIN_BLOCK_NODES, starts, ends, bounds)
    return SweepLayout(starts, ends, bounds[:count], *sizes)


@kernel
def _find_blocks(
    pairs: np.ndarray, smallest: int, starts: np.ndarray, ends: np.ndarray, bounds: np.ndarray
) -> tuple[int, int, int]:
    """Fill the arrays. Return the number of bounds, and the maximum nodes and edges of a block."""
    size = len(starts) - 1
    low = e = max_nodes = max_edges = 0
    count, reach = 1, smallest - 1
    for i in range(size):
        starts[i] = e
        while e < pairs.shape[1] and int64(pairs[0, e]) == i:
            j = int64(pairs[1, e])
            # These wrap around only in a block that is too large to be swept.
            ends[e, 0], ends[e, 1] = uint32(SPACING * int64(i - low)), uint32(SPACING * (j - low))
            reach, e = max(reach, j), e + 1
        if i == min(reach, size - 1):
            max_nodes, max_edges = max(max_nodes, i + 1 - low), max(max_edges, e - starts[low])
            bounds[count] = low = i + 1
            count, reach = count + 1, i + smallest
    starts[size] = e
    return count, max_nodes, max_edges
