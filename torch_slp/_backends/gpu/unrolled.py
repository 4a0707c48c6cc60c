"""Launching Algorithm 1 and its adjoint in Triton. It mirrors `fused/unrolled.py`, on tensors."""

from typing import NamedTuple

import torch
import triton
from torch import Tensor

from ..._problem.penalties import PENALTIES, branch
from ..iteration import Iteration
from . import paper_kernels as kernels
from .rows import Rows
from .steps import code_of
from .tiles import tile_for


def degrees(pairs: Tensor, weight: Tensor, num_nodes: int) -> Tensor:
    rows, result = Rows.holding(pairs, num_nodes), weight.new_empty((num_nodes, 1))
    rows.launch(kernels.add_up, result, "l1", rows.spread(weight), result)
    return result.view(-1)


def dual_buffers(dual: Tensor, penalty: str) -> tuple[Tensor, Tensor]:
    """What a launch reads and what it writes, which coupled channels need to be apart."""
    return dual, dual if PENALTIES[penalty].separable else torch.empty_like(dual)


class Buffers(NamedTuple):
    """A launch reads `ahead` and `dual`, and writes the next two."""

    x: Tensor
    mean: Tensor
    ahead: Tensor
    new_ahead: Tensor
    dual: Tensor
    new_dual: Tensor

    def swapped(self) -> "Buffers":
        return Buffers(self.x, self.mean, self.new_ahead, self.ahead, self.new_dual, self.dual)


class Unrolled:
    def __init__(
        self,
        rows: Rows,
        targets: Tensor,
        weight: Tensor | None,
        gamma: Tensor,
        beta: Tensor,
        iteration: Iteration,
    ) -> None:
        self.rows, self.targets = rows, targets.contiguous()
        self.num_iters, self.penalty, self.from_targets, self.average = iteration
        weights = targets.new_ones(rows.num_halves) if weight is None else rows.spread(weight)
        self.coefficients = (weights, gamma.contiguous(), beta.contiguous())
        channels = targets.size(1)
        each = {
            "l1": triton.cdiv(channels, 8),
            "l2": channels * targets.element_size(),
            "squared": 0,
        }
        self.stride = -(-rows.num_halves * branch(self.penalty, each) // 8) * 8
        self.tape_size = self.num_iters * self.stride
        self.nothing = targets.new_empty(1)  # stands for the arrays that a mode does not use

    def _zero_duals(self) -> tuple[Tensor, Tensor]:
        shape = (self.rows.num_halves, self.targets.size(1))
        return dual_buffers(self.targets.new_zeros(shape), self.penalty)

    def _tape(self, tape: Tensor | None, k: int) -> tuple[Tensor, Tensor]:
        """That of iteration k, as bits and as numbers."""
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
                kernels.iterate,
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

    def _from_the_start(self, *mode: object) -> Tensor:
        start = self.targets if self.from_targets else torch.zeros_like(self.targets)
        mean, spare = torch.zeros_like(start), torch.empty_like(start)
        state = Buffers(start.clone(), mean, start.clone(), spare, *self._zero_duals())
        self.run(state, range(self.num_iters), *mode)  # type: ignore[arg-type]
        return state.mean if self.average else state.x

    def forward(self, record: bool) -> tuple[Tensor, Tensor]:
        tape = self.targets.new_empty(self.tape_size * record, dtype=torch.uint8)
        mode = (kernels.RECORD.value, tape) if record else (kernels.PLAIN.value,)
        return self._from_the_start(*mode), tape

    def backward(self, seed: Tensor, tape: Tensor, coefficients: bool) -> tuple[Tensor, ...]:
        count = self.num_iters
        code = code_of(self.penalty)
        seed = seed.contiguous()
        carry, by_target, source, sink = (torch.zeros_like(seed) for _ in range(4))
        dual, new_dual = self._zero_duals()
        adjoints = seed.new_empty((count * coefficients, *seed.shape))
        last, others = (seed / count,) * 2 if self.average else (seed, torch.zeros_like(seed))
        for k in range(count, -1, -1):
            state = (last if k == count else others, carry, by_target, source, sink, dual, new_dual)
            kept = (*self._tape(tape, k), adjoints[k - 1] if coefficients else self.nothing)
            flags = (k, int(k < count), int(coefficients))
            self.rows.launch(
                kernels.backpropagate,
                seed,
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
        by_target = by_target + carry if self.from_targets else by_target
        if not coefficients:
            return by_target, *(seed.new_empty(0) for _ in range(3))
        programs = triton.cdiv(seed.size(1), tile_for(seed.size(1), self.penalty).width)
        totals = (seed.new_zeros((self.rows.num_halves, programs)), carry.zero_(), source.zero_())
        self._from_the_start(kernels.REPLAY.value, None, adjoints, totals)
        by_half, by_gamma, by_beta = (total.sum(1) for total in totals)
        return by_target, by_half[self.rows.halves].sum(0), by_gamma, by_beta
