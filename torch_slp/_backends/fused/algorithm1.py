"""Jung's Algorithm 1 and its backward pass, with one pass over the half-edges per iteration.

The algorithm is the Chambolle-Pock primal-dual method with diagonal preconditioning:

    p = y + (aᵢ − aⱼ)/2         a = 2x − x_previous is the extrapolated point, and σₑwₑ = 1/2
    y = dual_step(p)
    v = x − γ Σⱼ w y
    x = v + β (t − v)

Each node updates its own copy of each dual, and the two copies stay exact opposites. Only `a` is
read across nodes, so only `a` is double-buffered.

The layer does not return y. It stores z = y − d/2 instead, where d = xᵢ − xⱼ. Then p = z + d, and
no extrapolated point is needed. The first iteration has no z, and uses p = d/2.

`Unrolled` launches the kernels on NumPy arrays, one block of channels at a time.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._graph.edges import Edges
from ..._problem.penalties import PENALTIES
from ..._runtime.compile import inlined, vector_kernel
from ..._runtime.intrinsics import (
    LANES,
    Lanes,
    Vector,
    add_row_sums,
    constant,
    flush_subnormals,
    full_like,
    load,
    load_index,
    load_per_row,
    multiply_add,
    prefetch,
    restore_mode,
    rows_of,
    store,
    where,
)
from ..._runtime.memory import aligned_zeros
from ..._runtime.team import Team, claim, num_turns, release, run_parallel, split_passes
from ..interface import UnrollSettings, require_tape_memory
from .half_edges import Adjacency, HalfEdges, Pass, load_neighbours
from .penalties import Tape, code_of, dual_step, dual_step_backward, record, tape_bytes

PLAIN, SOLVER, RECORD, REPLAY = range(4)
SHRINK = 1 / (1 + 1 / 4)
_LOOKAHEAD = 32  # Duals are prefetched this many slots ahead.


class Coefficients(NamedTuple):
    """The edge weights and the step sizes, or their gradients."""

    weights: np.ndarray
    gammas: np.ndarray
    betas: np.ndarray


class Iterates(NamedTuple):
    targets: np.ndarray
    extrapolated: np.ndarray  # double-buffered
    x: np.ndarray  # only for the solver
    mean: np.ndarray
    dual: np.ndarray


class Adjoints(NamedTuple):
    grad_outputs: np.ndarray
    scaled_adjoints: np.ndarray  # u, double-buffered
    carry: np.ndarray
    targets: np.ndarray
    dual: np.ndarray


class Trace(NamedTuple):
    """The arrays that differentiation reads and writes.

    Those that a mode does not use are empty.
    """

    tape: Tape
    adjoints: np.ndarray  # the adjoints of the iterates
    gradients: Coefficients


@vector_kernel
def iterate(
    team: Team,
    thread_id: int,
    lanes: Lanes,
    adjacency: Adjacency,
    coefficients: Coefficients,
    state: Iterates,
    penalty: int,
    done: int,
    mode: int,
    trace: Trace,
) -> None:
    """Run the iterations that follow the first `done`.

    The mode SOLVER stores y, and treats a NaN target as unobserved. RECORD also fills the tape.
    REPLAY accumulates the gradients of w, γ and β from the stored adjoints of the iterates.
    """
    float_mode = flush_subnormals()
    for turn in range(num_turns(team)):
        k, _, first, last = claim(team, thread_id, turn)
        work = Pass(done + k, first, last)
        _forward(lanes, adjacency, coefficients, state, work, penalty, mode, trace)
        release(team, first, last)
    restore_mode(float_mode)


@inlined
def _forward(
    lanes: Lanes,
    adjacency: Adjacency,
    coefficients: Coefficients,
    state: Iterates,
    work: Pass,
    penalty: int,
    mode: int,
    trace: Trace,
) -> None:
    weights, gammas, betas = coefficients
    targets, extrapolated, x, mean, dual = state
    tape, adjoints, gradients = trace
    k, first, last = work
    starts, offset = adjacency.starts, k * len(adjacency.runs)
    source = extrapolated[k & 1]
    sink = extrapolated[1 - (k & 1)]
    fraction = 1 / (k + 1)
    difference_factor = 0.5 if mode == SOLVER or k == 0 else 1.0
    has_duals = broadcast_flag(lanes, source, mode == SOLVER or k > 0)
    for s in range(first, last):
        own = load(lanes, source, s)
        gamma, beta = load_per_row(lanes, gammas, s), load_per_row(lanes, betas, s)
        flow = adjoint = scaled_adjoint = full_like(own, 0)
        if mode == REPLAY:
            adjoint = load(lanes, adjoints[k], s)
            scaled_adjoint = (beta - 1) * adjoint
        for slot in range(load_index(starts, s), load_index(starts, s + 1)):
            _prefetch_dual(lanes, dual, slot)
            difference = own - load_neighbours(lanes, source, adjacency, slot)
            p = multiply_add(
                difference, difference_factor, where(has_duals, load(lanes, dual, slot), 0)
            )
            y = dual_step(penalty, p, full_like(p, SHRINK))
            store(dual, slot, y if mode == SOLVER else multiply_add(difference, -0.5, y))
            flow = multiply_add(load_per_row(lanes, weights, slot), y, flow)
            if mode == RECORD:
                record(penalty, tape, offset + slot, p, y)
            elif mode == REPLAY:
                add_row_sums(gradients.weights, slot, gamma * scaled_adjoint * y)
        old, target = load(lanes, x, s) if mode == SOLVER else own, load(lanes, targets, s)
        v, new = primal_step(old, flow, target, gamma, beta)
        if mode == SOLVER:
            new = where(target == target, new, v)
            store(x, s, new)
        store(sink, s, new + new - old if mode == SOLVER else new)
        if mode == REPLAY:
            add_row_sums(gradients.gammas, s, scaled_adjoint * flow)
            add_row_sums(gradients.betas, s, adjoint * (target - v))
        else:
            average = load(lanes, mean, s)
            store(mean, s, multiply_add(new - average, fraction, average))


@vector_kernel
def backpropagate(
    team: Team,
    thread_id: int,
    lanes: Lanes,
    adjacency: Adjacency,
    coefficients: Coefficients,
    state: Adjoints,
    penalty: int,
    done: int,
    num_iters: int,
    average: bool,
    trace: Trace,
) -> None:
    """Compute the adjoints of x_K, …, x₀, one in each of K + 1 passes.

    With hats for adjoints, the pass for x_k is

        p̂ = dual_step_backward(ẑ − w (uᵢ − uⱼ))
        d̂ = p̂ − ẑ/2, with p̂/2 in place of p̂ for x₀        ẑ = p̂
        x̂ = carry + Σⱼ d̂ + grad_output
        t̂ += β x̂        carry = (1 − β) x̂        u = γ carry

    At the end `carry` is x̂₀. The other adjoints are stored in `adjoints`, unless that is empty.
    """
    float_mode = flush_subnormals()
    for turn in range(num_turns(team)):
        step, _, first, last = claim(team, thread_id, turn)
        k = num_iters - done - step
        work, fraction = Pass(k, first, last), output_weight(k, num_iters, average)
        _backward(
            lanes, adjacency, coefficients, state, work, penalty, num_iters - k, fraction, trace
        )
        release(team, first, last)
    restore_mode(float_mode)


@inlined
def _backward(
    lanes: Lanes,
    adjacency: Adjacency,
    coefficients: Coefficients,
    state: Adjoints,
    work: Pass,
    penalty: int,
    successors: int,
    fraction: float,
    trace: Trace,
) -> None:
    weights, gammas, betas = coefficients
    grad_outputs, scaled_adjoints, carry, target_adjoint, dual_adjoint = state
    tape, adjoints = trace.tape, trace.adjoints
    k, first, last = work
    starts, offset = adjacency.starts, k * len(adjacency.runs)
    source, sink = scaled_adjoints[k & 1], scaled_adjoints[1 - (k & 1)]
    difference_factor = 0.5 if k == 0 else 1.0
    has_duals = broadcast_flag(lanes, source, successors > 1)
    for s in range(first, last):
        own, total = load(lanes, source, s), load(lanes, carry, s)
        for slot in range(load_index(starts, s), load_index(starts, s + 1) if successors else 0):
            _prefetch_dual(lanes, dual_adjoint, slot)
            difference = load_neighbours(lanes, source, adjacency, slot) - own
            w = load_per_row(lanes, weights, slot)
            later = where(has_duals, load(lanes, dual_adjoint, slot), 0)
            y = multiply_add(w, difference, later)
            p = dual_step_backward(penalty, lanes, tape, offset + slot, y, full_like(y, SHRINK))
            store(dual_adjoint, slot, p)
            total += multiply_add(later, -0.5, p * difference_factor)
        if k == 0:
            store(carry, s, total)
            continue
        grad_output, beta = load(lanes, grad_outputs, s), load_per_row(lanes, betas, s)
        adjoint, passed = primal_step_backward(grad_output, fraction, total, beta)
        if len(adjoints):
            store(adjoints[k - 1], s, adjoint)
        store(target_adjoint, s, multiply_add(beta, adjoint, load(lanes, target_adjoint, s)))
        store(sink, s, load_per_row(lanes, gammas, s) * passed)
        store(carry, s, passed)


@inlined
def _prefetch_dual(lanes: Lanes, dual: np.ndarray, slot: int) -> None:
    prefetch(lanes, dual, (slot + _LOOKAHEAD) * rows_of(lanes))


@inlined
def data_prox(v: Vector, target: Vector, beta: Vector) -> Vector:
    """Apply the data term's proximal operator, v + β(t − v). It is exactly t where β is 1."""
    return where(beta == 1, target, multiply_add(beta, target - v, v))


@inlined
def primal_step(
    old: Vector, flow: Vector, target: Vector, gamma: Vector, beta: Vector
) -> tuple[Vector, Vector]:
    """Take a node's step in Algorithm 1, and return v and the new x."""
    v = old - gamma * flow
    return v, data_prox(v, target, beta)


@inlined
def primal_step_backward(
    grad_output: Vector, fraction: float, total: Vector, beta: Vector
) -> tuple[Vector, Vector]:
    """Differentiate `primal_step`. Return the adjoints of x and of v."""
    adjoint = multiply_add(grad_output, fraction, total)
    return adjoint, (1 - beta) * adjoint


@inlined
def output_weight(k: int, num_iters: int, average: bool) -> float:
    """Return the weight of iterate k in the layer's output."""
    if average:
        return 1 / num_iters
    return 1.0 if k == num_iters else 0.0


@inlined
def broadcast_flag(lanes: Lanes, like: np.ndarray, flag: bool) -> Vector:
    """Put `flag` in every lane. Masking the initial duals with it is faster than zeroing them."""
    return full_like(load(lanes, like, 0), 1.0 if flag else 0.0) > 0


def channel_blocks(count: int, penalty: str) -> list[slice]:
    """Divide independent channels into blocks of one vector's width."""
    step = LANES if PENALTIES[penalty].separable else max(count, 1)
    return [slice(index, min(index + step, count)) for index in range(0, count, step)]


@functools.cache
def no_trace(dtype: np.dtype) -> Trace:
    """Return an empty trace, for calls that are not differentiated."""
    tape, nothing = Tape(np.empty(0, np.uint8), np.empty(0, dtype)), np.empty((0, 0), dtype)
    return Trace(tape, np.empty((0, 0, 0), dtype), Coefficients(nothing, nothing, nothing))


class _Block(NamedTuple):
    channels: slice
    lanes: Lanes
    layout: HalfEdges
    coefficients: Coefficients
    tape: slice

    def pack(self, values: np.ndarray) -> np.ndarray:
        return self.layout.pack_nodes(values[:, self.channels], self.lanes.width, values.dtype)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        return self.layout.unpack_nodes(packed, self.channels.stop - self.channels.start)


class Unrolled:
    """Runs `num_iters` iterations for `targets` [N, C], starting from the targets or from zero."""

    def __init__(
        self,
        edges: Edges,
        targets: np.ndarray,
        weight: np.ndarray | None,
        gamma: np.ndarray,
        beta: np.ndarray,
        iteration: UnrollSettings,
    ) -> None:
        self.targets = targets
        self.dtype = targets.dtype
        self.num_edges = edges.pairs.size(1)
        self.num_iters, penalty, self.from_targets, self.average = iteration
        self.penalty = code_of(penalty)
        self.blocks: list[_Block] = []
        self.tape_size = 0
        packed: dict[int, Coefficients] = {}
        for channels in channel_blocks(targets.shape[1], penalty):
            lanes = Lanes.holding(channels.stop - channels.start)
            layout = edges.derived(HalfEdges, lanes.rows)
            if lanes.rows not in packed:
                nodes = (layout.pack_nodes(values, 1, self.dtype) for values in (gamma, beta))
                packed[lanes.rows] = Coefficients(layout.pack_weights(weight, self.dtype), *nodes)
            size = layout.num_slots * tape_bytes(self.penalty, lanes, targets.itemsize)
            tape = slice(self.tape_size, self.tape_size + -(-self.num_iters * size // 64) * 64)
            self.tape_size = tape.stop
            self.blocks.append(_Block(channels, lanes, layout, packed[lanes.rows], tape))

    def _require_memory(self, tape: int, iterates: int = 0) -> None:
        for _, lanes, layout, *_ in self.blocks[:1]:
            rows = layout.num_slots * layout.rows + (6 + iterates) * layout.num_rows
            needed = tape + 2 * self.targets.nbytes + rows * lanes.width * self.targets.itemsize
            require_tape_memory(needed, self.num_iters, self.num_edges, self.targets.shape[1])

    def _trace(self, block: _Block, tape: np.ndarray) -> Trace:
        bits = tape[block.tape]
        return no_trace(self.dtype)._replace(tape=Tape(bits, bits.view(self.dtype)))

    def _iterate(self, block: _Block, dual: np.ndarray, mode: int, trace: Trace) -> np.ndarray:
        layout, targets = block.layout, block.pack(self.targets)
        nodes = aligned_zeros((3, *targets.shape), self.dtype)
        mean, extrapolated = nodes[0], nodes[1:]
        if self.from_targets:
            extrapolated[0] = targets
        state = Iterates(targets, extrapolated, x=mean[:0], mean=mean, dual=dual)
        fixed = (block.lanes, layout.adjacency, block.coefficients, state, constant(self.penalty))
        for done, count in split_passes(layout.work(block.lanes.size), self.num_iters):
            run_parallel(iterate, layout.chunks, count, *fixed, done, constant(mode), trace)
        return mean if self.average else extrapolated[self.num_iters % 2]

    def forward(self, record: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the output, and the tape for `backward` if `record` is set."""
        tape_size, mode = (self.tape_size, RECORD) if record else (0, PLAIN)
        self._require_memory(tape_size)
        tape, outputs = aligned_zeros((tape_size,), np.uint8, clear=False), []
        for block in self.blocks:
            dual = block.layout.zero_edges(block.lanes.width, self.dtype, clear=False)
            outputs.append(block.unpack(self._iterate(block, dual, mode, self._trace(block, tape))))
        return self._join(outputs), tape

    def backward(
        self, grad_output: np.ndarray, tape: np.ndarray, coefficients: bool
    ) -> tuple[np.ndarray, ...]:
        """Return the gradients of the targets, w, γ and β. The last three need `coefficients`.

        Those three depend on every dual iterate. Storing the nodes' adjoints and replaying the
        forward pass takes far less memory than storing the duals.
        """
        self._require_memory(0, self.num_iters * coefficients)
        sizes = (self.num_edges, len(grad_output), len(grad_output))
        totals = [np.zeros(size if coefficients else 0, self.dtype) for size in sizes]
        outputs = []
        for block in self.blocks:
            layout, grad_outputs = block.layout, block.pack(grad_output)
            nodes = aligned_zeros((4, *grad_outputs.shape), self.dtype)
            dual = layout.zero_edges(block.lanes.width, self.dtype, clear=False)
            kept = (self.num_iters * coefficients, *grad_outputs.shape)
            adjoints = aligned_zeros(kept, self.dtype, clear=False)
            state = Adjoints(
                grad_outputs, scaled_adjoints=nodes[2:], carry=nodes[0], targets=nodes[1], dual=dual
            )
            trace = self._trace(block, tape)._replace(adjoints=adjoints)
            fixed = (
                block.lanes,
                layout.adjacency,
                block.coefficients,
                state,
                constant(self.penalty),
            )
            for done, count in split_passes(layout.work(block.lanes.size), self.num_iters + 1):
                run_parallel(
                    backpropagate,
                    layout.chunks,
                    count,
                    *fixed,
                    done,
                    self.num_iters,
                    self.average,
                    trace,
                )
            outputs.append(
                block.unpack(state.carry + state.targets if self.from_targets else state.targets)
            )
            if coefficients:
                by_node = aligned_zeros((2, layout.num_rows, 1), self.dtype)
                gradients = Coefficients(layout.zero_edges(1, self.dtype), *by_node)
                self._iterate(block, dual, REPLAY, trace._replace(gradients=gradients))
                totals[0] += layout.add_halves(gradients.weights)
                for total, packed in zip(totals[1:], by_node, strict=True):
                    total += layout.unpack_nodes(packed, 1)[:, 0]
        return self._join(outputs), *totals

    def _join(self, parts: list[np.ndarray]) -> np.ndarray:
        return parts[0] if len(parts) == 1 else np.hstack([self.targets[:, :0], *parts])
