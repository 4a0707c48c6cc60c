"""Algorithm 1 and its backward pass as sweeps over the edges. `algorithm1.py` derives both.

A job is one vector of channels on one diagonal block of the adjacency matrix, so it needs no other
thread. Once a sweep has passed all edges of a node, the node's flow is complete and no later edge
reads it, so it is updated in place. This needs one dual for each edge instead of two, and adds in
the same order as the half-edge kernels do.

The edges are taken in runs with the same lower end, whose vectors stay in registers meanwhile. In a
sparse graph the ends of such runs would be mispredicted branches, so there each edge is a run.

Each node has two vectors in `hot`, which the edges access, and two in `cold`. In the forward pass
they are x and the flow, and the mean and the target. In the backward pass they are u and the carry,
and t̂ and the output's gradient.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.compile import inlined, vector_kernel
from ..._runtime.intrinsics import (
    LANES,
    Lanes,
    Vector,
    add_row_sums,
    atomic_increment,
    broadcast,
    flush_subnormals,
    full_like,
    load,
    load_index,
    load_part,
    load_per_row,
    multiply_add,
    offset_view,
    prefetch,
    restore_mode,
    store,
    store_part,
    where,
    width_of,
)
from .algorithm1 import (
    SHRINK,
    Coefficients,
    broadcast_flag,
    output_weight,
    primal_step,
    primal_step_backward,
)
from .penalties import Tape, dual_step, dual_step_backward, record

# Node indices are stored times this factor, which lets a load instruction compute the address.
SPACING = 16

_CHUNK = 64  # This many nodes are updated together.
LOOKAHEAD = 16  # An edge's upper end is prefetched this many edges ahead.

SWEPT_PENALTIES = ("l1", "l2", "squared")  # These have a sweep kernel.


class SweepGraph(NamedTuple):
    starts: np.ndarray  # The first three are those of `SweepLayout`.
    ends: np.ndarray
    bounds: np.ndarray
    weights: np.ndarray  # [E], or [1] if all are equal
    gammas: np.ndarray
    betas: np.ndarray


class SweepSettings(NamedTuple):
    num_iters: int
    from_targets: bool
    average: bool


class Queue(NamedTuple):
    taken: np.ndarray  # [1]: the number of jobs claimed, which all threads share
    blocks: int  # the number of vectors that the channels fill
    work_per_call: int


class Workspace(NamedTuple):
    """The scratch memory of one job."""

    job: np.ndarray  # [1]: the current job, or −1
    next_pass: np.ndarray  # [1]
    hot: np.ndarray
    cold: np.ndarray
    duals: np.ndarray
    adjoints: np.ndarray  # the adjoints of the iterates


class Job(NamedTuple):
    low: int  # The job's nodes are `low` to `high` − 1.
    high: int
    first: int  # Its edges are `first` to `last` − 1.
    last: int
    block: int


@vector_kernel
def sweep_forward(
    lanes: Lanes,
    sweep: SweepGraph,
    penalty: int,
    long_runs: int,
    settings: SweepSettings,
    queue: Queue,
    workspace: Workspace,
    out: np.ndarray,
    targets: np.ndarray,
    tape: Tape,
) -> bool:
    """Work on jobs for a bounded time, and return whether all are claimed and done.

    Nothing is recorded if the tape is empty.
    """
    float_mode = flush_subnormals()
    num_iters, work = settings.num_iters, 0
    while work < queue.work_per_call and _claim_job(sweep, queue, workspace):
        job, k = _next_pass(sweep, queue, workspace, num_iters)
        if k == 0:
            _load_inputs(lanes, job, workspace, targets, settings.from_targets)
        _iterate(lanes, sweep, penalty, long_runs, settings, job, workspace, k, tape, None)
        if k == num_iters - 1:
            _store_outputs(
                lanes, job, workspace, -1 if settings.average else 0, settings.average, out
            )
        work += job.high - job.low + job.last - job.first
    restore_mode(float_mode)
    return not _claim_job(sweep, queue, workspace)


@vector_kernel
def sweep_backward(
    lanes: Lanes,
    sweep: SweepGraph,
    penalty: int,
    long_runs: int,
    settings: SweepSettings,
    queue: Queue,
    workspace: Workspace,
    out: np.ndarray,
    grad_outputs: np.ndarray,
    tape: Tape,
    targets: np.ndarray,
    gradients: Coefficients | None,
) -> bool:
    """Work on backward jobs likewise. With `gradients`, each job then replays its forward passes.

    Each gradient has a row for each vector of channels. The weights have an entry for each
    half-edge.
    """
    float_mode = flush_subnormals()
    num_iters, work = settings.num_iters, 0
    passes = num_iters + 1 if gradients is None else 2 * num_iters + 1
    while work < queue.work_per_call and _claim_job(sweep, queue, workspace):
        job, step = _next_pass(sweep, queue, workspace, passes)
        if step == 0:
            _load_inputs(lanes, job, workspace, grad_outputs, False)
        if step <= num_iters:
            _backpropagate(
                lanes, sweep, penalty, long_runs, settings, job, workspace, num_iters - step, tape
            )
        elif gradients is not None:
            k = step - num_iters - 1
            _iterate(lanes, sweep, penalty, long_runs, settings, job, workspace, k, tape, gradients)
        if step == num_iters:
            _store_outputs(lanes, job, workspace, 1 if settings.from_targets else -1, True, out)
            if gradients is not None:
                _load_inputs(lanes, job, workspace, targets, settings.from_targets)
        work += job.high - job.low + job.last - job.first
    restore_mode(float_mode)
    return not _claim_job(sweep, queue, workspace)


@inlined
def _claim_job(sweep: SweepGraph, queue: Queue, workspace: Workspace) -> bool:
    """Claim a job if the workspace has none, and return whether it has one now."""
    if workspace.job[0] < 0:
        workspace.job[0] = atomic_increment(queue.taken, 0)
    num_jobs = (len(sweep.bounds) - 1) * queue.blocks
    return workspace.job[0] < num_jobs


@inlined
def _next_pass(
    sweep: SweepGraph, queue: Queue, workspace: Workspace, passes: int
) -> tuple[Job, int]:
    subgraph, block = workspace.job[0] // queue.blocks, workspace.job[0] % queue.blocks
    step = workspace.next_pass[0]
    workspace.next_pass[0] += 1
    if step + 1 == passes:
        workspace.job[0], workspace.next_pass[0] = -1, 0
    low, high = load_index(sweep.bounds, subgraph), load_index(sweep.bounds, subgraph + 1)
    first, last = load_index(sweep.starts, low), load_index(sweep.starts, high)
    return Job(low, high, first, last, block), step


@inlined
def _load_inputs(
    lanes: Lanes, job: Job, workspace: Workspace, values: np.ndarray, as_start: bool
) -> None:
    """Load the targets or the output's gradient, and reset the other vectors of the nodes."""
    hot, cold = workspace.hot, workspace.cold
    zero = full_like(load(lanes, hot, 0), 0)
    channels, channel = values.shape[1], job.block * width_of(lanes)
    for i in range(job.high - job.low):
        offset = (job.low + i) * channels + channel
        prefetch(lanes, offset_view(values, offset + 2 * LOOKAHEAD * channels), 0)
        value = load_part(lanes, values, offset, channels - channel)
        store(hot, 2 * i, value if as_start else zero)
        store(hot, 2 * i + 1, zero)
        store(cold, 2 * i, zero)
        store(cold, 2 * i + 1, value)


@inlined
def _store_outputs(
    lanes: Lanes, job: Job, workspace: Workspace, which: int, with_cold: bool, out: np.ndarray
) -> None:
    """Write the first cold vector if `with_cold`, plus the hot vector `which` unless that is −1."""
    hot, cold = workspace.hot, workspace.cold
    channels, channel = out.shape[1], job.block * width_of(lanes)
    for i in range(job.high - job.low):
        value = load(lanes, cold, 2 * i) if with_cold else load(lanes, hot, 2 * i + which)
        if with_cold and which >= 0:
            value += load(lanes, hot, 2 * i + which)
        store_part(out, (job.low + i) * channels + channel, channels - channel, value)


@inlined
def _tape_offset(sweep: SweepGraph, settings: SweepSettings, job: Job, k: int) -> int:
    """Return the tape's offset for iteration k.

    It is ordered by vector, block, iteration and edge.
    """
    before = settings.num_iters * (job.block * (len(sweep.ends) - LOOKAHEAD) + job.first)
    return before + k * (job.last - job.first) - job.first


@inlined
def _end(lanes: Lanes, sweep: SweepGraph, e: int, which: int) -> int:
    """Return the offset in `hot` of the lower or the upper end of edge e."""
    return 2 * width_of(lanes) // SPACING * load_index(sweep.ends, 2 * e + which)


@inlined
def _end_of_run(sweep: SweepGraph, job: Job, e: int) -> int:
    return load_index(sweep.starts, job.low + load_index(sweep.ends, 2 * e) // SPACING + 1)


@inlined
def _prefetch_edge(
    lanes: Lanes, sweep: SweepGraph, hot: np.ndarray, dual: np.ndarray, e: int
) -> None:
    """Prefetch a later edge's dual and upper end. Lower ends are read in order."""
    prefetch(lanes, dual, e + 4 * LOOKAHEAD)
    upper = offset_view(hot, _end(lanes, sweep, e + LOOKAHEAD, 1))
    prefetch(lanes, upper, 0)
    if width_of(lanes) == LANES:  # Two narrow vectors share a cache line.
        prefetch(lanes, upper, 1)


@inlined
def _iterate(
    lanes: Lanes,
    sweep: SweepGraph,
    penalty: int,
    long_runs: int,
    settings: SweepSettings,
    job: Job,
    workspace: Workspace,
    k: int,
    tape: Tape,
    gradients: Coefficients | None,
) -> None:
    hot, cold = workspace.hot, workspace.cold
    low, high = job.low, job.high
    e = job.first
    dual = offset_view(workspace.duals, -job.first * width_of(lanes))
    offset, has_duals = _tape_offset(sweep, settings, job, k), broadcast_flag(lanes, hot, k > 0)
    difference_factor, fraction = 1.0 if k else 0.5, 1 / (k + 1)
    for chunk in range(low, high, _CHUNK):
        stop = min(chunk + _CHUNK, high)
        last = load_index(sweep.starts, stop)
        while e < last:
            lower = offset_view(hot, _end(lanes, sweep, e, 0))
            end = _end_of_run(sweep, job, e) if long_runs else e + 1
            own, flow = load(lanes, lower, 0), load(lanes, lower, 1)
            while e < end:
                _prefetch_edge(lanes, sweep, hot, dual, e)
                upper = offset_view(hot, _end(lanes, sweep, e, 1))
                difference = own - load(lanes, upper, 0)
                earlier = where(has_duals, load(lanes, dual, e), 0)
                p = multiply_add(difference, difference_factor, earlier)
                y = dual_step(penalty, p, full_like(p, SHRINK))
                store(dual, e, multiply_add(difference, -0.5, y))
                w = load_per_row(lanes, sweep.weights, e)
                flow = multiply_add(w, y, flow)
                store(upper, 1, multiply_add(-w, y, load(lanes, upper, 1)))
                if gradients is not None:
                    at_lower = _scaled_adjoint(lanes, sweep, job, workspace, k, 2 * e)
                    at_upper = _scaled_adjoint(lanes, sweep, job, workspace, k, 2 * e + 1)
                    add_row_sums(gradients.weights[job.block], 2 * e, at_lower * y)
                    add_row_sums(gradients.weights[job.block], 2 * e + 1, at_upper * -y)
                elif len(tape.bits):
                    record(penalty, tape, offset + e, p, y)
                e += 1
            store(lower, 1, flow)
        for i in range(chunk - low, stop - low):
            gamma = broadcast(lanes, sweep.gammas, low + i)
            beta = broadcast(lanes, sweep.betas, low + i)
            flow, target = load(lanes, hot, 2 * i + 1), load(lanes, cold, 2 * i + 1)
            v, new = primal_step(load(lanes, hot, 2 * i), flow, target, gamma, beta)
            store(hot, 2 * i, new)
            store(hot, 2 * i + 1, full_like(new, 0))
            if gradients is None:
                mean = load(lanes, cold, 2 * i)
                store(cold, 2 * i, multiply_add(new - mean, fraction, mean))
            else:
                adjoint = load(lanes, workspace.adjoints, k * (high - low) + i)
                add_row_sums(gradients.gammas[job.block], low + i, (beta - 1) * adjoint * flow)
                add_row_sums(gradients.betas[job.block], low + i, adjoint * (target - v))


@inlined
def _scaled_adjoint(
    lanes: Lanes, sweep: SweepGraph, job: Job, workspace: Workspace, k: int, end: int
) -> Vector:
    """Return −u at one end of an edge."""
    low, i = job.low, load_index(sweep.ends, end) // SPACING
    gamma, beta = broadcast(lanes, sweep.gammas, low + i), broadcast(lanes, sweep.betas, low + i)
    return gamma * ((beta - 1) * load(lanes, workspace.adjoints, k * (job.high - low) + i))


@inlined
def _backpropagate(
    lanes: Lanes,
    sweep: SweepGraph,
    penalty: int,
    long_runs: int,
    settings: SweepSettings,
    job: Job,
    workspace: Workspace,
    k: int,
    tape: Tape,
) -> None:
    """Compute the adjoint of x_k."""
    hot, cold = workspace.hot, workspace.cold
    low, high = job.low, job.high
    e = job.first
    dual = offset_view(workspace.duals, -job.first * width_of(lanes))
    successors, offset = settings.num_iters - k, _tape_offset(sweep, settings, job, k)
    has_duals, difference_factor = broadcast_flag(lanes, hot, successors > 1), 1.0 if k else 0.5
    fraction = output_weight(k, settings.num_iters, settings.average)
    for chunk in range(low, high, _CHUNK):
        stop = min(chunk + _CHUNK, high)
        last = load_index(sweep.starts, stop) if successors else 0
        while e < last:
            lower = offset_view(hot, _end(lanes, sweep, e, 0))
            end = _end_of_run(sweep, job, e) if long_runs else e + 1
            own, total = load(lanes, lower, 0), load(lanes, lower, 1)
            while e < end:
                _prefetch_edge(lanes, sweep, hot, dual, e)
                upper = offset_view(hot, _end(lanes, sweep, e, 1))
                later = where(has_duals, load(lanes, dual, e), 0)
                y = multiply_add(
                    load_per_row(lanes, sweep.weights, e), load(lanes, upper, 0) - own, later
                )
                p = dual_step_backward(penalty, lanes, tape, offset + e, y, full_like(y, SHRINK))
                store(dual, e, p)
                change = multiply_add(later, -0.5, p * difference_factor)
                total += change
                store(upper, 1, load(lanes, upper, 1) - change)
                e += 1
            store(lower, 1, total)
        for i in range(chunk - low, stop - low if k else 0):
            grad_output, beta = load(lanes, cold, 2 * i + 1), broadcast(lanes, sweep.betas, low + i)
            adjoint, passed = primal_step_backward(
                grad_output, fraction, load(lanes, hot, 2 * i + 1), beta
            )
            if len(workspace.adjoints):
                store(workspace.adjoints, (k - 1) * (high - low) + i, adjoint)
            store(cold, 2 * i, multiply_add(beta, adjoint, load(lanes, cold, 2 * i)))
            store(hot, 2 * i, broadcast(lanes, sweep.gammas, low + i) * passed)
            store(hot, 2 * i + 1, passed)
