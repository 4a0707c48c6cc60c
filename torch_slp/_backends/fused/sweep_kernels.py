"""Algorithm 1 and its backward pass as sweeps over the edges. `algorithm1.py` derives both.

A job is one vector of channels on one diagonal block of the adjacency matrix, so it needs no other
thread. Once a sweep has passed all edges of a node, the node's flow is complete and no later edge
reads it, so it is updated in place. This needs one dual for each edge instead of two, and adds in
the same order as the half-edge kernels do.

Each node has two vectors in `hot`, which the edges access, and two in `cold`. In the forward pass
they are x and the flow, and the mean and the target. In the backward pass they are u and the carry,
and t̂ and the output's gradient.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.compile import inlined, vector_kernel
from ..._runtime.intrinsics import (
    Lanes,
    Vector,
    add_row_sums,
    atomic_increment,
    broadcast,
    flush_subnormals,
    full_like,
    load,
    load_index,
    multiply_add,
    offset_view,
    prefetch,
    restore_mode,
    store,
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
from .penalties import L1, L2, SQUARED, Tape, dual_step, dual_step_backward, record

# Node indices are stored times this factor, which lets a load instruction compute the address.
SPACING = 16

_CHUNK = 64  # This many nodes are updated together, which keeps both loops free of branches.
_LOOKAHEAD = 32  # Data is prefetched this many edges or rows ahead.

SWEPT_PENALTIES = ("l1", "l2", "squared")  # These have a sweep kernel.


class SweepGraph(NamedTuple):
    ends: np.ndarray  # `ends` and `ready` are those of `Tiles`.
    ready: np.ndarray
    bounds: np.ndarray  # the bounds of the `DiagonalBlocks`
    weights: np.ndarray  # in the order of `ends`
    gammas: np.ndarray
    betas: np.ndarray


class SweepSettings(NamedTuple):
    num_iters: int
    penalty: int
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


class EdgeRange(NamedTuple):
    """A range of edges in one iteration."""

    first: int
    last: int
    k: int
    tape_offset: int
    has_duals: bool


@vector_kernel
def sweep_forward(
    lanes: Lanes,
    sweep: SweepGraph,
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
        _iterate(lanes, sweep, settings, job, workspace, k, tape, None)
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
            _backpropagate(lanes, sweep, settings, job, workspace, num_iters - step, tape)
        elif gradients is not None:
            _iterate(
                lanes,
                sweep,
                settings,
                job,
                workspace,
                step - num_iters - 1,
                _no_tape(tape),
                gradients,
            )
        if step == num_iters:
            _store_outputs(lanes, job, workspace, 1 if settings.from_targets else -1, True, out)
            if gradients is not None:
                _load_inputs(lanes, job, workspace, targets, settings.from_targets)
        work += job.high - job.low + job.last - job.first
    restore_mode(float_mode)
    return not _claim_job(sweep, queue, workspace)


@inlined
def _no_tape(tape: Tape) -> Tape:
    return Tape(tape.bits[:0], tape.numbers)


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
    return Job(low, high, load_index(sweep.ready, low), load_index(sweep.ready, high), block), step


@inlined
def _load_inputs(
    lanes: Lanes, job: Job, workspace: Workspace, values: np.ndarray, as_start: bool
) -> None:
    """Load the targets or the output's gradient, and reset the other vectors of the nodes."""
    low = job.low
    high = job.high
    block = job.block
    hot, cold = workspace.hot, workspace.cold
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
def _store_outputs(
    lanes: Lanes, job: Job, workspace: Workspace, which: int, with_cold: bool, out: np.ndarray
) -> None:
    """Write the first cold vector if `with_cold`, plus the hot vector `which` unless that is −1."""
    low = job.low
    high = job.high
    block = job.block
    hot, cold = workspace.hot, workspace.cold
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
def _tape_offset(sweep: SweepGraph, settings: SweepSettings, job: Job, k: int) -> int:
    """Return the tape's offset for iteration k.

    It is ordered by vector, block, iteration and edge.
    """
    before = settings.num_iters * (job.block * len(sweep.ends) + job.first)
    return before + k * (job.last - job.first) - job.first


@inlined
def _ends(lanes: Lanes, ends: np.ndarray, hot: np.ndarray, e: int) -> tuple[np.ndarray, np.ndarray]:
    """Return views of `hot` at both ends of edge e."""
    scale = 2 * width_of(lanes) // SPACING
    return offset_view(hot, scale * load_index(ends, 2 * e)), offset_view(
        hot, scale * load_index(ends, 2 * e + 1)
    )


@inlined
def _prefetch_edge(
    lanes: Lanes, ends: np.ndarray, job: Job, hot: np.ndarray, dual: np.ndarray, e: int
) -> None:
    """Prefetch a later edge's dual and upper end.

    Lower ends are read in order and need no prefetch.
    """
    prefetch(lanes, dual, e + _LOOKAHEAD)
    _, j = _ends(lanes, ends, hot, min(e + _LOOKAHEAD // 2, job.last - 1))
    prefetch(lanes, j, 0)
    prefetch(lanes, j, 1)


@inlined
def _duals(
    lanes: Lanes, job: Job, workspace: Workspace, edge_range: EdgeRange
) -> tuple[np.ndarray, Vector, Vector]:
    """Return the duals by edge, a mask of those that are set, and the factor of d in p."""
    like = load(lanes, workspace.hot, 0)
    exists = broadcast_flag(lanes, workspace.hot, edge_range.has_duals)
    difference_factor = full_like(like, 1.0 if edge_range.k else 0.5)
    return offset_view(workspace.duals, -job.first * width_of(lanes)), exists, difference_factor


@inlined
def _forward_edges(
    lanes: Lanes,
    sweep: SweepGraph,
    job: Job,
    workspace: Workspace,
    edge_range: EdgeRange,
    penalty: int,
    tape: Tape,
    gradients: Coefficients | None,
) -> None:
    e, k = edge_range.first, edge_range.k
    hot, ends = workspace.hot, sweep.ends
    dual, exists, difference_factor = _duals(lanes, job, workspace, edge_range)
    while e < edge_range.last:
        _prefetch_edge(lanes, ends, job, hot, dual, e)
        i, j = _ends(lanes, ends, hot, e)
        difference = load(lanes, i, 0) - load(lanes, j, 0)
        p = multiply_add(difference, difference_factor, where(exists, load(lanes, dual, e), 0))
        y, w = dual_step(penalty, p, full_like(p, SHRINK)), broadcast(lanes, sweep.weights, e)
        store(dual, e, multiply_add(difference, -0.5, y))
        store(i, 1, multiply_add(w, y, load(lanes, i, 1)))
        store(j, 1, multiply_add(-w, y, load(lanes, j, 1)))
        if gradients is not None:
            halves = gradients.weights[job.block]
            add_row_sums(halves, 2 * e, _scaled_adjoint(lanes, sweep, job, workspace, k, 2 * e) * y)
            add_row_sums(
                halves, 2 * e + 1, _scaled_adjoint(lanes, sweep, job, workspace, k, 2 * e + 1) * -y
            )
        elif len(tape.bits):
            record(penalty, tape, edge_range.tape_offset + e, p, y)
        e += 1


@inlined
def _scaled_adjoint(
    lanes: Lanes, sweep: SweepGraph, job: Job, workspace: Workspace, k: int, end: int
) -> Vector:
    """Return −u at one end of an edge."""
    low, i = job.low, load_index(sweep.ends, end) // SPACING
    gamma, beta = broadcast(lanes, sweep.gammas, low + i), broadcast(lanes, sweep.betas, low + i)
    return gamma * ((beta - 1) * load(lanes, workspace.adjoints, k * (job.high - low) + i))


@inlined
def _iterate(
    lanes: Lanes,
    sweep: SweepGraph,
    settings: SweepSettings,
    job: Job,
    workspace: Workspace,
    k: int,
    tape: Tape,
    gradients: Coefficients | None,
) -> None:
    hot, cold = workspace.hot, workspace.cold
    low, high = job.low, job.high
    offset = _tape_offset(sweep, settings, job, k)
    zero, fraction = full_like(load(lanes, hot, 0), 0), 1 / (k + 1)
    for chunk in range(low, high, _CHUNK):
        stop = min(chunk + _CHUNK, high)
        edge_range = EdgeRange(
            load_index(sweep.ready, chunk), load_index(sweep.ready, stop), k, offset, k > 0
        )
        # Constants specialise the loop for each case.
        if settings.penalty == L1 and len(tape.bits):
            _forward_edges(lanes, sweep, job, workspace, edge_range, L1, tape, gradients)
        elif settings.penalty == L1:
            _forward_edges(lanes, sweep, job, workspace, edge_range, L1, _no_tape(tape), gradients)
        elif settings.penalty == L2:
            _forward_edges(lanes, sweep, job, workspace, edge_range, L2, tape, gradients)
        elif settings.penalty == SQUARED:
            _forward_edges(
                lanes, sweep, job, workspace, edge_range, SQUARED, _no_tape(tape), gradients
            )
        for i in range(chunk - low, stop - low):
            gamma = broadcast(lanes, sweep.gammas, low + i)
            beta = broadcast(lanes, sweep.betas, low + i)
            flow, target = load(lanes, hot, 2 * i + 1), load(lanes, cold, 2 * i + 1)
            v, new = primal_step(load(lanes, hot, 2 * i), flow, target, gamma, beta)
            store(hot, 2 * i, new)
            store(hot, 2 * i + 1, zero)
            if gradients is None:
                mean = load(lanes, cold, 2 * i)
                store(cold, 2 * i, multiply_add(new - mean, fraction, mean))
            else:
                adjoint = load(lanes, workspace.adjoints, k * (high - low) + i)
                add_row_sums(gradients.gammas[job.block], low + i, (beta - 1) * adjoint * flow)
                add_row_sums(gradients.betas[job.block], low + i, adjoint * (target - v))


@inlined
def _backward_edges(
    lanes: Lanes,
    sweep: SweepGraph,
    job: Job,
    workspace: Workspace,
    edge_range: EdgeRange,
    penalty: int,
    tape: Tape,
) -> None:
    e = edge_range.first
    hot, ends = workspace.hot, sweep.ends
    dual, exists, difference_factor = _duals(lanes, job, workspace, edge_range)
    while e < edge_range.last:
        _prefetch_edge(lanes, ends, job, hot, dual, e)
        i, j = _ends(lanes, ends, hot, e)
        difference, w = load(lanes, j, 0) - load(lanes, i, 0), broadcast(lanes, sweep.weights, e)
        later = where(exists, load(lanes, dual, e), 0)
        y = multiply_add(w, difference, later)
        p = dual_step_backward(
            penalty, lanes, tape, edge_range.tape_offset + e, y, full_like(y, SHRINK)
        )
        store(dual, e, p)
        change = multiply_add(later, -0.5, p * difference_factor)
        store(i, 1, load(lanes, i, 1) + change)
        store(j, 1, load(lanes, j, 1) - change)
        e += 1


@inlined
def _backpropagate(
    lanes: Lanes,
    sweep: SweepGraph,
    settings: SweepSettings,
    job: Job,
    workspace: Workspace,
    k: int,
    tape: Tape,
) -> None:
    """Compute the adjoint of x_k."""
    hot, cold = workspace.hot, workspace.cold
    low, high = job.low, job.high
    num_iters = settings.num_iters
    offset = _tape_offset(sweep, settings, job, k)
    fraction = output_weight(k, num_iters, settings.average)
    for chunk in range(low, high, _CHUNK):
        stop = min(chunk + _CHUNK, high)
        last = load_index(sweep.ready, stop) if k < num_iters else 0
        edge_range = EdgeRange(load_index(sweep.ready, chunk), last, k, offset, k < num_iters - 1)
        if settings.penalty == L1:
            _backward_edges(lanes, sweep, job, workspace, edge_range, L1, tape)
        elif settings.penalty == L2:
            _backward_edges(lanes, sweep, job, workspace, edge_range, L2, tape)
        elif settings.penalty == SQUARED:
            _backward_edges(lanes, sweep, job, workspace, edge_range, SQUARED, tape)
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
