"""Algorithm 1 and its adjoint, an iteration a launch, as in `fused/paper_kernels.py`.

Here every mode keeps y and the point ahead a, so the pass for the adjoint of x_k is

    p̂ = pull_back(p̂ − w (uᵢ − uⱼ))        â = Σⱼ p̂ / 2
    x̂ = seed + carry + 2â                 x̂₀ = carry + â
    t̂ += β x̂        u = γ (1 − β) x̂        carry = (1 − β) x̂ − â
"""

import triton
import triton.language as tl

from .steps import (
    L1,
    L2,
    SQUARED,
    across,
    column,
    columns,
    completed,
    dual_step,
    kernel,
    place,
    pull,
    shared,
)

PLAIN, HOLES, RECORD, REPLAY = map(tl.constexpr, range(4))


@kernel
def add_up(
    table: tl.tensor,
    size: tl.tensor,
    stage: tl.tensor,
    partial: tl.tensor,
    neighbours: tl.tensor,
    C: tl.tensor,
    weights: tl.tensor,
    degrees: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """The sum of the weights at each node."""
    i, start, count, pieces, piece, c, live = place(table, size, stage, C, ROWS, WIDTH)
    total = tl.zeros((ROWS, WIDTH), degrees.dtype.element_ty)
    for s in range(tl.max(count)):
        total += tl.load(weights + start + s, s < count, 0)
    total = completed(total, partial, 0, start, pieces, piece, c, C)
    tl.store(degrees + i * C + c, total, live & (piece < 0))


@triton.jit
def _record_bits(
    bits: tl.tensor,
    p: tl.tensor,
    h: tl.tensor,
    c: tl.tensor,
    C: tl.tensor,
    on: tl.tensor,
    WIDTH: tl.constexpr,
) -> None:
    """Whether each dual was left unclipped, eight channels to a byte."""
    flags = tl.where(tl.abs(p) <= 1, 1 << (c % 8), 0)
    for step in tl.static_range((WIDTH + 7) // 8):
        byte = tl.full((1, 1), step, tl.int32) + column(C, WIDTH) * WIDTH // 8
        packed = tl.sum(tl.where(c // 8 == byte, flags, 0), 1, keep_dims=True)
        tl.store(bits + h * ((C + 7) // 8) + byte, packed.to(tl.uint8), on & (8 * byte < C))


@kernel
def iterate(
    table: tl.tensor,
    size: tl.tensor,
    stage: tl.tensor,
    partial: tl.tensor,
    neighbours: tl.tensor,
    C: tl.tensor,
    weights: tl.tensor,
    gammas: tl.tensor,
    betas: tl.tensor,
    targets: tl.tensor,
    steps: tl.tensor,
    x: tl.tensor,
    mean: tl.tensor,
    source: tl.tensor,
    sink: tl.tensor,
    dual: tl.tensor,
    new_dual: tl.tensor,
    bits: tl.tensor,
    tape: tl.tensor,
    adjoints: tl.tensor,
    by_weight: tl.tensor,
    by_gamma: tl.tensor,
    by_beta: tl.tensor,
    k: tl.tensor,
    penalty: tl.constexpr,
    mode: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Iteration k. `by_weight` has a column for each program along the channels."""
    i, start, count, pieces, piece, c, live = place(table, size, stage, C, ROWS, WIDTH)
    at = i * C + c
    gamma, beta = tl.load(gammas + i, i >= 0, 0), tl.load(betas + i, i >= 0, 0)
    adjoint = tl.zeros((ROWS, WIDTH), x.dtype.element_ty)
    if mode == REPLAY:
        adjoint = tl.load(adjoints + at, live, 0)
    push, flow = (beta - 1) * adjoint, tl.zeros_like(adjoint)
    for s in range(tl.max(count)):
        h, on = start + s, s < count
        j, w = tl.load(neighbours + h, on, 0).to(tl.int64), tl.load(weights + h, on, 0)
        p, y = dual_step(penalty, source, dual, steps, i, j, h, c, C, on, WIDTH)
        tl.store(new_dual + h * C + c, y, on & live)
        flow += w * y
        if mode == RECORD:
            if penalty == L1:
                _record_bits(bits, p, h, c, C, on, WIDTH)
            elif penalty == L2:
                tl.store(tape + h * C + c, p, on & live)
        elif mode == REPLAY:
            total = by_weight + h * columns(C, WIDTH) + column(C, WIDTH)
            tl.store(total, tl.load(total, on, 0) + tl.sum(gamma * push * y, 1, keep_dims=True), on)
    flow = completed(flow, partial, 0, start, pieces, piece, c, C)
    live &= piece < 0
    old, target = tl.load(x + at, live, 0), tl.load(targets + at, live, 0)
    v = old - gamma * flow
    new = pull(v, target, beta)
    if mode == HOLES:
        new = tl.where(target == target, new, v)
    tl.store(x + at, new, live)
    tl.store(sink + at, new + new - old, live)
    if mode == REPLAY:
        tl.store(by_gamma + at, tl.load(by_gamma + at, live, 0) + push * flow, live)
        tl.store(by_beta + at, tl.load(by_beta + at, live, 0) + adjoint * (target - v), live)
    else:
        average = tl.load(mean + at, live, 0)
        tl.store(mean + at, average + (new - average) / (k + 1), live)


@triton.jit
def _dual_adjoint(
    dual: tl.tensor,
    pushes: tl.tensor,
    w: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    c: tl.tensor,
    C: tl.tensor,
    on: tl.tensor,
) -> tl.tensor:
    on = on & (c < C)
    return tl.load(dual + h * C + c, on, 0) - w * across(pushes, i, j, c, C, on)


@kernel
def backpropagate(
    table: tl.tensor,
    size: tl.tensor,
    stage: tl.tensor,
    partial: tl.tensor,
    neighbours: tl.tensor,
    C: tl.tensor,
    weights: tl.tensor,
    gammas: tl.tensor,
    betas: tl.tensor,
    seeds: tl.tensor,
    carry: tl.tensor,
    by_target: tl.tensor,
    source: tl.tensor,
    sink: tl.tensor,
    dual: tl.tensor,
    new_dual: tl.tensor,
    bits: tl.tensor,
    tape: tl.tensor,
    adjoints: tl.tensor,
    k: tl.tensor,
    has_successor: tl.tensor,
    keeps: tl.tensor,
    penalty: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """The adjoint of iterate k. `seeds` has its share of the output's gradient."""
    i, start, count, pieces, piece, c, live = place(table, size, stage, C, ROWS, WIDTH)
    at, count = i * C + c, count * has_successor
    total = tl.zeros((ROWS, WIDTH), carry.dtype.element_ty)
    for s in range(tl.max(count)):
        h, on = start + s, s < count
        j, w = tl.load(neighbours + h, on, 0).to(tl.int64), tl.load(weights + h, on, 0)
        y = _dual_adjoint(dual, source, w, i, j, h, c, C, on)
        if penalty == L1:
            byte = tl.load(bits + h * ((C + 7) // 8) + c // 8, on & live, 0).to(tl.int32)
            y = tl.where((byte >> (c % 8)) & 1 == 1, y, 0)
        elif penalty == SQUARED:
            y = y / 1.25
        elif penalty == L2:
            p = tl.load(tape + h * C + c, on & live, 0)
            squares, products = tl.where(WIDTH < C, 0, p * p), tl.where(WIDTH < C, 0, p * y)
            for first in range(0, shared(C, WIDTH), WIDTH):
                other = first + tl.arange(0, WIDTH)[None, :]
                q = tl.load(tape + h * C + other, on & (other < C), 0)
                squares += q * q
                products += q * _dual_adjoint(dual, source, w, i, j, h, other, C, on)
            square = tl.sum(squares, 1, keep_dims=True)
            inverse = 1 / tl.maximum(square, 1)
            along = p * tl.sum(products, 1, keep_dims=True)
            y = tl.where(square < 1, y, (y - along * inverse) * tl.sqrt(inverse))
        else:
            tl.static_assert(False, "an unknown penalty")
        tl.store(new_dual + h * C + c, y, on & live)
        total += y
    total = completed(total, partial, 0, start, pieces, piece, c, C)
    live &= piece < 0
    carried = tl.load(carry + at, live, 0)
    if k == 0:
        tl.store(carry + at, carried + total * 0.5, live)
    else:
        adjoint = tl.load(seeds + at, live, 0) + carried + total
        if keeps == 1:
            tl.store(adjoints + at, adjoint, live)
        gamma, beta = tl.load(gammas + i, i >= 0, 0), tl.load(betas + i, i >= 0, 0)
        tl.store(by_target + at, tl.load(by_target + at, live, 0) + beta * adjoint, live)
        tl.store(sink + at, gamma * (1 - beta) * adjoint, live)
        tl.store(carry + at, (1 - beta) * adjoint - total * 0.5, live)
