"""Two iterations for "l1" on grids. Neighbours lie at fixed strides, so all loops are vectorised.

The first is accelerated projected ascent on the dual (Beck and Teboulle 2009):

    x = t − s·(the net flow out of each node, at the point ahead)
    flow = clip(ahead + (xᵢ − xⱼ) / (2D·(sᵢ + sⱼ)))        for D strides
    ahead = flow + k/(k + 3) · (flow − the last flow)

It needs a target at each node. The second is the reflected Halpern iteration of the restarted
method, which does not.

A thread takes several iterations on a chunk while that is in cache, over a range that shrinks by a
stride in each half of an iteration. A second pass fills the wedges that are left between chunks.
The bits are those of plain passes.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.compile import clip, inlined, uint64, vector_kernel
from ...._runtime.intrinsics import flush_subnormals, restore_mode
from ...._runtime.team import Team, claim, release, run, turns
from ...._runtime.threads import stop_if_cancelled

_BLOCK = 2048  # nodes whose arrays stay in the nearest cache
_LEAST_CHUNKS, _MAX_DEPTH = 16, 16
_WORK_PER_CALL = 2**27


class Stencil(NamedTuple):
    strides: np.ndarray  # [D]
    targets: np.ndarray  # [N]
    softness: np.ndarray  # [N]
    x: np.ndarray  # [N]
    capacity: np.ndarray  # [D, N]: of the edge from each node along each stride, or 0
    flow: np.ndarray  # [D, N]
    ahead: np.ndarray  # [D, N]


class Reflection(NamedTuple):
    """What Halpern's iteration adds. There, `softness` is the step and `ahead` the anchor."""

    own: np.ndarray  # [N]: the iterate, while `x` is its reflection
    anchor: np.ndarray
    keep: np.ndarray  # the share of its distance from the target that a step leaves
    gain: float  # the dual step over the capacity
    period: int  # The last of so many iterations is a plain step, to a feasible point.


class _Tiling(NamedTuple):
    first: int  # the iterations to take
    end: int
    depth: int  # those on one chunk at a time
    reach: int  # the greatest stride. If that is too long, 0: nodes and flows then take turns.


def iterate(grid: Stencil, done: int, count: int, reflection: Reflection | None = None) -> None:
    """Take the `count` iterations that follow the first `done`."""
    size, step = len(grid.x), _WORK_PER_CALL // grid.flow.size + 1
    reach = -(-int(grid.strides[-1]) // 16) * 16  # Ranges start on cache lines.
    depth = min(size // (2 * reach * _LEAST_CHUNKS), _MAX_DEPTH)
    length = max(2 * depth * reach or size // (32 * _LEAST_CHUNKS) * 16, _BLOCK)
    chunks = np.r_[0, np.arange(length, size - length + 1, length), size]
    depth, reach = (depth, reach) if depth else (1, 0)
    step = -(-step // depth) * depth
    for first in range(done, done + count, step):
        stop_if_cancelled()
        tiling = _Tiling(first, min(first + step, done + count), depth, reach)
        run(_iterate, chunks, 2 * -((first - tiling.end) // depth), grid, tiling, reflection)


@vector_kernel
def _iterate(
    team: Team, me: int, grid: Stencil, tiling: _Tiling, reflection: Reflection | None
) -> None:
    float_mode = flush_subnormals()
    for turn in range(turns(team)):
        k, _, first, last = claim(team, me, turn)
        start = tiling.first + k // 2 * tiling.depth
        for t in range(min(tiling.depth, tiling.end - start) if first < last else 0):
            low, high, left, right = _ranges(tiling.reach, len(grid.x), first, last, k % 2, t)
            for begin in range(low, high, _BLOCK):
                end = min(begin + _BLOCK, high)
                _net_flows(grid, grid.ahead if reflection is None else grid.flow, begin, end)
                if reflection is None:
                    _update_nodes(grid, begin, end)
                else:
                    _reflect_nodes(grid, reflection, begin, end, start + t)
            if reflection is None:
                _update_flows(grid, left, right, (start + t) / (start + t + 3))
            else:
                _reflect_flows(grid, reflection, left, right, start + t)
        release(team, first, last)
    restore_mode(float_mode)


@inlined
def _ranges(
    reach: int, size: int, first: int, last: int, wedge: int, t: int
) -> tuple[int, int, int, int]:
    """The nodes, and then the flows, of a chunk's iteration number `t`."""
    if not reach:
        return (0, 0, first, last) if wedge else (first, last, 0, 0)
    before = reach if first > 0 else 0
    after = reach if last < size else 0
    low = first + (t + 1) * before
    if wedge:
        return first - t * before, low, first - (t + 1) * before, low
    return low, last - t * after, low, last - (t + 1) * after


@inlined
def _net_flows(grid: Stencil, flow: np.ndarray, begin: int, end: int) -> None:
    """Put in `x` what flows out of each node."""
    x = grid.x
    for i in range(uint64(begin), uint64(end)):
        x[i] = 0
    for d in range(len(grid.strides)):
        stride = uint64(grid.strides[d])
        entered = uint64(max(begin, min(grid.strides[d], end)))
        for i in range(uint64(begin), entered):
            x[i] += flow[d, i]
        for i in range(entered, uint64(end)):
            x[i] += flow[d, i] - flow[d, i - stride]


@inlined
def _update_nodes(grid: Stencil, begin: int, end: int) -> None:
    for i in range(uint64(begin), uint64(end)):
        grid.x[i] = grid.targets[i] - grid.softness[i] * grid.x[i]


@inlined
def _update_flows(grid: Stencil, begin: int, end: int, share: float) -> None:
    real = grid.x.dtype.type
    momentum = real(share)
    arcs = real(2 * len(grid.strides))
    least = real(1e-20)
    _, _, softness, x, capacity, flow, ahead = grid
    for d in range(len(grid.strides)):
        stride = uint64(grid.strides[d])
        for i in range(uint64(begin), uint64(max(min(end, len(x) - grid.strides[d]), 0))):
            j = i + stride
            new = ahead[d, i] + (x[i] - x[j]) / (arcs * (softness[i] + softness[j]) + least)
            new = clip(new, -capacity[d, i], capacity[d, i])
            ahead[d, i], flow[d, i] = new + momentum * (new - flow[d, i]), new


@inlined
def _shares(grid: Stencil, reflection: Reflection, k: int) -> tuple[float, float]:
    """How far the next iterate lies from the plain step: onwards, and towards the anchor."""
    real, plain = grid.x.dtype.type, k + 1 == reflection.period
    return real(0.0 if plain else (k + 1) / (k + 2)), real(0.0 if plain else 1 / (k + 2))


@inlined
def _reflect_nodes(grid: Stencil, reflection: Reflection, begin: int, end: int, k: int) -> None:
    onwards, back = _shares(grid, reflection, k)
    own, anchor, keep, _, _ = reflection
    for i in range(uint64(begin), uint64(end)):
        t, old = grid.targets[i], own[i]
        new = t + keep[i] * (old - grid.softness[i] * grid.x[i] - t)
        grid.x[i] = new + (new - old)
        own[i] = new + (onwards * (new - old) + back * (anchor[i] - new))


@inlined
def _reflect_flows(grid: Stencil, reflection: Reflection, begin: int, end: int, k: int) -> None:
    onwards, back = _shares(grid, reflection, k)
    gain = grid.x.dtype.type(reflection.gain)
    _, _, _, x, capacity, flow, anchor = grid
    for d in range(len(grid.strides)):
        stride = uint64(grid.strides[d])
        for i in range(uint64(begin), uint64(max(min(end, len(x) - grid.strides[d]), 0))):
            old, most = flow[d, i], capacity[d, i]
            new = clip(old + gain * most * (x[i] - x[i + stride]), -most, most)
            flow[d, i] = new + (onwards * (new - old) + back * (anchor[d, i] - new))
