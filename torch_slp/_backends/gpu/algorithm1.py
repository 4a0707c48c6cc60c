"""Algorithm 1 and its backward pass in Triton, with one launch for each iteration.

It mirrors `fused/algorithm1.py`, but every mode stores y and the extrapolated point a. The pass for
the adjoint of x_k is therefore

    p̂ = dual_step_backward(p̂ − w (uᵢ − uⱼ))        â = Σⱼ p̂ / 2
    x̂ = grad_output + carry + 2â                   x̂₀ = carry + â
    t̂ += β x̂        u = γ (1 − β) x̂        carry = (1 − β) x̂ − â
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._problem.penalties import PENALTIES, by_penalty
from ..interface import UnrollSettings
from .rows import Rows
from .steps import (
    L1,
    L2,
    SQUARED,
    channels_to_reread,
    code_of,
    column,
    columns,
    combine_partial_sums,
    data_prox,
    dual_step,
    edge_difference,
    kernel,
    locate_program,
)
from .tiles import tile_for

PLAIN, SOLVER, RECORD, REPLAY = map(tl.constexpr, range(4))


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
    """Sum the weights at each node."""
    i, start, count, pieces, piece, c, active = locate_program(table, size, stage, C, ROWS, WIDTH)
    total = tl.zeros((ROWS, WIDTH), degrees.dtype.element_ty)
    for s in range(tl.max(count)):
        total += tl.load(weights + start + s, s < count, 0)
    total = combine_partial_sums(total, partial, 0, start, pieces, piece, c, C)
    tl.store(degrees + i * C + c, total, active & (piece < 0))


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
    """Record which duals were not clipped, with eight channels in each byte."""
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
    grad_weight: tl.tensor,
    grad_gamma: tl.tensor,
    grad_beta: tl.tensor,
    k: tl.tensor,
    penalty: tl.constexpr,
    mode: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Run iteration k. `grad_weight` has a column for each program along the channels."""
    i, start, count, pieces, piece, c, active = locate_program(table, size, stage, C, ROWS, WIDTH)
    index = i * C + c
    gamma, beta = tl.load(gammas + i, i >= 0, 0), tl.load(betas + i, i >= 0, 0)
    adjoint = tl.zeros((ROWS, WIDTH), x.dtype.element_ty)
    if mode == REPLAY:
        adjoint = tl.load(adjoints + index, active, 0)
    scaled_adjoint, flow = (beta - 1) * adjoint, tl.zeros_like(adjoint)
    for s in range(tl.max(count)):
        h, on = start + s, s < count
        j, w = tl.load(neighbours + h, on, 0).to(tl.int64), tl.load(weights + h, on, 0)
        p, y = dual_step(penalty, source, dual, steps, i, j, h, c, C, on, WIDTH)
        tl.store(new_dual + h * C + c, y, on & active)
        flow += w * y
        if mode == RECORD:
            if penalty == L1:
                _record_bits(bits, p, h, c, C, on, WIDTH)
            elif penalty == L2:
                tl.store(tape + h * C + c, p, on & active)
        elif mode == REPLAY:
            total = grad_weight + h * columns(C, WIDTH) + column(C, WIDTH)
            tl.store(
                total,
                tl.load(total, on, 0) + tl.sum(gamma * scaled_adjoint * y, 1, keep_dims=True),
                on,
            )
    flow = combine_partial_sums(flow, partial, 0, start, pieces, piece, c, C)
    active &= piece < 0
    old, target = tl.load(x + index, active, 0), tl.load(targets + index, active, 0)
    v = old - gamma * flow
    new = data_prox(v, target, beta)
    if mode == SOLVER:
        new = tl.where(target == target, new, v)
    tl.store(x + index, new, active)
    tl.store(sink + index, new + new - old, active)
    if mode == REPLAY:
        tl.store(
            grad_gamma + index,
            tl.load(grad_gamma + index, active, 0) + scaled_adjoint * flow,
            active,
        )
        tl.store(
            grad_beta + index,
            tl.load(grad_beta + index, active, 0) + adjoint * (target - v),
            active,
        )
    else:
        average = tl.load(mean + index, active, 0)
        tl.store(mean + index, average + (new - average) / (k + 1), active)


@triton.jit
def _dual_adjoint(
    dual: tl.tensor,
    scaled_adjoints: tl.tensor,
    w: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    c: tl.tensor,
    C: tl.tensor,
    on: tl.tensor,
) -> tl.tensor:
    on = on & (c < C)
    return tl.load(dual + h * C + c, on, 0) - w * edge_difference(scaled_adjoints, i, j, c, C, on)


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
    grad_outputs: tl.tensor,
    carry: tl.tensor,
    grad_targets: tl.tensor,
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
    """Compute the adjoint of iterate k. `grad_outputs` is its part of the output's gradient."""
    i, start, count, pieces, piece, c, active = locate_program(table, size, stage, C, ROWS, WIDTH)
    index, count = i * C + c, count * has_successor
    total = tl.zeros((ROWS, WIDTH), carry.dtype.element_ty)
    for s in range(tl.max(count)):
        h, on = start + s, s < count
        j, w = tl.load(neighbours + h, on, 0).to(tl.int64), tl.load(weights + h, on, 0)
        y = _dual_adjoint(dual, source, w, i, j, h, c, C, on)
        if penalty == L1:
            byte = tl.load(bits + h * ((C + 7) // 8) + c // 8, on & active, 0).to(tl.int32)
            y = tl.where((byte >> (c % 8)) & 1 == 1, y, 0)
        elif penalty == SQUARED:
            y = y / 1.25
        elif penalty == L2:
            p = tl.load(tape + h * C + c, on & active, 0)
            squares, products = tl.where(WIDTH < C, 0, p * p), tl.where(WIDTH < C, 0, p * y)
            for first in range(0, channels_to_reread(C, WIDTH), WIDTH):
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
        tl.store(new_dual + h * C + c, y, on & active)
        total += y
    total = combine_partial_sums(total, partial, 0, start, pieces, piece, c, C)
    active &= piece < 0
    carried = tl.load(carry + index, active, 0)
    if k == 0:
        tl.store(carry + index, carried + total * 0.5, active)
    else:
        adjoint = tl.load(grad_outputs + index, active, 0) + carried + total
        if keeps == 1:
            tl.store(adjoints + index, adjoint, active)
        gamma, beta = tl.load(gammas + i, i >= 0, 0), tl.load(betas + i, i >= 0, 0)
        tl.store(
            grad_targets + index, tl.load(grad_targets + index, active, 0) + beta * adjoint, active
        )
        tl.store(sink + index, gamma * (1 - beta) * adjoint, active)
        tl.store(carry + index, (1 - beta) * adjoint - total * 0.5, active)


def degrees(pairs: Tensor, weight: Tensor, num_nodes: int) -> Tensor:
    rows, result = Rows.holding(pairs, num_nodes), weight.new_empty((num_nodes, 1))
    rows.launch(add_up, result, "l1", rows.to_half_edges(weight), result)
    return result.view(-1)


def dual_buffers(dual: Tensor, penalty: str) -> tuple[Tensor, Tensor]:
    """Return the buffers that a launch reads and writes. They differ only for coupled channels."""
    return dual, dual if PENALTIES[penalty].separable else torch.empty_like(dual)


class Buffers(NamedTuple):
    """A launch reads `extrapolated` and `dual`, and writes `new_extrapolated` and `new_dual`."""

    x: Tensor
    mean: Tensor
    extrapolated: Tensor
    new_extrapolated: Tensor
    dual: Tensor
    new_dual: Tensor

    def swapped(self) -> "Buffers":
        return Buffers(
            self.x, self.mean, self.new_extrapolated, self.extrapolated, self.new_dual, self.dual
        )


class Unrolled:
    def __init__(
        self,
        rows: Rows,
        targets: Tensor,
        weight: Tensor | None,
        gamma: Tensor,
        beta: Tensor,
        iteration: UnrollSettings,
    ) -> None:
        self.rows, self.targets = rows, targets.contiguous()
        self.num_iters, self.penalty, self.from_targets, self.average = iteration
        weights = (
            targets.new_ones(rows.num_halves) if weight is None else rows.to_half_edges(weight)
        )
        self.coefficients = (weights, gamma.contiguous(), beta.contiguous())
        channels = targets.size(1)
        each = {
            "l1": triton.cdiv(channels, 8),
            "l2": channels * targets.element_size(),
            "squared": 0,
        }
        self.stride = -(-rows.num_halves * by_penalty(self.penalty, each) // 8) * 8
        self.tape_size = self.num_iters * self.stride
        # This is passed for each array that a mode does not use.
        self.nothing = targets.new_empty(1)

    def _zero_duals(self) -> tuple[Tensor, Tensor]:
        shape = (self.rows.num_halves, self.targets.size(1))
        return dual_buffers(self.targets.new_zeros(shape), self.penalty)

    def _tape(self, tape: Tensor | None, k: int) -> tuple[Tensor, Tensor]:
        """Return the tape of iteration k, viewed as bits and as numbers."""
        if tape is None or not self.stride or k == self.num_iters:
            return self.nothing.view(torch.uint8), self.nothing
        part = tape[k * self.stride : (k + 1) * self.stride]
        return part, part.view(self.targets.dtype)

    def run(
        self,
        state: Buffers,
        iterations: range,
        mode: int,
        tape: Tensor | None = None,
        adjoints: Tensor | None = None,
        gradients: tuple[Tensor, ...] = (),
    ) -> None:
        steps = self.targets.new_full((self.targets.size(1),), 0.5)
        fixed, code = (*self.coefficients, self.targets, steps), code_of(self.penalty)
        for k in iterations:
            adjoint = self.nothing if adjoints is None else adjoints[k]
            extras = (*self._tape(tape, k), adjoint, *(gradients or [self.nothing] * 3))
            self.rows.launch(
                iterate,
                self.targets,
                self.penalty,
                *fixed,
                *state,
                *extras,
                k,
                penalty=code,
                mode=mode,
            )
            state = state.swapped()

    def _run_from_start(self, *mode: object) -> Tensor:
        start = self.targets if self.from_targets else torch.zeros_like(self.targets)
        mean, spare = torch.zeros_like(start), torch.empty_like(start)
        state = Buffers(start.clone(), mean, start.clone(), spare, *self._zero_duals())
        self.run(state, range(self.num_iters), *mode)  # type: ignore[arg-type]
        return state.mean if self.average else state.x

    def forward(self, record: bool) -> tuple[Tensor, Tensor]:
        tape = self.targets.new_empty(self.tape_size * record, dtype=torch.uint8)
        mode = (RECORD.value, tape) if record else (PLAIN.value,)
        return self._run_from_start(*mode), tape

    def backward(self, grad_output: Tensor, tape: Tensor, coefficients: bool) -> tuple[Tensor, ...]:
        count = self.num_iters
        code = code_of(self.penalty)
        grad_output = grad_output.contiguous()
        carry, grad_targets, source, sink = (torch.zeros_like(grad_output) for _ in range(4))
        dual, new_dual = self._zero_duals()
        adjoints = grad_output.new_empty((count * coefficients, *grad_output.shape))
        last, others = (
            (grad_output / count,) * 2
            if self.average
            else (grad_output, torch.zeros_like(grad_output))
        )
        for k in range(count, -1, -1):
            state = (
                last if k == count else others,
                carry,
                grad_targets,
                source,
                sink,
                dual,
                new_dual,
            )
            kept = (*self._tape(tape, k), adjoints[k - 1] if coefficients else self.nothing)
            flags = (k, int(k < count), int(coefficients))
            self.rows.launch(
                backpropagate,
                grad_output,
                self.penalty,
                *self.coefficients,
                *state,
                *kept,
                *flags,
                penalty=code,
            )
            source, sink = sink, source
            if k < count:
                dual, new_dual = new_dual, dual
        grad_targets = grad_targets + carry if self.from_targets else grad_targets
        if not coefficients:
            return grad_targets, *(grad_output.new_empty(0) for _ in range(3))
        programs = triton.cdiv(
            grad_output.size(1), tile_for(grad_output.size(1), self.penalty).width
        )
        totals = (
            grad_output.new_zeros((self.rows.num_halves, programs)),
            carry.zero_(),
            source.zero_(),
        )
        self._run_from_start(REPLAY.value, None, adjoints, totals)
        grad_half_edges, grad_gamma, grad_beta = (total.sum(1) for total in totals)
        return grad_targets, grad_half_edges[self.rows.halves].sum(0), grad_gamma, grad_beta
