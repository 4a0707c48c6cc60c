"""Algorithm 1 and its adjoint, each iteration in one pass over the half-edges.

    p = y + (aᵢ − aⱼ)/2         a = 2x − x_previous, the point ahead; σₑwₑ = 1/2 for every edge
    y = dual_step(p)
    v = x − γ Σⱼ w y
    x = v + β (t − v)

A node updates its own copy of each dual, and the two copies stay exact opposites. Only `a` is
read across nodes, so it alone has two buffers, which the passes use in turn.

The layer needs no y at the end. It keeps z = y − d/2 instead, where d = xᵢ − xⱼ, so that p = z + d
and x itself is the point ahead. At first there is no z, and p = d/2.
"""

from typing import NamedTuple

import numpy as np

from ..._graph.halfedges import Structure
from ..._runtime.compile import inlined, vector_kernel
from ..._runtime.intrinsics import (
    Lanes,
    add_row_sums,
    entry,
    flush_subnormals,
    full_like,
    load,
    multiply_add,
    restore_mode,
    spread,
    store,
    where,
)
from ..._runtime.team import Team, claim, release, turns
from .penalties import L1, Tape, dual_step, pull_back, record
from .steps import Pass, advance, everywhere, neighbours, retreat, share_of_output

PLAIN, HOLES, RECORD, REPLAY = range(4)
SHRINK = 1 / (1 + 1 / 4)


class Coefficients(NamedTuple):
    """The same three serve for their gradients."""

    weights: np.ndarray
    gammas: np.ndarray
    betas: np.ndarray


class Iterates(NamedTuple):
    targets: np.ndarray
    ahead: np.ndarray  # two buffers
    x: np.ndarray  # only for the solver
    mean: np.ndarray
    dual: np.ndarray


class Adjoints(NamedTuple):
    seeds: np.ndarray
    pushes: np.ndarray  # u, in two buffers
    carry: np.ndarray
    targets: np.ndarray
    dual: np.ndarray


class Trace(NamedTuple):
    """What differentiation writes and reads. An array that a mode does not use is empty."""

    tape: Tape
    adjoints: np.ndarray  # of the iterates
    gradients: Coefficients


@vector_kernel
def iterate(
    team: Team,
    me: int,
    lanes: Lanes,
    structure: Structure,
    coefficients: Coefficients,
    state: Iterates,
    penalty: int,
    done: int,
    mode: int,
    trace: Trace,
) -> None:
    """Run the iterations that follow the first `done`.

    HOLES is for the solver: it keeps y, and takes a target of NaN as unobserved. RECORD also fills
    `tape`. REPLAY also adds up the `gradients` of w, γ and β, from the `adjoints` of the iterates.
    """
    float_mode = flush_subnormals()
    for turn in range(turns(team)):
        k, _, first, last = claim(team, me, turn)
        work = Pass(done + k, first, last)
        # Constant arguments give the common cases loops of their own, free of branches.
        if penalty == L1 and mode == PLAIN:
            _forward(lanes, structure, coefficients, state, work, L1, PLAIN, trace)
        elif penalty == L1 and mode == RECORD:
            _forward(lanes, structure, coefficients, state, work, L1, RECORD, trace)
        elif penalty == L1 and mode == REPLAY:
            _forward(lanes, structure, coefficients, state, work, L1, REPLAY, trace)
        else:
            _forward(lanes, structure, coefficients, state, work, penalty, mode, trace)
        release(team, first, last)
    restore_mode(float_mode)


@inlined
def _forward(
    lanes: Lanes,
    structure: Structure,
    coefficients: Coefficients,
    state: Iterates,
    work: Pass,
    penalty: int,
    mode: int,
    trace: Trace,
) -> None:
    weights, gammas, betas = coefficients
    targets, ahead, x, mean, dual = state
    tape, adjoints, gradients = trace
    k, first, last = work
    starts, offset = structure.starts, k * len(structure.runs)
    source = ahead[k & 1]
    sink = ahead[1 - (k & 1)]
    share = 1 / (k + 1)
    lead = 0.5 if mode == HOLES or k == 0 else 1.0
    has_duals = everywhere(lanes, source, mode == HOLES or k > 0)
    for s in range(first, last):
        own = load(lanes, source, s)
        gamma, beta = spread(lanes, gammas, s), spread(lanes, betas, s)
        flow = adjoint = push = full_like(own, 0)
        if mode == REPLAY:
            adjoint = load(lanes, adjoints[k], s)
            push = (beta - 1) * adjoint
        for slot in range(entry(starts, s), entry(starts, s + 1)):
            difference = own - neighbours(lanes, source, structure, slot)
            p = multiply_add(difference, lead, where(has_duals, load(lanes, dual, slot), 0))
            y = dual_step(penalty, p, full_like(p, SHRINK))
            store(dual, slot, y if mode == HOLES else multiply_add(difference, -0.5, y))
            flow = multiply_add(spread(lanes, weights, slot), y, flow)
            if mode == RECORD:
                record(penalty, tape, offset + slot, p, y)
            elif mode == REPLAY:
                add_row_sums(gradients.weights, slot, gamma * push * y)
        old, target = load(lanes, x, s) if mode == HOLES else own, load(lanes, targets, s)
        v, new = advance(old, flow, target, gamma, beta)
        if mode == HOLES:
            new = where(target == target, new, v)
            store(x, s, new)
        store(sink, s, new + new - old if mode == HOLES else new)
        if mode == REPLAY:
            add_row_sums(gradients.gammas, s, push * flow)
            add_row_sums(gradients.betas, s, adjoint * (target - v))
        else:
            average = load(lanes, mean, s)
            store(mean, s, multiply_add(new - average, share, average))


@vector_kernel
def backpropagate(
    team: Team,
    me: int,
    lanes: Lanes,
    structure: Structure,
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

        p̂ = pull_back(ẑ − w (uᵢ − uⱼ))        d̂ = p̂ − ẑ/2, with p̂/2 for x₀        ẑ = p̂
        x̂ = carry + Σⱼ d̂ + seed
        t̂ += β x̂        carry = (1 − β) x̂        u = γ carry

    `carry` ends as x̂₀. The others are kept in `adjoints`, unless that is empty.
    """
    float_mode = flush_subnormals()
    for turn in range(turns(team)):
        step, _, first, last = claim(team, me, turn)
        k = num_iters - done - step
        work, share = Pass(k, first, last), share_of_output(k, num_iters, average)
        if penalty == L1:
            _backward(lanes, structure, coefficients, state, work, L1, num_iters - k, share, trace)
        else:
            _backward(
                lanes, structure, coefficients, state, work, penalty, num_iters - k, share, trace
            )
        release(team, first, last)
    restore_mode(float_mode)


@inlined
def _backward(
    lanes: Lanes,
    structure: Structure,
    coefficients: Coefficients,
    state: Adjoints,
    work: Pass,
    penalty: int,
    successors: int,
    share: float,
    trace: Trace,
) -> None:
    weights, gammas, betas = coefficients
    seeds, pushes, carry, target_adjoint, dual_adjoint = state
    tape, adjoints = trace.tape, trace.adjoints
    k, first, last = work
    starts, offset = structure.starts, k * len(structure.runs)
    source, sink = pushes[k & 1], pushes[1 - (k & 1)]
    lead = 0.5 if k == 0 else 1.0
    has_duals = everywhere(lanes, source, successors > 1)
    for s in range(first, last):
        own, total = load(lanes, source, s), load(lanes, carry, s)
        for slot in range(entry(starts, s), entry(starts, s + 1) if successors else 0):
            difference = neighbours(lanes, source, structure, slot) - own
            w = spread(lanes, weights, slot)
            later = where(has_duals, load(lanes, dual_adjoint, slot), 0)
            y = multiply_add(w, difference, later)
            p = pull_back(penalty, lanes, tape, offset + slot, y, full_like(y, SHRINK))
            store(dual_adjoint, slot, p)
            total += multiply_add(later, -0.5, p * lead)
        if k == 0:
            store(carry, s, total)
            continue
        seed, beta = load(lanes, seeds, s), spread(lanes, betas, s)
        adjoint, passed = retreat(seed, share, total, beta)
        if len(adjoints):
            store(adjoints[k - 1], s, adjoint)
        store(target_adjoint, s, multiply_add(beta, adjoint, load(lanes, target_adjoint, s)))
        store(sink, s, spread(lanes, gammas, s) * passed)
        store(carry, s, passed)
