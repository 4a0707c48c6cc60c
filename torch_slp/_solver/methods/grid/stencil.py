"""Accelerated projected ascent on the dual of "l1" (Beck and Teboulle 2009), for grids.

    x = t − s·(the net flow out of each node, at the point ahead)
    flow = clip(ahead + (xᵢ − xⱼ) / (2D·(sᵢ + sⱼ)))        for D strides
    ahead = flow + k/(k + 3) · (flow − the last flow)

Neighbours lie at fixed strides, so every loop runs along plain arrays and is vectorised.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.compile import inlined, vector_kernel
from ...._runtime.intrinsics import flush_subnormals, restore_mode
from ...._runtime.team import Team, claim, release, run, turns
from ...._runtime.threads import stop_if_cancelled

_BLOCK = 2048  # nodes whose arrays stay in the nearest cache
_MAX_CHUNKS = 32
_WORK_PER_CALL = 2**27


class Stencil(NamedTuple):
    strides: np.ndarray  # [D]
    targets: np.ndarray  # [N]
    softness: np.ndarray  # [N]
    x: np.ndarray  # [N]
    capacity: np.ndarray  # [D, N]: of the edge from each node along each stride, or 0
    flow: np.ndarray  # [D, N]
    ahead: np.ndarray  # [D, N]


def ascend(grid: Stencil, done: int, count: int) -> None:
    """Take the `count` iterations that follow the first `done`."""
    size, step = len(grid.x), _WORK_PER_CALL // grid.flow.size + 1
    chunks = np.arange(0, size + 16, 16)  # Chunks start on cache lines.
    chunks = np.r_[chunks[:-1][:: max(_BLOCK // 16, len(chunks) // _MAX_CHUNKS + 1)], size]
    for first in range(done, done + count, step):
        stop_if_cancelled()
        run(_ascend, chunks, 2 * min(step, done + count - first), grid, first)


@vector_kernel
def _ascend(team: Team, me: int, grid: Stencil, done: int) -> None:
    float_mode = flush_subnormals()
    for turn in range(turns(team)):
        k, _, first, last = claim(team, me, turn)
        for begin in range(first, last, _BLOCK):
            end = min(begin + _BLOCK, last)
            if k % 2 == 0:
                _update_nodes(grid, begin, end)
            else:
                _update_flows(grid, begin, end, (done + k // 2) / (done + k // 2 + 3))
        release(team, first, last)
    restore_mode(float_mode)


@inlined
def _update_nodes(grid: Stencil, begin: int, end: int) -> None:
    x = grid.x[begin:end]
    targets = grid.targets[begin:end]
    softness = grid.softness[begin:end]
    for i in range(len(x)):
        x[i] = 0
    for d in range(len(grid.strides)):
        leaving, entered = grid.ahead[d][begin:end], max(begin, min(grid.strides[d], end))
        for i in range(entered - begin):
            x[i] += leaving[i]
        net, leaving = grid.x[entered:end], grid.ahead[d][entered:end]
        arriving = grid.ahead[d][max(entered - grid.strides[d], 0) :]
        for i in range(len(net)):
            net[i] += leaving[i] - arriving[i]
    for i in range(len(x)):
        x[i] = targets[i] - softness[i] * x[i]


@inlined
def _update_flows(grid: Stencil, begin: int, end: int, share: float) -> None:
    real = grid.x.dtype.type
    momentum = real(share)
    arcs = real(2 * len(grid.strides))
    least = real(1e-20)
    x, softness = grid.x[begin:end], grid.softness[begin:end]
    for d in range(len(grid.strides)):
        far = slice(begin + grid.strides[d], end + grid.strides[d])
        far_x = grid.x[far]
        far_softness = grid.softness[far]
        capacity = grid.capacity[d][begin:end]
        flow, ahead = grid.flow[d][begin:end], grid.ahead[d][begin:end]
        for i in range(len(far_x)):
            new = ahead[i] + (x[i] - far_x[i]) / (arcs * (softness[i] + far_softness[i]) + least)
            new = new if new < capacity[i] else capacity[i]
            new = new if new > -capacity[i] else -capacity[i]
            ahead[i], flow[i] = new + momentum * (new - flow[i]), new
