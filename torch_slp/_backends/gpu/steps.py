"""Helpers that the Triton kernels share. Arrays are [rows, C], and all offsets have 64 bits.

The penalty and the mode are compile-time constants, so a variant needs registers only for its own
branches.
"""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from ..._problem.penalties import by_penalty
from . import rows as layout

L1, L2, SQUARED = map(tl.constexpr, range(3))
PARTS = tl.constexpr(layout.PARTS)


def code_of(penalty: str) -> int:
    """Return a penalty's code, or raise if it has no kernel. A missing case fails to compile."""
    return by_penalty(penalty, {"l1": L1, "l2": L2, "squared": SQUARED}).value


def kernel(function: Callable[..., None]) -> Any:
    """Compile without specialising on integers that are 1 or multiples of 16, as Triton would."""
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.annotation is not tl.constexpr]
    # Before Triton 3.2, the first option covers both.
    known = inspect.signature(triton.jit).parameters
    options = ("do_not_specialize", "do_not_specialize_on_alignment")
    return triton.jit(function, **{option: names for option in options if option in known})


@triton.jit
def columns(C: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """Return the number of programs that share the channels of a row."""
    return (C + WIDTH - 1) // WIDTH


@triton.jit
def column(C: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """Return this program's index among those that share a row."""
    return tl.program_id(0) % columns(C, WIDTH)


@triton.jit
def locate_program(
    table: tl.tensor,
    size: tl.tensor,
    stage: tl.tensor,
    C: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """Return this program's rows and channels. In the second stage, rows hold a hub's pieces."""
    row = (tl.program_id(0) // columns(C, WIDTH)).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    node = tl.load(table + 4 * row, row < size, -1)
    start = tl.load(table + 4 * row + 1, node >= 0, 0)
    count = tl.load(table + 4 * row + 2, node >= 0, 0).to(tl.int32)
    piece = tl.load(table + 4 * row + 3, node >= 0, -1)
    c = column(C, WIDTH) * WIDTH + tl.arange(0, WIDTH)[None, :]
    return node, start, count * (1 - stage), count * stage, piece, c, (node >= 0) & (c < C)


@triton.jit
def channels_to_reread(C: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """Return how many channels a norm must reload, which is 0 if this program holds them all."""
    return tl.where(WIDTH < C, C, 0)


@triton.jit
def combine_partial_sums(
    total: tl.tensor,
    partial: tl.tensor,
    part: tl.constexpr,
    start: tl.tensor,
    pieces: tl.tensor,
    piece: tl.tensor,
    c: tl.tensor,
    C: tl.tensor,
) -> tl.tensor:
    """Store the partial sum of a piece, or add up the partial sums of a hub's pieces."""
    tl.store(partial + (piece * PARTS + part) * C + c, total, (piece >= 0) & (c < C))
    for s in range(tl.max(pieces)):
        total += tl.load(partial + ((start + s) * PARTS + part) * C + c, (s < pieces) & (c < C), 0)
    return total


@triton.jit
def edge_difference(
    values: tl.tensor, i: tl.tensor, j: tl.tensor, c: tl.tensor, C: tl.tensor, on: tl.tensor
) -> tl.tensor:
    """Load xᵢ − xⱼ."""
    return tl.load(values + i * C + c, on, 0) - tl.load(values + j * C + c, on, 0)


@triton.jit
def _ascent(
    extrapolated: tl.tensor,
    dual: tl.tensor,
    steps: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    c: tl.tensor,
    C: tl.tensor,
    on: tl.tensor,
) -> tl.tensor:
    on = on & (c < C)
    return tl.load(dual + h * C + c, on, 0) + tl.load(steps + c, c < C, 0) * edge_difference(
        extrapolated, i, j, c, C, on
    )


@triton.jit
def dual_step(
    penalty: tl.constexpr,
    extrapolated: tl.tensor,
    dual: tl.tensor,
    steps: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    c: tl.tensor,
    C: tl.tensor,
    on: tl.tensor,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """Return p = y + σw(aᵢ − aⱼ) and its proximal step. The first row of `steps` is σw.

    Under "l2" this may read other programs' channels, so the new dual must go to another array.
    """
    p = _ascent(extrapolated, dual, steps, i, j, h, c, C, on)
    if penalty == L1:
        y = tl.where(p > 1, 1, tl.where(p < -1, -1, p))
    elif penalty == SQUARED:
        y = p / (1 + tl.load(steps + c, c < C, 0) * 0.5)
    elif penalty == L2:
        squares = tl.where(WIDTH < C, 0, p * p)
        for first in range(0, channels_to_reread(C, WIDTH), WIDTH):
            q = _ascent(
                extrapolated, dual, steps, i, j, h, first + tl.arange(0, WIDTH)[None, :], C, on
            )
            squares += q * q
        total = tl.maximum(tl.sum(squares, 1, keep_dims=True), 1)
        # In float32 the default division and square root are approximate, and could leave the unit
        # ball.
        y = tl.div_rn(p, tl.sqrt_rn(total)) if p.dtype == tl.float32 else p / tl.sqrt(total)
    else:
        tl.static_assert(False, "an unknown penalty")
    return p, y


@triton.jit
def data_prox(v: tl.tensor, target: tl.tensor, beta: tl.tensor) -> tl.tensor:
    """Apply the data term's proximal operator, v + β(t − v). It is exactly t where β is 1."""
    return tl.where(beta == 1, target, v + beta * (target - v))
