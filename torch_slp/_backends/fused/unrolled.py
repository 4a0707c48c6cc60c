"""Launching Algorithm 1 and its adjoint on NumPy arrays, one block of channels at a time."""

import functools
from typing import NamedTuple

import numpy as np

from ..._graph.edges import Edges
from ..._graph.halfedges import HalfEdges, aligned_zeros
from ..._problem.penalties import PENALTIES
from ..._runtime.intrinsics import LANES, Lanes
from ..._runtime.team import batches, run
from ..iteration import Iteration, require_tape
from .paper_kernels import (
    PLAIN,
    RECORD,
    REPLAY,
    Adjoints,
    Coefficients,
    Iterates,
    Trace,
    backpropagate,
    iterate,
)
from .penalties import Tape, code_of, tape_bytes


def channel_blocks(count: int, penalty: str) -> list[slice]:
    """Independent channels go through the kernels a vector's width at a time."""
    step = LANES if PENALTIES[penalty].separable else max(count, 1)
    return [slice(at, min(at + step, count)) for at in range(0, count, step)]


@functools.cache
def no_trace(dtype: np.dtype) -> Trace:
    """For when nothing is differentiated."""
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
    """`num_iters` iterations towards `targets` [N, C], from the targets or from zero."""

    def __init__(
        self,
        edges: Edges,
        targets: np.ndarray,
        weight: np.ndarray | None,
        gamma: np.ndarray,
        beta: np.ndarray,
        iteration: Iteration,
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
            layout = edges.half_edges(lanes.rows)
            if lanes.rows not in packed:
                nodes = (layout.pack_nodes(values, 1, self.dtype) for values in (gamma, beta))
                packed[lanes.rows] = Coefficients(layout.pack_weights(weight, self.dtype), *nodes)
            size = layout.num_slots * tape_bytes(self.penalty, lanes, targets.itemsize)
            tape = slice(self.tape_size, self.tape_size + -(-self.num_iters * size // 64) * 64)
            self.tape_size = tape.stop
            self.blocks.append(_Block(channels, lanes, layout, packed[lanes.rows], tape))

    def _require_room(self, tape: int, iterates: int = 0) -> None:
        for _, lanes, layout, *_ in self.blocks[:1]:
            rows = layout.num_slots * layout.rows + (6 + iterates) * layout.num_rows
            needed = tape + 2 * self.targets.nbytes + rows * lanes.width * self.targets.itemsize
            require_tape(needed, self.num_iters, self.num_edges, self.targets.shape[1])

    def _trace(self, block: _Block, tape: np.ndarray) -> Trace:
        bits = tape[block.tape]
        return no_trace(self.dtype)._replace(tape=Tape(bits, bits.view(self.dtype)))

    def _iterate(self, block: _Block, dual: np.ndarray, mode: int, trace: Trace) -> np.ndarray:
        layout, targets = block.layout, block.pack(self.targets)
        nodes = aligned_zeros((3, *targets.shape), self.dtype)
        mean, ahead = nodes[0], nodes[1:]
        if self.from_targets:
            ahead[0] = targets
        state = Iterates(targets, ahead, x=mean[:0], mean=mean, dual=dual)
        fixed = (block.lanes, layout.structure, block.coefficients, state, self.penalty)
        for done, count in batches(layout.work(block.lanes.size), self.num_iters):
            run(iterate, layout.chunks, count, *fixed, done, mode, trace)
        return mean if self.average else ahead[self.num_iters % 2]

    def forward(self, record: bool) -> tuple[np.ndarray, np.ndarray]:
        """The output, and the tape for `backward` if it is to be recorded."""
        tape_size, mode = (self.tape_size, RECORD) if record else (0, PLAIN)
        self._require_room(tape_size)
        tape, outputs = aligned_zeros((tape_size,), np.uint8, clear=False), []
        for block in self.blocks:
            dual = block.layout.zero_edges(block.lanes.width, self.dtype, clear=False)
            outputs.append(block.unpack(self._iterate(block, dual, mode, self._trace(block, tape))))
        return self._join(outputs), tape

    def backward(
        self, seed: np.ndarray, tape: np.ndarray, coefficients: bool
    ) -> tuple[np.ndarray, ...]:
        """The gradients of the targets and, if `coefficients`, of w, γ and β (else empty).

        Those three need every dual iterate. Running the forward pass again beside the stored
        adjoints of the nodes costs far less memory than keeping the duals.
        """
        self._require_room(0, self.num_iters * coefficients)
        sizes = (self.num_edges, len(seed), len(seed))
        totals = [np.zeros(size if coefficients else 0, self.dtype) for size in sizes]
        outputs = []
        for block in self.blocks:
            layout, seeds = block.layout, block.pack(seed)
            nodes = aligned_zeros((4, *seeds.shape), self.dtype)
            dual = layout.zero_edges(block.lanes.width, self.dtype, clear=False)
            kept = (self.num_iters * coefficients, *seeds.shape)
            adjoints = aligned_zeros(kept, self.dtype, clear=False)
            state = Adjoints(seeds, pushes=nodes[2:], carry=nodes[0], targets=nodes[1], dual=dual)
            trace = self._trace(block, tape)._replace(adjoints=adjoints)
            fixed = (block.lanes, layout.structure, block.coefficients, state, self.penalty)
            for done, count in batches(layout.work(block.lanes.size), self.num_iters + 1):
                run(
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
