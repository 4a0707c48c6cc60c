"""The restarted iteration, and the sums over edges of its checks. `engine.py` has the formulas.

`steps` has a row each for σw = ω/2, the primal step, the age and the margin. The checks write each
node's sums in float64, with an edge counting half at either end.
"""

import triton.language as tl

from .steps import L1, L2, SQUARED, across, completed, dual_step, kernel, place, pull, shared


@kernel
def reflect(
    table: tl.tensor,
    size: tl.tensor,
    stage: tl.tensor,
    partial: tl.tensor,
    neighbours: tl.tensor,
    C: tl.tensor,
    weights: tl.tensor,
    inverse_degrees: tl.tensor,
    softnesses: tl.tensor,
    targets: tl.tensor,
    lows: tl.tensor,
    highs: tl.tensor,
    steps: tl.tensor,
    x: tl.tensor,
    anchor: tl.tensor,
    source: tl.tensor,
    sink: tl.tensor,
    dual: tl.tensor,
    new_dual: tl.tensor,
    dual_anchor: tl.tensor,
    k: tl.tensor,
    penalty: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    i, start, count, pieces, piece, c, live = place(table, size, stage, C, ROWS, WIDTH)
    at, age = i * C + c, tl.load(steps + 2 * C + c, c < C, 0) + k
    share, flow = age / (age + 1), tl.zeros((ROWS, WIDTH), x.dtype.element_ty)
    for s in range(tl.max(count)):
        h, on = start + s, s < count
        j, w = tl.load(neighbours + h, on, 0).to(tl.int64), tl.load(weights + h, on, 0)
        _, stepped = dual_step(penalty, source, dual, steps, i, j, h, c, C, on, WIDTH)
        y, y0 = (
            tl.load(dual + h * C + c, on & live, 0),
            tl.load(dual_anchor + h * C + c, on & live, 0),
        )
        y = y0 + share * ((stepped - y) + (stepped - y0))
        tl.store(new_dual + h * C + c, y, on & live)
        flow += w * y
    flow = completed(flow, partial, 0, start, pieces, piece, c, C)
    live &= piece < 0
    x0, target = tl.load(anchor + at, live, 0), tl.load(targets + at, live, 0)
    old = x0 + share * (tl.load(source + at, live, 0) - x0)
    gamma = tl.load(inverse_degrees + i, i >= 0, 0) * tl.load(steps + C + c, c < C, 0)
    softness, v = tl.load(softnesses + i, i >= 0, 0), old - gamma * flow
    beta = tl.where(softness > 0, gamma / tl.where(softness > 0, gamma + softness, 1), 1)
    new = tl.where(target == target, pull(v, target, beta), v)
    new = tl.minimum(tl.maximum(new, tl.load(lows + at, live, 0)), tl.load(highs + at, live, 0))
    tl.store(x + at, new, live)
    tl.store(sink + at, new + new - old, live)


@kernel
def variation(
    table: tl.tensor,
    size: tl.tensor,
    stage: tl.tensor,
    partial: tl.tensor,
    neighbours: tl.tensor,
    C: tl.tensor,
    weights: tl.tensor,
    x: tl.tensor,
    sums: tl.tensor,
    penalty: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """R(x) and Σⱼ w sign(xⱼ − xᵢ), for `x` in float64."""
    i, start, count, pieces, piece, c, live = place(table, size, stage, C, ROWS, WIDTH)
    total, slope = tl.zeros((ROWS, WIDTH), tl.float64), tl.zeros((ROWS, WIDTH), tl.float64)
    for s in range(tl.max(count)):
        h, on = start + s, s < count
        j, w = tl.load(neighbours + h, on, 0).to(tl.int64), tl.load(weights + h, on, 0)
        difference = across(x, i, j, c, C, on & live)
        value = difference * difference
        if penalty == L1:
            value = tl.abs(difference)
        elif penalty == L2:
            squares = tl.where(WIDTH < C, 0, value)
            for first in range(0, shared(C, WIDTH), WIDTH):
                other = first + tl.arange(0, WIDTH)[None, :]
                part = across(x, i, j, other, C, on & (other < C))
                squares += part * part
            square = tl.sum(squares, 1, keep_dims=True)
            value = value / tl.sqrt(tl.where(square > 0, square, 1))
        elif penalty != SQUARED:
            tl.static_assert(False, "an unknown penalty")
        total += w * value * 0.5
        slope += tl.where(difference < 0, w, 0) - tl.where(difference > 0, w, 0)
    out, live = sums + 2 * i * C + c, live & (piece < 0)
    tl.store(out, completed(total, partial, 0, start, pieces, piece, c, C), live)
    tl.store(out + C, completed(slope, partial, 1, start, pieces, piece, c, C), live)


@kernel
def survey(
    table: tl.tensor,
    size: tl.tensor,
    stage: tl.tensor,
    partial: tl.tensor,
    neighbours: tl.tensor,
    C: tl.tensor,
    weights: tl.tensor,
    steps: tl.tensor,
    ahead: tl.tensor,
    dual: tl.tensor,
    dual_anchor: tl.tensor,
    next_dual: tl.tensor,
    sums: tl.tensor,
    penalty: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """y⁺, and the five sums of a `Survey`."""
    i, start, count, pieces, piece, c, live = place(table, size, stage, C, ROWS, WIDTH)
    g = tl.zeros((ROWS, WIDTH), tl.float64)
    g_change = g
    conjugate = g
    step = g
    drift = g
    for s in range(tl.max(count)):
        h, on = start + s, s < count
        j, w = tl.load(neighbours + h, on, 0).to(tl.int64), tl.load(weights + h, on, 0)
        _, y = dual_step(penalty, ahead, dual, steps, i, j, h, c, C, on, WIDTH)
        y *= tl.load(steps + 3 * C + c, c < C, 0)
        tl.store(next_dual + h * C + c, y, on & live)
        wide = y.to(tl.float64)
        change = wide - tl.load(dual + h * C + c, on & live, 0)
        moved = wide - tl.load(dual_anchor + h * C + c, on & live, 0)
        g += w * wide
        g_change += w * change
        if penalty == SQUARED:
            conjugate += w * wide * wide * 0.125
        elif penalty != L1:
            tl.static_assert(penalty == L2, "an unknown penalty")
        step += w * change * change
        drift += w * moved * moved
    out, live = sums + 5 * i * C + c, live & (piece < 0)
    tl.store(out, completed(g, partial, 0, start, pieces, piece, c, C), live)
    tl.store(out + C, completed(g_change, partial, 1, start, pieces, piece, c, C), live)
    tl.store(out + 2 * C, completed(conjugate, partial, 2, start, pieces, piece, c, C), live)
    tl.store(out + 3 * C, completed(step, partial, 3, start, pieces, piece, c, C), live)
    tl.store(out + 4 * C, completed(drift, partial, 4, start, pieces, piece, c, C), live)
