"""Algorithm 1 and its adjoint with each edge once. `paper_kernels.py` derives both.

A *job* is one vector of channels on a range of nodes that no edge leaves, so it needs no other
thread. Once the edges at some nodes are done, these nodes have all their flow, and no later edge
reads them, so they are updated in place. That halves the duals and the work on them, and adds in
the same order as the half-edges do.

Each node has two vectors in `hot`, which edges touch, and two in `cold`. Forward they are x and the
flow, then the mean and the target. Backward they are u and the carry, then t̂ and the seed.
"""

import numpy as np

from ..._compile import inlined, kernel
from ..._graph.tiles import SPACING
from .intrinsics import (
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
from .paper_kernels import SHRINK
from .penalties import L1, SQUARED, dual_step, pull_back, record
from .steps import advance, retreat

_CHUNK = 64  # nodes that are updated together, which keeps both loops free of branches
_LOOKAHEAD = 32  # edges or rows

# `ends` and `ready` of the `Tiles`, the bounds of the `Ranges`, w in the same order, γ and β.
Sweep = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# The number of iterations, the penalty, whether to start from the targets, and to average.
Plan = tuple[int, int, bool, bool]
# A shared count of the jobs taken, the vectors of channels, and the work allowed in one call.
Queue = tuple[np.ndarray, int, int]
# The job in hand and its next pass, `hot`, `cold`, the duals, and the adjoints of the iterates.
Room = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# The first node and the one after the last, the same for edges, and the vector of channels.
Job = tuple[int, int, int, int, int]
# The first edge and the one after the last, the iteration, the tape's offset, and if duals exist.
Span = tuple[int, int, int, int, bool]
# The gradients of w from both ends of each edge, of γ and of β. Each has a row for each vector.
Gradients = tuple[np.ndarray, np.ndarray, np.ndarray]


@kernel
def forward(
    lanes: Lanes,
    sweep: Sweep,
    plan: Plan,
    queue: Queue,
    room: Room,
    out: np.ndarray,
    targets: np.ndarray,
    tape: np.ndarray,
) -> bool:
    """Work on jobs for a while, and tell whether none is left. An empty tape is not recorded."""
    float_mode, (num_iters, _, from_targets, average), work = flush_subnormals(), plan, 0
    while work < queue[2] and _holds_job(sweep, queue, room):
        job, k = _next_pass(sweep, queue, room, num_iters)
        if k == 0:
            _begin(lanes, job, room, targets, from_targets)
        _iterate(lanes, sweep, plan, job, room, k, tape, None)
        if k == num_iters - 1:
            _end(lanes, job, room, -1 if average else 0, average, out)
        work += job[1] - job[0] + job[3] - job[2]
    restore_mode(float_mode)
    return not _holds_job(sweep, queue, room)


@kernel
def backward(
    lanes: Lanes,
    sweep: Sweep,
    plan: Plan,
    queue: Queue,
    room: Room,
    out: np.ndarray,
    seeds: np.ndarray,
    tape: np.ndarray,
    targets: np.ndarray,
    gradients: Gradients | None,
) -> bool:
    """Likewise. For `gradients`, the forward passes follow again."""
    float_mode, (num_iters, _, from_targets, _), work = flush_subnormals(), plan, 0
    passes = num_iters + 1 if gradients is None else 2 * num_iters + 1
    while work < queue[2] and _holds_job(sweep, queue, room):
        job, step = _next_pass(sweep, queue, room, passes)
        if step == 0:
            _begin(lanes, job, room, seeds, False)
        if step <= num_iters:
            _backpropagate(lanes, sweep, plan, job, room, num_iters - step, tape)
        elif gradients is not None:
            _iterate(lanes, sweep, plan, job, room, step - num_iters - 1, tape[:0], gradients)
        if step == num_iters:
            _end(lanes, job, room, 1 if from_targets else -1, True, out)
            if gradients is not None:
                _begin(lanes, job, room, targets, from_targets)
        work += job[1] - job[0] + job[3] - job[2]
    restore_mode(float_mode)
    return not _holds_job(sweep, queue, room)


@inlined
def _holds_job(sweep: Sweep, queue: Queue, room: Room) -> bool:
    """Take a job if none is in hand."""
    cursor = room[0]
    if cursor[0] < 0:
        cursor[0] = atomic_increment(queue[0], 0)
    return cursor[0] < (len(sweep[2]) - 1) * queue[1]


@inlined
def _next_pass(sweep: Sweep, queue: Queue, room: Room, passes: int) -> tuple[Job, int]:
    cursor, ready, bounds = room[0], sweep[1], sweep[2]
    part, block, step = cursor[0] // queue[1], cursor[0] % queue[1], cursor[1]
    cursor[1] += 1
    if cursor[1] == passes:
        cursor[0], cursor[1] = -1, 0
    low, high = entry(bounds, part), entry(bounds, part + 1)
    return (low, high, entry(ready, low), entry(ready, high), block), step


@inlined
def _begin(lanes: Lanes, job: Job, room: Room, values: np.ndarray, as_start: bool) -> None:
    """Fetch the targets or seeds, and clear the nodes."""
    (low, high, _, _, block), (_, hot, cold, _, _) = job, room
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
    (low, high, _, _, block), (_, hot, cold, _, _) = job, room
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
    """What to add to an edge's position. The tape goes by vector, range, iteration and edge."""
    _, _, first, last, block = job
    return plan[0] * (block * len(sweep[0]) + first) + k * (last - first) - first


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
    _, j = _ends(lanes, ends, hot, min(e + _LOOKAHEAD // 2, job[3] - 1))
    prefetch(lanes, j, 0)
    prefetch(lanes, j, 1)


@inlined
def _duals(lanes: Lanes, job: Job, room: Room, span: Span) -> tuple[np.ndarray, Vector, Vector]:
    """The duals by position, the lanes in which they exist yet, and the factor of d in p."""
    like = load(lanes, room[1], 0)
    exists, lead = full_like(like, 1.0 * span[4]) > 0, full_like(like, 1.0 if span[2] else 0.5)
    return shifted(room[3], -job[2] * width_of(lanes)), exists, lead


@inlined
def _forward_edges(
    lanes: Lanes,
    sweep: Sweep,
    job: Job,
    room: Room,
    span: Span,
    penalty: int,
    tape: np.ndarray,
    gradients: Gradients | None,
) -> None:
    (e, last, k, offset, _), hot, ends = span, room[1], sweep[0]
    dual, exists, lead = _duals(lanes, job, room, span)
    while e < last:
        _look_ahead(lanes, ends, job, hot, dual, e)
        i, j = _ends(lanes, ends, hot, e)
        difference = load(lanes, i, 0) - load(lanes, j, 0)
        p = multiply_add(difference, lead, where(exists, load(lanes, dual, e), 0))
        y, w = dual_step(penalty, p, full_like(p, SHRINK)), broadcast(lanes, sweep[3], e)
        store(dual, e, multiply_add(difference, -0.5, y))
        store(i, 1, multiply_add(w, y, load(lanes, i, 1)))
        store(j, 1, multiply_add(-w, y, load(lanes, j, 1)))
        if gradients is not None:
            halves = gradients[0][job[4]]
            add_row_sums(halves, 2 * e, _push(lanes, sweep, job, room, k, 2 * e) * y)
            add_row_sums(halves, 2 * e + 1, _push(lanes, sweep, job, room, k, 2 * e + 1) * -y)
        elif len(tape):
            record(penalty, (tape, hot), offset + e, p, y)
        e += 1


@inlined
def _push(lanes: Lanes, sweep: Sweep, job: Job, room: Room, k: int, end: int) -> Vector:
    """−u at one end of an edge."""
    low, i = job[0], entry(sweep[0], end) // SPACING
    gamma, beta = broadcast(lanes, sweep[4], low + i), broadcast(lanes, sweep[5], low + i)
    return gamma * ((beta - 1) * load(lanes, room[4], k * (job[1] - low) + i))


@inlined
def _iterate(
    lanes: Lanes,
    sweep: Sweep,
    plan: Plan,
    job: Job,
    room: Room,
    k: int,
    tape: np.ndarray,
    gradients: Gradients | None,
) -> None:
    (_, ready, _, _, gammas, betas), (_, hot, cold, _, adjoints) = sweep, room
    (low, high, _, _, block), offset = job, _tape_offset(sweep, plan, job, k)
    zero, share = full_like(load(lanes, hot, 0), 0), 1 / (k + 1)
    for chunk in range(low, high, _CHUNK):
        stop = min(chunk + _CHUNK, high)
        span = (entry(ready, chunk), entry(ready, stop), k, offset, k > 0)
        if plan[1] == L1 and len(tape):  # Constants give each case a loop of its own.
            _forward_edges(lanes, sweep, job, room, span, L1, tape, gradients)
        elif plan[1] == L1:
            _forward_edges(lanes, sweep, job, room, span, L1, tape[:0], gradients)
        else:
            _forward_edges(lanes, sweep, job, room, span, SQUARED, tape[:0], gradients)
        for i in range(chunk - low, stop - low):
            gamma, beta = broadcast(lanes, gammas, low + i), broadcast(lanes, betas, low + i)
            flow, target = load(lanes, hot, 2 * i + 1), load(lanes, cold, 2 * i + 1)
            v, new = advance(load(lanes, hot, 2 * i), flow, target, gamma, beta)
            store(hot, 2 * i, new)
            store(hot, 2 * i + 1, zero)
            if gradients is None:
                mean = load(lanes, cold, 2 * i)
                store(cold, 2 * i, multiply_add(new - mean, share, mean))
            else:
                adjoint = load(lanes, adjoints, k * (high - low) + i)
                add_row_sums(gradients[1][block], low + i, (beta - 1) * adjoint * flow)
                add_row_sums(gradients[2][block], low + i, adjoint * (target - v))


@inlined
def _backward_edges(
    lanes: Lanes, sweep: Sweep, job: Job, room: Room, span: Span, penalty: int, tape: np.ndarray
) -> None:
    (e, last, _, offset, _), hot, ends = span, room[1], sweep[0]
    dual, exists, lead = _duals(lanes, job, room, span)
    while e < last:
        _look_ahead(lanes, ends, job, hot, dual, e)
        i, j = _ends(lanes, ends, hot, e)
        difference, w = load(lanes, j, 0) - load(lanes, i, 0), broadcast(lanes, sweep[3], e)
        later = where(exists, load(lanes, dual, e), 0)
        y = multiply_add(w, difference, later)
        p = pull_back(penalty, lanes, (tape, hot), offset + e, y, full_like(y, SHRINK))
        store(dual, e, p)
        change = multiply_add(later, -0.5, p * lead)
        store(i, 1, load(lanes, i, 1) + change)
        store(j, 1, load(lanes, j, 1) - change)
        e += 1


@inlined
def _backpropagate(
    lanes: Lanes, sweep: Sweep, plan: Plan, job: Job, room: Room, k: int, tape: np.ndarray
) -> None:
    """The pass for x_k."""
    (_, ready, _, _, gammas, betas), (_, hot, cold, _, adjoints) = sweep, room
    (num_iters, penalty, _, average), low, high = plan, job[0], job[1]
    offset = _tape_offset(sweep, plan, job, k)
    share = 1 / num_iters if average else 1.0 * (k == num_iters)
    for chunk in range(low, high, _CHUNK):
        stop = min(chunk + _CHUNK, high)
        last = entry(ready, stop) if k < num_iters else 0
        span = (entry(ready, chunk), last, k, offset, k < num_iters - 1)
        if penalty == L1:
            _backward_edges(lanes, sweep, job, room, span, L1, tape)
        else:
            _backward_edges(lanes, sweep, job, room, span, SQUARED, tape)
        for i in range(chunk - low, stop - low if k else 0):
            seed, beta = load(lanes, cold, 2 * i + 1), broadcast(lanes, betas, low + i)
            adjoint, passed = retreat(seed, share, load(lanes, hot, 2 * i + 1), beta)
            if len(adjoints):
                store(adjoints, (k - 1) * (high - low) + i, adjoint)
            store(cold, 2 * i, multiply_add(beta, adjoint, load(lanes, cold, 2 * i)))
            store(hot, 2 * i, broadcast(lanes, gammas, low + i) * passed)
            store(hot, 2 * i + 1, passed)
