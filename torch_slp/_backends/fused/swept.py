"""Launching the sweeps: each thread takes whole vectors of channels, on whole graphs of a batch."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._compile import int64, kernel
from ..._graph.edges import Edges
from ..._graph.halfedges import aligned_zeros
from ..._memory import require_tape
from ..._penalties import PENALTIES
from ..._threads import available, each, stop_if_cancelled
from . import sweep_kernels as kernels
from .intrinsics import LANES, Lanes
from .paper_kernels import PLAIN, RECORD, REPLAY
from .penalties import Tape, tape_bytes
from .sweep_kernels import Job, Room

_SHAPES = Lanes(LANES // 2, 1), Lanes(LANES, 1)
_RANGE = 1000  # nodes, so that a range of small graphs stays in the cache for all iterations
_SMALL = 20_000  # edges. Below this, one thread's sweeps beat building a layout for all.
_LARGE = 200_000  # nodes. Above this, a room for each thread costs too much memory.
_WORK_PER_CALL = 2**23


def suits(edges: Edges, channels: int, penalty: str) -> bool:
    """It must not depend on the threads: the backward pass has to choose as the forward one did."""
    if not PENALTIES[penalty].separable or not edges.count or channels <= LANES // 4:
        return False
    return edges.count < _SMALL or (channels > LANES and edges.num_nodes < _LARGE)


def _starts_and_ranges(edges: Edges) -> tuple[np.ndarray, list[int]]:
    starts, bounds = np.zeros((2, edges.num_nodes + 1), np.int64)
    return starts, bounds[: _scan(edges.ends, starts, bounds)].tolist()


@kernel
def _scan(ends: np.ndarray, starts: np.ndarray, bounds: np.ndarray) -> int:
    size, count, reach = len(starts) - 1, 1, 0
    for e in range(ends.shape[1]):
        starts[ends[0, e] + 1] += 1
    for i in range(size):
        starts[i + 1] += starts[i]
        if starts[i + 1] > starts[i]:
            reach = max(reach, int64(ends[1, starts[i + 1] - 1]))
        if i + 1 == size or (reach <= i and i + 1 - bounds[count - 1] >= _RANGE):
            bounds[count], count = i + 1, count + 1
    return count


class Swept:
    """It takes and gives what `Unrolled` does."""

    def __init__(
        self,
        edges: Edges,
        targets: np.ndarray,
        weight: np.ndarray | None,
        gamma: np.ndarray,
        beta: np.ndarray,
        num_iters: int,
        penalty: str,
        from_targets: bool,
        average: bool,
    ) -> None:
        self.targets, self.dtype, self.num_edges = targets, targets.dtype, edges.count
        self.num_iters, self.from_targets, self.average = num_iters, from_targets, average
        self.penalty, channels = PENALTIES[penalty].code, targets.shape[1]
        self.lanes = _SHAPES[channels > _SHAPES[0].width]
        self.blocks = -(-channels // self.lanes.width)
        self.starts, self.bounds = edges.derived(_starts_and_ranges)
        values = (np.ones(1) if weight is None else weight, gamma, beta)
        self.sweep = (
            *edges.ends,
            self.starts,
            *(np.require(v, self.dtype, ["C", "W"]) for v in values),
        )
        self.stride = num_iters * tape_bytes(self.penalty, self.lanes, targets.itemsize)
        self.tape_size = self.stride * self.num_edges * self.blocks

    def _padded(self, values: np.ndarray) -> np.ndarray:
        if values.shape[1] % self.lanes.width == 0:
            return np.require(values, self.dtype, ["C", "W"])
        padded = aligned_zeros((len(values), self.blocks * self.lanes.width), self.dtype)
        padded[:, : values.shape[1]] = values
        return padded

    def _tape(self, job: Job, tape: np.ndarray) -> Tape:
        first = self.stride * (job[2] * self.num_edges + self.starts[job[0]])
        return tape[first:], np.empty(0, self.dtype)

    def _calls(self, job: Job, passes: int) -> Iterator[tuple[int, int]]:
        work = int(self.starts[job[1]] - self.starts[job[0]]) + job[1] - job[0]
        step = _WORK_PER_CALL // work + 1
        for done in range(0, passes, step):
            stop_if_cancelled()
            yield done, min(step, passes - done)

    def _each(self, run: Callable[[Job, Room, np.ndarray], None], iterates: int) -> np.ndarray:
        """The output of all jobs. Each thread keeps its room from one to the next."""
        spans = zip(self.bounds, self.bounds[1:], strict=False)
        jobs = [(*span, block, self.blocks) for span in spans for block in range(self.blocks)]
        nodes, edges = (int(np.diff(b).max()) for b in (self.bounds, self.starts[self.bounds]))
        sizes, threads = (
            (2 * nodes, 3 * nodes, edges, iterates * nodes),
            min(available(), len(jobs)),
        )
        self._require_room(threads * sum(sizes) * self.lanes.width * self.dtype.itemsize)
        out = np.empty((len(self.targets), self.blocks * self.lanes.width), self.dtype)
        queue = iter(jobs)

        def work(_: int) -> None:
            hot, cold, dual, kept = (
                aligned_zeros((n, self.lanes.width), self.dtype, False) for n in sizes
            )
            for job in queue:
                run(job, (hot, cold, dual, kept), out)

        each(work, range(threads))
        return np.ascontiguousarray(out[:, : self.targets.shape[1]])

    def _require_room(self, needed: int) -> None:
        needed += 3 * self.targets.nbytes
        require_tape(needed, self.num_iters, self.num_edges, self.targets.shape[1])

    def _iterate(self, job: Job, room: Room, targets: np.ndarray, *mode: object) -> None:
        fixed = (self.lanes, self.sweep, job, room)
        kernels.begin(*fixed, targets, self.from_targets)
        for done, count in self._calls(job, self.num_iters):
            kernels.iterate(*fixed, self.penalty, done, count, *mode)

    def forward(self, record: bool) -> tuple[np.ndarray, np.ndarray]:
        self._require_room(self.tape_size * record)
        tape, targets = np.empty(self.tape_size * record, np.uint8), self._padded(self.targets)
        unused = (np.empty(0, self.dtype),) * 3

        def run(job: Job, room: Room, out: np.ndarray) -> None:
            mode = RECORD if record else PLAIN
            self._iterate(job, room, targets, mode, self._tape(job, tape), unused)
            kernels.end(self.lanes, job, room, not self.average, self.average, out)

        return self._each(run, 0), tape

    def backward(
        self, seed: np.ndarray, tape: np.ndarray, coefficients: bool
    ) -> tuple[np.ndarray, ...]:
        seeds, targets = self._padded(seed), self._padded(self.targets) if coefficients else seed
        sizes = (self.num_edges, len(seed), len(seed))
        totals = [np.zeros((self.blocks, size * coefficients), self.dtype) for size in sizes]

        def run(job: Job, room: Room, out: np.ndarray) -> None:
            fixed, bits = (self.lanes, self.sweep, job, room), self._tape(job, tape)
            kernels.begin(*fixed, seeds, False)
            for done, count in self._calls(job, self.num_iters + 1):
                rest = (self.penalty, done, count, self.num_iters, self.average, bits)
                kernels.backpropagate(*fixed, *rest)
            kernels.end(self.lanes, job, room, self.from_targets, True, out)
            if coefficients:
                self._iterate(job, room, targets, REPLAY, bits, tuple(t[job[2]] for t in totals))

        return self._each(run, self.num_iters * coefficients), *(total.sum(0) for total in totals)
