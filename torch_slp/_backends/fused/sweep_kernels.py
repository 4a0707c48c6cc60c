"""Algorithm 1 and its adjoint with each edge once. `paper_kernels.py` derives both.

A *job* is one vector of channels on a range of nodes that no edge leaves, so it needs no other
thread. Once the edges at some nodes are done, these nodes have all their flow, and no later edge
reads them, so they are updated in place. That halves the duals and the work on them, and adds in
the same order as the half-edges do.

`hot` has what edges touch at each node (the point ahead or the push, and a sum), `cold` the rest.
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
# Edges (the first, the one after the last, the job's first), the tape's offset, and if duals exist.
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
            _end(lanes, job, room, not average, average, out)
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
            _end(lanes, job, room, from_targets, True, out)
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
            store(cold, 3 * i + 2, zero)
            for c in range(count):
                cold[3 * i + 2, c] = row[block * width + c]
        value = load(lanes, row, block) if count >= width else load(lanes, cold, 3 * i + 2)
        start = value if as_start else zero
        store(hot, 2 * i, start)
        store(hot, 2 * i + 1, zero)
        store(cold, 3 * i, start)
        store(cold, 3 * i + 1, zero)
        store(cold, 3 * i + 2, value)


@inlined
def _end(lanes: Lanes, job: Job, room: Room, first: bool, second: bool, out: np.ndarray) -> None:
    """Write the first or the second of the cold vectors, or their sum."""
    (low, high, _, _, block), (_, hot, cold, _, _) = job, room
    width = width_of(lanes)
    count = out.shape[1] - block * width
    for i in range(high - low):
        row, value = out[low + i], load(lanes, cold, 3 * i + (not first))
        if first and second:
            value += load(lanes, cold, 3 * i + 1)
        if count >= width:
            store(row, block, value)
            continue
        store(hot, 0, value)
        for c in range(count):
            row[block * width + c] = hot[0, c]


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
def _forward_edges(
    lanes: Lanes, sweep: Sweep, room: Room, span: Span, penalty: int, tape: np.ndarray
) -> None:
    (e, last, base, offset, started), hot, ends = span, room[1], sweep[0]
    dual = shifted(room[3], -base * width_of(lanes))
    exists = full_like(load(lanes, hot, 0), 1.0 * started) > 0
    while e < last:
        prefetch(lanes, dual, e + _LOOKAHEAD)
        i, j = _ends(lanes, ends, hot, e)
        difference = load(lanes, i, 0) - load(lanes, j, 0)
        p = multiply_add(difference, 0.5, where(exists, load(lanes, dual, e), 0))
        y, w = dual_step(penalty, p, full_like(p, SHRINK)), broadcast(lanes, sweep[3], e)
        store(dual, e, y)
        store(i, 1, multiply_add(w, y, load(lanes, i, 1)))
        store(j, 1, multiply_add(-w, y, load(lanes, j, 1)))
        if len(tape):
            record(penalty, (tape, hot), offset + e, p, y)
        e += 1


@inlined
def _push(lanes: Lanes, sweep: Sweep, adjoints: np.ndarray, at: int, node: int) -> Vector:
    gamma, beta = broadcast(lanes, sweep[4], node), broadcast(lanes, sweep[5], node)
    return gamma * ((beta - 1) * load(lanes, adjoints, at + node))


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
    """`cold` has x, the mean and the targets."""
    (ends, ready, _, _, gammas, betas), (_, hot, cold, dual, adjoints) = sweep, room
    (low, high, base, _, block), offset = job, _tape_offset(sweep, plan, job, k)
    zero, share, kept = full_like(load(lanes, hot, 0), 0), 1 / (k + 1), k * (high - low) - low
    for chunk in range(low, high, _CHUNK):
        stop = min(chunk + _CHUNK, high)
        span = (entry(ready, chunk), entry(ready, stop), base, offset, k > 0)
        if plan[1] == L1 and len(tape):  # Constants give each case a loop of its own.
            _forward_edges(lanes, sweep, room, span, L1, tape)
        elif plan[1] == L1:
            _forward_edges(lanes, sweep, room, span, L1, tape[:0])
        else:
            _forward_edges(lanes, sweep, room, span, SQUARED, tape[:0])
        if gradients is not None:
            for e in range(span[0], span[1]):
                y, halves = load(lanes, dual, e - base), gradients[0][block]
                lesser = _push(lanes, sweep, adjoints, kept, low + entry(ends, 2 * e) // SPACING)
                greater = _push(
                    lanes, sweep, adjoints, kept, low + entry(ends, 2 * e + 1) // SPACING
                )
                add_row_sums(halves, 2 * e, lesser * y)
                add_row_sums(halves, 2 * e + 1, greater * -y)
        for node in range(chunk, stop):
            i, gamma, beta = (
                node - low,
                broadcast(lanes, gammas, node),
                broadcast(lanes, betas, node),
            )
            flow, target = load(lanes, hot, 2 * i + 1), load(lanes, cold, 3 * i + 2)
            old, mean = load(lanes, cold, 3 * i), load(lanes, cold, 3 * i + 1)
            v, new = advance(old, flow, target, gamma, beta)
            store(cold, 3 * i, new)
            store(cold, 3 * i + 1, multiply_add(new - mean, share, mean))
            store(hot, 2 * i, new + new - old)
            store(hot, 2 * i + 1, zero)
            if gradients is not None:
                adjoint = load(lanes, adjoints, kept + node)
                add_row_sums(gradients[1][block], node, (beta - 1) * adjoint * flow)
                add_row_sums(gradients[2][block], node, adjoint * (target - v))


@inlined
def _backward_edges(
    lanes: Lanes, sweep: Sweep, room: Room, span: Span, penalty: int, tape: np.ndarray
) -> None:
    (e, last, base, offset, started), hot, ends = span, room[1], sweep[0]
    dual = shifted(room[3], -base * width_of(lanes))
    exists = full_like(load(lanes, hot, 0), 1.0 * started) > 0
    while e < last:
        prefetch(lanes, dual, e + _LOOKAHEAD)
        i, j = _ends(lanes, ends, hot, e)
        difference, w = load(lanes, j, 0) - load(lanes, i, 0), broadcast(lanes, sweep[3], e)
        y = multiply_add(w, difference, where(exists, load(lanes, dual, e), 0))
        p = pull_back(penalty, lanes, (tape, hot), offset + e, y, full_like(y, SHRINK))
        store(dual, e, p)
        store(i, 1, load(lanes, i, 1) + p)
        store(j, 1, load(lanes, j, 1) - p)
        e += 1


@inlined
def _backpropagate(
    lanes: Lanes, sweep: Sweep, plan: Plan, job: Job, room: Room, k: int, tape: np.ndarray
) -> None:
    """The pass for x_k. `cold` has the carry, the targets' adjoint and the seeds."""
    (_, ready, _, _, gammas, betas), (_, hot, cold, _, adjoints) = sweep, room
    (num_iters, penalty, _, average), low, high = plan, job[0], job[1]
    zero, offset = full_like(load(lanes, hot, 0), 0), _tape_offset(sweep, plan, job, k)
    share = 1 / num_iters if average else 1.0 * (k == num_iters)
    for chunk in range(low, high, _CHUNK):
        stop = min(chunk + _CHUNK, high)
        last = entry(ready, stop) if k < num_iters else 0
        span = (entry(ready, chunk), last, job[2], offset, k < num_iters - 1)
        if penalty == L1:
            _backward_edges(lanes, sweep, room, span, L1, tape)
        else:
            _backward_edges(lanes, sweep, room, span, SQUARED, tape)
        for i in range(chunk - low, stop - low):
            total, carry = load(lanes, hot, 2 * i + 1), load(lanes, cold, 3 * i)
            if k == 0:
                store(cold, 3 * i, multiply_add(total, 0.5, carry))
                continue
            seed, beta = load(lanes, cold, 3 * i + 2), broadcast(lanes, betas, low + i)
            adjoint, passed, carry = retreat(seed, share, carry, total, beta)
            if len(adjoints):
                store(adjoints, (k - 1) * (high - low) + i, adjoint)
            store(cold, 3 * i, carry)
            store(cold, 3 * i + 1, multiply_add(beta, adjoint, load(lanes, cold, 3 * i + 1)))
            store(hot, 2 * i, broadcast(lanes, gammas, low + i) * passed)
            store(hot, 2 * i + 1, zero)
