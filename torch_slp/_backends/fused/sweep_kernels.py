"""Algorithm 1 and its adjoint on one thread, with each edge once. `paper_kernels.py` derives both.

Edges are sorted by their lesser end. Once those of some nodes are done, these nodes have all their
flow, and no later edge reads them, so they are updated in place. That halves the duals and the work
on them, needs no layout, and adds in the same order as the half-edges do.

A kernel takes one vector of channels on a *range* of nodes that no edge leaves. `hot` has what
edges touch at each of its nodes (the point ahead or the push, and a sum), and `cold` the rest.
"""

import numpy as np

from ..._compile import inlined, kernel
from .intrinsics import (
    Lanes,
    Vector,
    add_row_sums,
    entry,
    flush_subnormals,
    full_like,
    load,
    multiply_add,
    prefetch,
    restore_mode,
    spread,
    store,
)
from .paper_kernels import RECORD, REPLAY, SHRINK
from .penalties import L1, SQUARED, Tape, dual_step, pull_back, record
from .steps import pull

CHUNK = 64  # nodes that are updated together, which keeps both loops free of branches
_LOOKAHEAD = 12  # edges

# The lesser and the greater ends, each node's first edge, w, γ and β.
Sweep = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# The first node and the one after the last, the vector of channels, and how many there are.
Job = tuple[int, int, int, int]
# The range's first node and edge, the offset into the tape, and the edges to take.
Span = tuple[int, int, int, int, int]
# `hot`, `cold`, the duals, and the adjoints of the iterates if those are kept.
Room = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel
def begin(
    lanes: Lanes, sweep: Sweep, job: Job, room: Room, values: np.ndarray, as_start: bool
) -> None:
    """Clear the room, and fetch the targets or seeds."""
    (low, high, block, blocks), (hot, cold, dual, _) = job, room
    zero = full_like(load(lanes, hot, 0), 0)
    for i in range(high - low):
        value = load(lanes, values, (low + i) * blocks + block)
        start = value if as_start else zero
        store(hot, 2 * i, start)
        store(hot, 2 * i + 1, zero)
        store(cold, 3 * i, start)
        store(cold, 3 * i + 1, zero)
        store(cold, 3 * i + 2, value)
    for e in range(entry(sweep[2], high) - entry(sweep[2], low)):
        store(dual, e, zero)


@kernel
def end(lanes: Lanes, job: Job, room: Room, first: bool, second: bool, out: np.ndarray) -> None:
    """Write the first or the second of the cold vectors, or their sum."""
    (low, high, block, blocks), cold = job, room[1]
    for i in range(high - low):
        value = load(lanes, cold, 3 * i + (not first))
        if first and second:
            value += load(lanes, cold, 3 * i + 1)
        store(out, (low + i) * blocks + block, value)


@inlined
def _ends(lanes: Lanes, sweep: Sweep, hot: np.ndarray, low: int, e: int) -> tuple[int, int]:
    soon = 2 * (entry(sweep[1], min(e + _LOOKAHEAD, len(sweep[1]) - 1)) - low)
    prefetch(lanes, hot, soon)
    prefetch(lanes, hot, soon + 1)
    return entry(sweep[0], e) - low, entry(sweep[1], e) - low


@inlined
def _push(lanes: Lanes, sweep: Sweep, adjoints: np.ndarray, at: int, node: int) -> Vector:
    gamma, beta = spread(lanes, sweep[4], node), spread(lanes, sweep[5], node)
    return gamma * (beta - 1) * load(lanes, adjoints, at)


@inlined
def _forward_edges(
    lanes: Lanes, sweep: Sweep, room: Room, span: Span, penalty: int, tape: Tape, records: bool
) -> None:
    (low, base, offset, first, last), (hot, _, dual, _) = span, room
    for e in range(first, last):
        i, j = _ends(lanes, sweep, hot, low, e)
        difference = load(lanes, hot, 2 * i) - load(lanes, hot, 2 * j)
        p = multiply_add(difference, 0.5, load(lanes, dual, e - base))
        y, w = dual_step(penalty, p, full_like(p, SHRINK)), spread(lanes, sweep[3], e)
        store(dual, e - base, y)
        store(hot, 2 * i + 1, multiply_add(w, y, load(lanes, hot, 2 * i + 1)))
        store(hot, 2 * j + 1, multiply_add(0 - w, y, load(lanes, hot, 2 * j + 1)))
        if records:
            record(penalty, tape, offset + e, p)


@kernel
def iterate(
    lanes: Lanes,
    sweep: Sweep,
    job: Job,
    room: Room,
    penalty: int,
    done: int,
    count: int,
    mode: int,
    tape: Tape,
    gradients: tuple[np.ndarray, ...],
) -> None:
    """`cold` has x, the mean and the targets."""
    float_mode = flush_subnormals()
    (lesser, greater, starts, _, gammas, betas), (hot, cold, dual, adjoints) = sweep, room
    low, high, base = job[0], job[1], entry(starts, job[0])
    zero = full_like(load(lanes, hot, 0), 0)
    for k in range(done, done + count):
        offset, share, kept = k * (entry(starts, high) - base) - base, 1 / (k + 1), k * (high - low)
        for chunk in range(low, high, CHUNK):
            stop = min(chunk + CHUNK, high)
            span = (low, base, offset, entry(starts, chunk), entry(starts, stop))
            if penalty == L1:  # The constants give each penalty a loop of its own.
                _forward_edges(lanes, sweep, room, span, L1, tape, mode == RECORD)
            else:
                _forward_edges(lanes, sweep, room, span, SQUARED, tape, False)
            for e in range(span[3], span[4] if mode == REPLAY else 0):
                i, j = entry(lesser, e), entry(greater, e)
                pushes = _push(lanes, sweep, adjoints, kept + i - low, i)
                pushes -= _push(lanes, sweep, adjoints, kept + j - low, j)
                add_row_sums(gradients[0], e, pushes * load(lanes, dual, e - base))
            for i in range(chunk - low, stop - low):
                old, target = load(lanes, cold, 3 * i), load(lanes, cold, 3 * i + 2)
                flow, beta = load(lanes, hot, 2 * i + 1), spread(lanes, betas, low + i)
                v = old - spread(lanes, gammas, low + i) * flow
                new, average = pull(v, target, beta), load(lanes, cold, 3 * i + 1)
                store(cold, 3 * i, new)
                store(cold, 3 * i + 1, multiply_add(new - average, share, average))
                store(hot, 2 * i, new + new - old)
                store(hot, 2 * i + 1, zero)
                if mode == REPLAY:
                    adjoint = load(lanes, adjoints, kept + i)
                    add_row_sums(gradients[1], low + i, (beta - 1) * adjoint * flow)
                    add_row_sums(gradients[2], low + i, adjoint * (target - v))
    restore_mode(float_mode)


@inlined
def _backward_edges(
    lanes: Lanes, sweep: Sweep, room: Room, span: Span, penalty: int, tape: Tape
) -> None:
    (low, base, offset, first, last), (hot, _, dual, _) = span, room
    for e in range(first, last):
        i, j = _ends(lanes, sweep, hot, low, e)
        difference = load(lanes, hot, 2 * j) - load(lanes, hot, 2 * i)
        y = multiply_add(spread(lanes, sweep[3], e), difference, load(lanes, dual, e - base))
        p = pull_back(penalty, lanes, tape, offset + e, y, full_like(y, SHRINK))
        store(dual, e - base, p)
        store(hot, 2 * i + 1, load(lanes, hot, 2 * i + 1) + p)
        store(hot, 2 * j + 1, load(lanes, hot, 2 * j + 1) - p)


@kernel
def backpropagate(
    lanes: Lanes,
    sweep: Sweep,
    job: Job,
    room: Room,
    penalty: int,
    done: int,
    count: int,
    num_iters: int,
    average: bool,
    tape: Tape,
) -> None:
    """`cold` has the carry, the targets' adjoint and the seeds."""
    float_mode = flush_subnormals()
    (_, _, starts, _, gammas, betas), (hot, cold, _, adjoints) = sweep, room
    low, high, base = job[0], job[1], entry(starts, job[0])
    zero = full_like(load(lanes, hot, 0), 0)
    for k in range(num_iters - done, num_iters - done - count, -1):
        offset = k * (entry(starts, high) - base) - base
        share = 1 / num_iters if average else 1.0 * (k == num_iters)
        for chunk in range(low, high, CHUNK):
            stop = min(chunk + CHUNK, high)
            span = (low, base, offset, entry(starts, chunk), entry(starts, stop) * (k < num_iters))
            if penalty == L1:
                _backward_edges(lanes, sweep, room, span, L1, tape)
            else:
                _backward_edges(lanes, sweep, room, span, SQUARED, tape)
            for i in range(chunk - low, stop - low):
                total, carry = load(lanes, hot, 2 * i + 1), load(lanes, cold, 3 * i)
                if k == 0:
                    store(cold, 3 * i, multiply_add(total, 0.5, carry))
                    continue
                adjoint = multiply_add(load(lanes, cold, 3 * i + 2), share, carry + total)
                if len(adjoints):
                    store(adjoints, (k - 1) * (high - low) + i, adjoint)
                beta = spread(lanes, betas, low + i)
                store(cold, 3 * i + 1, multiply_add(beta, adjoint, load(lanes, cold, 3 * i + 1)))
                passed = (1 - beta) * adjoint
                store(cold, 3 * i, multiply_add(total, -0.5, passed))
                store(hot, 2 * i, spread(lanes, gammas, low + i) * passed)
                store(hot, 2 * i + 1, zero)
    restore_mode(float_mode)
