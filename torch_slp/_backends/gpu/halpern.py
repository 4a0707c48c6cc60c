"""The solver's engine in Triton: the restarted Halpern iteration and the sums of its checks.

`../interface.py` has the formulas. The duals are stored by half-edge. `steps` has one row each for
σw = ω/2, the primal step, the age and the safety margin. A check writes each node's sums in
float64, and an edge counts half at each of its ends.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ..._graph.on_device import cache_of
from ..._problem.scaled import ScaledProblem
from ..interface import EDGE_FIELDS, STEP, Field, InitialState, UnrollSettings
from ..tensor_engine import EdgeSums, TensorEngine
from . import algorithm1
from .algorithm1 import Buffers, Unrolled, dual_buffers
from .rows import Rows
from .steps import (
    L1,
    L2,
    SQUARED,
    channels_to_reread,
    code_of,
    combine_partial_sums,
    data_prox,
    dual_step,
    edge_difference,
    kernel,
    locate_program,
)


@kernel
def halpern_iterate(
    table: tl.tensor,
    size: tl.tensor,
    stage: tl.tensor,
    partial: tl.tensor,
    neighbours: tl.tensor,
    C: tl.tensor,
    weights: tl.tensor,
    inverse_degrees: tl.tensor,
    inverse_data_weights: tl.tensor,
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
    i, start, count, pieces, piece, c, active = locate_program(table, size, stage, C, ROWS, WIDTH)
    index, age = i * C + c, tl.load(steps + 2 * C + c, c < C, 0) + k
    fraction, flow = age / (age + 1), tl.zeros((ROWS, WIDTH), x.dtype.element_ty)
    for s in range(tl.max(count)):
        h, on = start + s, s < count
        j, w = tl.load(neighbours + h, on, 0).to(tl.int64), tl.load(weights + h, on, 0)
        _, stepped = dual_step(penalty, source, dual, steps, i, j, h, c, C, on, WIDTH)
        y = tl.load(dual + h * C + c, on & active, 0)
        y0 = tl.load(dual_anchor + h * C + c, on & active, 0)
        y = y0 + fraction * ((stepped - y) + (stepped - y0))
        tl.store(new_dual + h * C + c, y, on & active)
        flow += w * y
    flow = combine_partial_sums(flow, partial, 0, start, pieces, piece, c, C)
    active &= piece < 0
    x0, target = tl.load(anchor + index, active, 0), tl.load(targets + index, active, 0)
    old = x0 + fraction * (tl.load(source + index, active, 0) - x0)
    gamma = tl.load(inverse_degrees + i, i >= 0, 0) * tl.load(steps + C + c, c < C, 0)
    inverse_data_weight, v = tl.load(inverse_data_weights + i, i >= 0, 0), old - gamma * flow
    beta = tl.where(
        inverse_data_weight > 0,
        gamma / tl.where(inverse_data_weight > 0, gamma + inverse_data_weight, 1),
        1,
    )
    new = tl.where(target == target, data_prox(v, target, beta), v)
    new = tl.minimum(
        tl.maximum(new, tl.load(lows + index, active, 0)), tl.load(highs + index, active, 0)
    )
    tl.store(x + index, new, active)
    tl.store(sink + index, new + new - old, active)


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
    """Compute R(x) and Σⱼ w sign(xⱼ − xᵢ), for `x` in float64."""
    i, start, count, pieces, piece, c, active = locate_program(table, size, stage, C, ROWS, WIDTH)
    total, subgradient = tl.zeros((ROWS, WIDTH), tl.float64), tl.zeros((ROWS, WIDTH), tl.float64)
    for s in range(tl.max(count)):
        h, on = start + s, s < count
        j, w = tl.load(neighbours + h, on, 0).to(tl.int64), tl.load(weights + h, on, 0)
        difference = edge_difference(x, i, j, c, C, on & active)
        value = difference * difference
        if penalty == L1:
            value = tl.abs(difference)
        elif penalty == L2:
            squares = tl.where(WIDTH < C, 0, value)
            for first in range(0, channels_to_reread(C, WIDTH), WIDTH):
                other = first + tl.arange(0, WIDTH)[None, :]
                part = edge_difference(x, i, j, other, C, on & (other < C))
                squares += part * part
            square = tl.sum(squares, 1, keep_dims=True)
            value = value / tl.sqrt(tl.where(square > 0, square, 1))
        elif penalty != SQUARED:
            tl.static_assert(False, "an unknown penalty")
        total += w * value * 0.5
        subgradient += tl.where(difference < 0, w, 0) - tl.where(difference > 0, w, 0)
    out, active = sums + 2 * i * C + c, active & (piece < 0)
    tl.store(out, combine_partial_sums(total, partial, 0, start, pieces, piece, c, C), active)
    tl.store(
        out + C, combine_partial_sums(subgradient, partial, 1, start, pieces, piece, c, C), active
    )


@kernel
def edge_sums(
    table: tl.tensor,
    size: tl.tensor,
    stage: tl.tensor,
    partial: tl.tensor,
    neighbours: tl.tensor,
    C: tl.tensor,
    weights: tl.tensor,
    steps: tl.tensor,
    extrapolated: tl.tensor,
    dual: tl.tensor,
    dual_anchor: tl.tensor,
    next_dual: tl.tensor,
    sums: tl.tensor,
    penalty: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Compute y⁺ and the five sums of `EdgeSums`."""
    i, start, count, pieces, piece, c, active = locate_program(table, size, stage, C, ROWS, WIDTH)
    g = tl.zeros((ROWS, WIDTH), tl.float64)
    g_change = g
    conjugate = g
    step = g
    distance = g
    for s in range(tl.max(count)):
        h, on = start + s, s < count
        j, w = tl.load(neighbours + h, on, 0).to(tl.int64), tl.load(weights + h, on, 0)
        _, y = dual_step(penalty, extrapolated, dual, steps, i, j, h, c, C, on, WIDTH)
        y *= tl.load(steps + 3 * C + c, c < C, 0)
        tl.store(next_dual + h * C + c, y, on & active)
        wide = y.to(tl.float64)
        change = wide - tl.load(dual + h * C + c, on & active, 0)
        moved = wide - tl.load(dual_anchor + h * C + c, on & active, 0)
        g += w * wide
        g_change += w * change
        if penalty == SQUARED:
            conjugate += w * wide * wide * 0.125
        elif penalty != L1:
            tl.static_assert(penalty == L2, "an unknown penalty")
        step += w * change * change
        distance += w * moved * moved
    out, active = sums + 5 * i * C + c, active & (piece < 0)
    tl.store(out, combine_partial_sums(g, partial, 0, start, pieces, piece, c, C), active)
    tl.store(
        out + C, combine_partial_sums(g_change, partial, 1, start, pieces, piece, c, C), active
    )
    tl.store(
        out + 2 * C, combine_partial_sums(conjugate, partial, 2, start, pieces, piece, c, C), active
    )
    tl.store(
        out + 3 * C, combine_partial_sums(step, partial, 3, start, pieces, piece, c, C), active
    )
    tl.store(
        out + 4 * C, combine_partial_sums(distance, partial, 4, start, pieces, piece, c, C), active
    )


class TritonEngine(TensorEngine):
    def __init__(self, scaled: ScaledProblem, first: InitialState) -> None:
        super().__init__(scaled, first)
        cache_of(self.pairs).max_neighbours = scaled.edges.max_neighbours
        self.rows = rows = Rows.holding(self.pairs, len(self.data.targets))
        self.exact_weights = rows.to_half_edges(self.weight.double())
        self.with_holes = torch.where(self.data.observed, self.data.targets, torch.nan)
        inverse_data_weight = self.data.inverse_data_weight.to(self.dtype).expand_as(
            self.inverse_degree
        )
        boxes = (
            self.data.low.expand_as(self.data.targets),
            self.data.high.expand_as(self.data.targets),
        )
        by_node = (self.inverse_degree, inverse_data_weight, self.with_holes, *boxes)
        self.coefficients = (self.exact_weights.to(self.dtype), *(t.contiguous() for t in by_node))
        for name in EDGE_FIELDS:
            dual = rows.to_half_edges(getattr(self.state, name))
            setattr(self.state, name, torch.where(rows.is_lower_end[:, None], dual, -dual))
        self.sink = torch.empty_like(self.data.targets)
        self.new_dual = dual_buffers(self.state.dual, scaled.penalty.name)[1]
        self.code = code_of(scaled.penalty.name)
        self._exchange_ghosts(self.state.extrapolated)

    def read(self, name: Field) -> np.ndarray:
        if name in EDGE_FIELDS:
            return getattr(self.state, name).index_select(0, self.rows.halves[0]).cpu().numpy()
        return super().read(name)

    def _exchange_ghosts(self, values: Tensor) -> None:
        if len(self.ghosts):
            values[self.ghosts] = self.comm.exchange(values[self.sent])()

    def _launch(self, kernel: Any, like: Tensor, *args: Any) -> None:
        self.rows.launch(kernel, like, self.penalty.name, *args, penalty=self.code)

    def _buffers(self) -> tuple[Tensor, ...]:
        return self.state.extrapolated, self.sink, self.state.dual, self.new_dual

    def _swap(self) -> None:
        self.sink, self.state.extrapolated, self.new_dual, self.state.dual = self._buffers()
        self._exchange_ghosts(self.state.extrapolated)
        self.last_next_dual = None

    def _steps(self, omega: np.ndarray, age: np.ndarray | float = 0.0) -> Tensor:
        primal_step = STEP / np.where(omega > 0, omega, 1)
        return self._by_channel(
            np.stack(np.broadcast_arrays(omega / 2, primal_step, age, self.margin))
        )

    @cached_property
    def _paper(self) -> Unrolled:
        gamma, beta = map(self._tensor, self.scaled.paper_steps())
        arrays = (self.with_holes, self.weight.to(self.dtype), gamma, beta)
        return Unrolled(
            self.rows,
            *arrays,
            UnrollSettings(0, self.penalty.name, from_targets=False, average=True),
        )

    def iterate(self, done: int, count: int) -> None:
        for k in range(done, done + count):
            buffers = Buffers(self.state.anchor, self.state.x, *self._buffers())
            self._paper.run(buffers, range(k, k + 1), algorithm1.SOLVER.value)
            self._swap()

    def halpern_iterate(self, age: np.ndarray, omega: np.ndarray, count: int) -> None:
        state = self.state
        fixed = (state.x, *self.coefficients, self._steps(omega, age), state.x, state.anchor)
        for k in range(count):
            rest = (*self._buffers(), state.dual_anchor, k)
            self._launch(halpern_iterate, *fixed, *rest)
            self._swap()

    def _variation(self, x: Tensor, subgradients: bool) -> tuple[Tensor, Tensor | None]:
        x, sums = x.contiguous(), x.new_empty((len(x), 2, x.size(1)))
        self._exchange_ghosts(x)
        arrays = (self.exact_weights, x, sums)
        self._launch(variation, sums, *arrays)
        return self._over_nodes(sums[:, 0]), sums[:, 1] if subgradients else None

    def _edge_sums(self, omega: np.ndarray) -> EdgeSums:
        state, (size, channels) = self.state, self.data.targets.shape
        y, sums = torch.empty_like(state.dual), self.exact_weights.new_empty((size, 5, channels))
        arrays = (
            self.exact_weights,
            self._steps(omega),
            state.extrapolated,
            state.dual,
            state.dual_anchor,
        )
        self._launch(edge_sums, sums, *arrays, y, sums)
        return EdgeSums(
            y, sums[:, 0], sums[:, 1], *(self._over_nodes(sums[:, k]) for k in (2, 3, 4))
        )
