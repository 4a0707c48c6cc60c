"""Launching the sweeps: each thread takes whole vectors of channels, on whole graphs of a batch."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._graph.edges import Edges
from ..._graph.halfedges import aligned_zeros
from ..._graph.tiles import sections_of, tiles_of
from ..._problem.penalties import PENALTIES
from ..._runtime.compile import writable
from ..._runtime.intrinsics import LANES, Lanes
from ..._runtime.threads import available, each, stop_if_cancelled
from ..iteration import Iteration, require_tape
from . import sweep_kernels as kernels
from .paper_kernels import Coefficients
from .penalties import Tape, code_of, tape_bytes

_SHAPES = Lanes(LANES // 2, 1), Lanes(LANES, 1)
_SMALL = 20_000  # edges. Below this, one thread's sweeps beat building a layout for all.
_LEAD = 2  # threads on half-edges that are as fast as one that sweeps
_MOST_ROOM = 2**24  # vectors for all threads together, 1 GB in float32
_LEAST_TURN, _MOST_TURN = 2**17, 2**23  # vectors, about a millisecond and a tenth of a second


def suits(edges: Edges, channels: int, penalty: str) -> bool:
    """Whether sweeps are faster than half-edges. Both give the same bits."""
    if penalty not in kernels.SWEPT_PENALTIES or not edges.count or channels <= LANES // 4:
        return False
    if channels > LANES and not PENALTIES[penalty].separable:
        return False
    sections, width = edges.derived(sections_of), _lanes(edges, channels, penalty).width
    busy = min(-(-channels // width) * edges.count / sections.most_edges, available())
    fast = edges.count < _SMALL or _LEAD * busy >= available()
    return fast and busy * (4 * sections.most_nodes + sections.most_edges) <= _MOST_ROOM


def _lanes(edges: Edges, channels: int, penalty: str) -> Lanes:
    """Two narrow jobs in the place of one wide one can take a thread each.

    The threads have no part in this choice, since the weights' gradients add up by vector.
    """
    narrow, wide = _SHAPES
    alone = channels <= wide.width and edges.derived(sections_of).most_edges > _SMALL
    return narrow if channels <= narrow.width or (alone and PENALTIES[penalty].separable) else wide


class Swept:
    """It takes and gives what `Unrolled` does."""

    def __init__(
        self,
        edges: Edges,
        targets: np.ndarray,
        weight: np.ndarray | None,
        gamma: np.ndarray,
        beta: np.ndarray,
        iteration: Iteration,
    ) -> None:
        self.targets, self.dtype = writable(targets), targets.dtype
        self.num_iters, self.num_edges = iteration.num_iters, edges.count
        penalty, channels = code_of(iteration.penalty), targets.shape[1]
        self.plan = kernels.Plan(self.num_iters, penalty, iteration.from_targets, iteration.average)
        self.lanes = _lanes(edges, channels, iteration.penalty)
        self.blocks = -(-channels // self.lanes.width)
        self.sections, (ends, self.order, ready) = (
            edges.derived(sections_of),
            edges.derived(tiles_of),
        )
        weight = np.ones(edges.count, self.dtype) if weight is None else weight.take(self.order)
        self.sweep = kernels.Sweep(
            ends, ready, self.sections.bounds, weight, writable(gamma), writable(beta)
        )
        each_edge = self.num_iters * tape_bytes(penalty, self.lanes, targets.itemsize)
        # An odd size tells it from a tape of half-edges, should the threads change between passes.
        self.tape_size = each_edge * self.num_edges * self.blocks | 1

    def _rooms(self, iterates: int, besides: int) -> list[kernels.Room]:
        """One for each thread, and more if the last jobs would otherwise leave threads idle."""
        bounds, nodes, edges = self.sections
        jobs = (len(bounds) - 1) * self.blocks
        count = -(-jobs // max(jobs // available(), 1))
        hot = 2 * nodes
        cold = 4 * nodes
        duals = 4 * nodes + edges + edges % 2
        shape = (count, duals + iterates * (nodes + nodes % 2), self.lanes.width)
        needed = besides + self.targets.nbytes + math.prod(shape) * self.dtype.itemsize
        require_tape(needed, self.num_iters, self.num_edges, self.targets.shape[1])
        return [
            kernels.Room(
                np.array([-1]),
                np.array([0]),
                room[:hot],
                room[hot:cold],
                room[cold:duals],
                room[duals:],
            )
            for room in aligned_zeros(shape, self.dtype, clear=False)
        ]

    def _run(
        self, kernel: Callable[..., bool], rooms: list[kernels.Room], *args: object
    ) -> np.ndarray:
        """The threads take turns in the rooms, until no job is left.

        A room must reach the cache anew for each turn, so a job is cut into no more turns than it
        takes to keep all threads busy.
        """
        out = aligned_zeros(self.targets.shape, self.dtype, clear=False)
        job = self.num_iters * (self.sections.most_nodes + self.sections.most_edges)
        turn = min(max(job // available(), _LEAST_TURN), _MOST_TURN)
        queue, free = kernels.Queue(np.zeros(1, np.int64), self.blocks, turn), deque(rooms)

        def work(_: int) -> None:
            with suppress(IndexError):
                while room := free.popleft():
                    stop_if_cancelled()
                    if not kernel(self.lanes, self.sweep, self.plan, queue, room, out, *args):
                        free.append(room)

        each(work, range(min(len(rooms), available())))
        return out

    def forward(self, record: bool) -> tuple[np.ndarray, np.ndarray]:
        rooms = self._rooms(0, self.tape_size * record)
        tape = aligned_zeros((self.tape_size * record,), np.uint8, clear=False)
        return self._run(kernels.forward, rooms, self.targets, self._views(tape)), tape

    def _views(self, tape: np.ndarray) -> Tape:
        return Tape(tape, tape[: len(tape) // 8 * 8].view(self.dtype))

    def backward(
        self, seed: np.ndarray, tape: np.ndarray, coefficients: bool
    ) -> tuple[np.ndarray, ...]:
        sizes = (2 * self.num_edges, len(seed), len(seed))
        besides = coefficients * self.blocks * sum(sizes) * self.dtype.itemsize
        rooms = self._rooms(self.num_iters * coefficients, besides)
        args = (writable(seed), self._views(tape), self.targets)
        if not coefficients:
            return self._run(kernels.backward, rooms, *args, None), *np.empty((3, 0), self.dtype)
        gradients = Coefficients(*(np.zeros((self.blocks, size), self.dtype) for size in sizes))
        out = self._run(kernels.backward, rooms, *args, gradients)
        halves, by_weight = gradients.weights, np.empty(self.num_edges, self.dtype)
        by_weight[self.order] = (halves[:, ::2] + halves[:, 1::2]).sum(0)
        return out, by_weight, gradients.gammas.sum(0), gradients.betas.sum(0)
