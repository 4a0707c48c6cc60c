"""Algorithm 1 and its adjoint with each edge once. `paper_kernels.py` derives both.

A *job* is one vector of channels on a section of nodes that no edge leaves, so it needs no other
thread. Once the edges at some nodes are done, these nodes have all their flow, and no later edge
reads them, so they are updated in place. That halves the duals and the work on them, and adds in
the same order as the half-edges do.

Each node has two vectors in `hot`, which edges touch, and two in `cold`. Forward they are x and the
flow, then the mean and the target. Backward they are u and the carry, then t̂ and the seed.
"""

from typing import NamedTuple

import numpy as np

from ..._graph.tiles import SPACING
from ..._runtime.compile import inlined, vector_kernel
from ..._runtime.intrinsics import (
    Lanes,
    Vector,
    add_row_sums,
    atomic_increment,
    broadcast,
    entry,
    flush_subnormals,
    full_like,
    load,
    multiply_add,
    prefetch,
    restore_mode,
    shifted,
    store,
    where,
    width_of,
)
from .paper_kernels import SHRINK, Coefficients
from .penalties import L1, L2, SQUARED, Tape, dual_step, pull_back, record
from .steps import advance, everywhere, retreat, share_of_output

_CHUNK = 64  # nodes that are updated together, which keeps both loops free of branches
_LOOKAHEAD = 32  # edges or rows

SWEPT_PENALTIES = ("l1", "l2", "squared")  # those that have a loop here


class Sweep(NamedTuple):
    ends: np.ndarray  # these two of the `Tiles`
    ready: np.ndarray
    bounds: np.ndarray  # of the `Sections`
    weights: np.ndarray  # in the order of `ends`
    gammas: np.ndarray
    betas: np.ndarray


class Plan(NamedTuple):
    num_iters: int
    penalty: int
    from_targets: bool
    average: bool


class Queue(NamedTuple):
    taken: np.ndarray  # [1]: a count of the jobs, which all threads share
    blocks: int  # vectors of channels
    turn: int  # the work allowed in one call


class Room(NamedTuple):
    """Where a job is worked on."""

    job: np.ndarray  # [1]: the one in hand, or −1
    next_pass: np.ndarray  # [1]
    hot: np.ndarray
    cold: np.ndarray
    duals: np.ndarray
    adjoints: np.ndarray  # of the iterates


class Job(NamedTuple):
    low: int  # the first node, and the one after the last
    high: int
    first: int  # the same for edges
    last: int
    block: int


class Stretch(NamedTuple):
    """Some edges in one iteration."""

    first: int
    last: int
    k: int
    tape_offset: int
    has_duals: bool


@vector_kernel
def forward(
    lanes: Lanes,
    sweep: Sweep,
    plan: Plan,
    queue: Queue,
    room: Room,
    out: np.ndarray,
    targets: np.ndarray,
    tape: Tape,
) -> bool:
    """Work on jobs for a while, and tell whether none is left. An empty tape is not recorded."""
    float_mode = flush_subnormals()
    num_iters, work = plan.num_iters, 0
    while work < queue.turn and _holds_job(sweep, queue, room):
        job, k = _next_pass(sweep, queue, room, num_iters)
        if k == 0:
            _begin(lanes, job, room, targets, plan.from_targets)
        _iterate(lanes, sweep, plan, job, room, k, tape, None)
        if k == num_iters - 1:
            _end(lanes, job, room, -1 if plan.average else 0, plan.average, out)
        work += job.high - job.low + job.last - job.first
    restore_mode(float_mode)
    return not _holds_job(sweep, queue, room)


@vector_kernel
def backward(
    lanes: Lanes,
    sweep: Sweep,
    plan: Plan,
    queue: Queue,
    room: Room,
    out: np.ndarray,
    seeds: np.ndarray,
    tape: Tape,
    targets: np.ndarray,
    gradients: Coefficients | None,
) -> bool:
    """Likewise. For `gradients`, the forward passes follow again.

    Each of them has a row for each block, and those of the weights have both ends of each edge.
    """
    float_mode = flush_subnormals()
    num_iters, work = plan.num_iters, 0
    passes = num_iters + 1 if gradients is None else 2 * num_iters + 1
    while work < queue.turn and _holds_job(sweep, queue, room):
        job, step = _next_pass(sweep, queue, room, passes)
        if step == 0:
            _begin(lanes, job, room, seeds, False)
        if step <= num_iters:
            _backpropagate(lanes, sweep, plan, job, room, num_iters - step, tape)
        elif gradients is not None:
            _iterate(lanes, sweep, plan, job, room, step - num_iters - 1, _no_tape(tape), gradients)
        if step == num_iters:
            _end(lanes, job, room, 1 if plan.from_targets else -1, True, out)
            if gradients is not None:
                _begin(lanes, job, room, targets, plan.from_targets)
        work += job.high - job.low + job.last - job.first
    restore_mode(float_mode)
    return not _holds_job(sweep, queue, room)


@inlined
def _no_tape(tape: Tape) -> Tape:
    return Tape(tape.bits[:0], tape.numbers)


@inlined
def _holds_job(sweep: Sweep, queue: Queue, room: Room) -> bool:
    """Take a job if none is in hand."""
    if room.job[0] < 0:
        room.job[0] = atomic_increment(queue.taken, 0)
    num_jobs = (len(sweep.bounds) - 1) * queue.blocks
    return room.job[0] < num_jobs


@inlined
def _next_pass(sweep: Sweep, queue: Queue, room: Room, passes: int) -> tuple[Job, int]:
    section, block = room.job[0] // queue.blocks, room.job[0] % queue.blocks
    step = room.next_pass[0]
    room.next_pass[0] += 1
    if step + 1 == passes:
        room.job[0], room.next_pass[0] = -1, 0
    low, high = entry(sweep.bounds, section), entry(sweep.bounds, section + 1)
    return Job(low, high, entry(sweep.ready, low), entry(sweep.ready, high), block), step


@inlined
def _begin(lanes: Lanes, job: Job, room: Room, values: np.ndarray, as_start: bool) -> None:
    """Fetch the targets or seeds, and clear the nodes."""
    low = job.low
    high = job.high
    block = job.block
    hot, cold = room.hot, room.cold
    zero, width = full_like(load(lanes, hot, 0), 0), width_of(lanes)
    count = values.shape[1] - block * width
    for i in range(high - low):
        row = values[low + i]
        prefetch(lanes, row, block + _LOOKAHEAD * values.shape[1] // width)
        if count < width:
            store(cold, 2 * i + 1, zero)
            for c in range(count):
                cold[2 * i + 1, c] = row[block * width + c]
        value = load(lanes, row, block) if count >= width else load(lanes, cold, 2 * i + 1)
        store(hot, 2 * i, value if as_start else zero)
        store(hot, 2 * i + 1, zero)
        store(cold, 2 * i, zero)
        store(cold, 2 * i + 1, value)


@inlined
def _end(lanes: Lanes, job: Job, room: Room, which: int, with_cold: bool, out: np.ndarray) -> None:
    """Write the first cold vector, the hot one `which` unless that is −1, or their sum."""
    low = job.low
    high = job.high
    block = job.block
    hot, cold = room.hot, room.cold
    width = width_of(lanes)
    count = out.shape[1] - block * width
    for i in range(high - low):
        value = load(lanes, cold, 2 * i) if with_cold else load(lanes, hot, 2 * i + which)
        if with_cold and which >= 0:
            value += load(lanes, hot, 2 * i + which)
        if count >= width:
            store(out[low + i], block, value)
            continue
        store(hot, 0, value)
        for c in range(count):
            out[low + i, block * width + c] = hot[0, c]


@inlined
def _tape_offset(sweep: Sweep, plan: Plan, job: Job, k: int) -> int:
    """What to add to an edge's position. The tape goes by block, section, iteration and edge."""
    before = plan.num_iters * (job.block * len(sweep.ends) + job.first)
    return before + k * (job.last - job.first) - job.first


@inlined
def _ends(lanes: Lanes, ends: np.ndarray, hot: np.ndarray, e: int) -> tuple[np.ndarray, np.ndarray]:
    """`hot` at both ends of an edge."""
    scale = 2 * width_of(lanes) // SPACING
    return shifted(hot, scale * entry(ends, 2 * e)), shifted(hot, scale * entry(ends, 2 * e + 1))


@inlined
def _look_ahead(
    lanes: Lanes, ends: np.ndarray, job: Job, hot: np.ndarray, dual: np.ndarray, e: int
) -> None:
    """Ask for a later edge's dual and greater end. The lesser ends ascend, and need no help."""
    prefetch(lanes, dual, e + _LOOKAHEAD)
    _, j = _ends(lanes, ends, hot, min(e + _LOOKAHEAD // 2, job.last - 1))
    prefetch(lanes, j, 0)
    prefetch(lanes, j, 1)


@inlined
def _duals(
    lanes: Lanes, job: Job, room: Room, stretch: Stretch
) -> tuple[np.ndarray, Vector, Vector]:
    """The duals by position, the lanes in which they exist yet, and the factor of d in p."""
    like = load(lanes, room.hot, 0)
    exists = everywhere(lanes, room.hot, stretch.has_duals)
    lead = full_like(like, 1.0 if stretch.k else 0.5)
    return shifted(room.duals, -job.first * width_of(lanes)), exists, lead


@inlined
def _forward_edges(
    lanes: Lanes,
    sweep: Sweep,
    job: Job,
    room: Room,
    stretch: Stretch,
    penalty: int,
    tape: Tape,
    gradients: Coefficients | None,
) -> None:
    e, k = stretch.first, stretch.k
    hot, ends = room.hot, sweep.ends
    dual, exists, lead = _duals(lanes, job, room, stretch)
    while e < stretch.last:
        _look_ahead(lanes, ends, job, hot, dual, e)
        i, j = _ends(lanes, ends, hot, e)
        difference = load(lanes, i, 0) - load(lanes, j, 0)
        p = multiply_add(difference, lead, where(exists, load(lanes, dual, e), 0))
        y, w = dual_step(penalty, p, full_like(p, SHRINK)), broadcast(lanes, sweep.weights, e)
        store(dual, e, multiply_add(difference, -0.5, y))
        store(i, 1, multiply_add(w, y, load(lanes, i, 1)))
        store(j, 1, multiply_add(-w, y, load(lanes, j, 1)))
        if gradients is not None:
            halves = gradients.weights[job.block]
            add_row_sums(halves, 2 * e, _push(lanes, sweep, job, room, k, 2 * e) * y)
            add_row_sums(halves, 2 * e + 1, _push(lanes, sweep, job, room, k, 2 * e + 1) * -y)
        elif len(tape.bits):
            record(penalty, tape, stretch.tape_offset + e, p, y)
        e += 1


@inlined
def _push(lanes: Lanes, sweep: Sweep, job: Job, room: Room, k: int, end: int) -> Vector:
    """−u at one end of an edge."""
    low, i = job.low, entry(sweep.ends, end) // SPACING
    gamma, beta = broadcast(lanes, sweep.gammas, low + i), broadcast(lanes, sweep.betas, low + i)
    return gamma * ((beta - 1) * load(lanes, room.adjoints, k * (job.high - low) + i))


@inlined
def _iterate(
    lanes: Lanes,
    sweep: Sweep,
    plan: Plan,
    job: Job,
    room: Room,
    k: int,
    tape: Tape,
    gradients: Coefficients | None,
) -> None:
    hot, cold = room.hot, room.cold
    low, high = job.low, job.high
    offset = _tape_offset(sweep, plan, job, k)
    zero, share = full_like(load(lanes, hot, 0), 0), 1 / (k + 1)
    for chunk in range(low, high, _CHUNK):
        stop = min(chunk + _CHUNK, high)
        stretch = Stretch(entry(sweep.ready, chunk), entry(sweep.ready, stop), k, offset, k > 0)
        if plan.penalty == L1 and len(tape.bits):  # Constants give each case a loop of its own.
            _forward_edges(lanes, sweep, job, room, stretch, L1, tape, gradients)
        elif plan.penalty == L1:
            _forward_edges(lanes, sweep, job, room, stretch, L1, _no_tape(tape), gradients)
        elif plan.penalty == L2:
            _forward_edges(lanes, sweep, job, room, stretch, L2, tape, gradients)
        elif plan.penalty == SQUARED:
            _forward_edges(lanes, sweep, job, room, stretch, SQUARED, _no_tape(tape), gradients)
        for i in range(chunk - low, stop - low):
            gamma, beta = (
                broadcast(lanes, sweep.gammas, low + i),
                broadcast(lanes, sweep.betas, low + i),
            )
            flow, target = load(lanes, hot, 2 * i + 1), load(lanes, cold, 2 * i + 1)
            v, new = advance(load(lanes, hot, 2 * i), flow, target, gamma, beta)
            store(hot, 2 * i, new)
            store(hot, 2 * i + 1, zero)
            if gradients is None:
                mean = load(lanes, cold, 2 * i)
                store(cold, 2 * i, multiply_add(new - mean, share, mean))
            else:
                adjoint = load(lanes, room.adjoints, k * (high - low) + i)
                add_row_sums(gradients.gammas[job.block], low + i, (beta - 1) * adjoint * flow)
                add_row_sums(gradients.betas[job.block], low + i, adjoint * (target - v))


@inlined
def _backward_edges(
    lanes: Lanes,
    sweep: Sweep,
    job: Job,
    room: Room,
    stretch: Stretch,
    penalty: int,
    tape: Tape,
) -> None:
    e = stretch.first
    hot, ends = room.hot, sweep.ends
    dual, exists, lead = _duals(lanes, job, room, stretch)
    while e < stretch.last:
        _look_ahead(lanes, ends, job, hot, dual, e)
        i, j = _ends(lanes, ends, hot, e)
        difference, w = load(lanes, j, 0) - load(lanes, i, 0), broadcast(lanes, sweep.weights, e)
        later = where(exists, load(lanes, dual, e), 0)
        y = multiply_add(w, difference, later)
        p = pull_back(penalty, lanes, tape, stretch.tape_offset + e, y, full_like(y, SHRINK))
        store(dual, e, p)
        change = multiply_add(later, -0.5, p * lead)
        store(i, 1, load(lanes, i, 1) + change)
        store(j, 1, load(lanes, j, 1) - change)
        e += 1


@inlined
def _backpropagate(
    lanes: Lanes, sweep: Sweep, plan: Plan, job: Job, room: Room, k: int, tape: Tape
) -> None:
    """The pass for x_k."""
    hot, cold = room.hot, room.cold
    low, high = job.low, job.high
    num_iters = plan.num_iters
    offset = _tape_offset(sweep, plan, job, k)
    share = share_of_output(k, num_iters, plan.average)
    for chunk in range(low, high, _CHUNK):
        stop = min(chunk + _CHUNK, high)
        last = entry(sweep.ready, stop) if k < num_iters else 0
        stretch = Stretch(entry(sweep.ready, chunk), last, k, offset, k < num_iters - 1)
        if plan.penalty == L1:
            _backward_edges(lanes, sweep, job, room, stretch, L1, tape)
        elif plan.penalty == L2:
            _backward_edges(lanes, sweep, job, room, stretch, L2, tape)
        elif plan.penalty == SQUARED:
            _backward_edges(lanes, sweep, job, room, stretch, SQUARED, tape)
        for i in range(chunk - low, stop - low if k else 0):
            seed, beta = load(lanes, cold, 2 * i + 1), broadcast(lanes, sweep.betas, low + i)
            adjoint, passed = retreat(seed, share, load(lanes, hot, 2 * i + 1), beta)
            if len(room.adjoints):
                store(room.adjoints, (k - 1) * (high - low) + i, adjoint)
            store(cold, 2 * i, multiply_add(beta, adjoint, load(lanes, cold, 2 * i)))
            store(hot, 2 * i, broadcast(lanes, sweep.gammas, low + i) * passed)
            store(hot, 2 * i + 1, passed)
