"""Pieces that several kernels share."""

from typing import NamedTuple

import numpy as np

from ..._graph.halfedges import Structure
from ..._runtime.compile import inlined
from ..._runtime.intrinsics import (
    Lanes,
    Vector,
    entry,
    full_like,
    gather,
    load,
    load_rows,
    multiply_add,
    prefetch,
    rows_of,
    where,
)


class Pass(NamedTuple):
    """An iteration on some slices."""

    k: int
    first: int
    last: int


_LOOKAHEAD = 16  # slots


@inlined
def neighbours(lanes: Lanes, values: np.ndarray, structure: Structure, slot: int) -> Vector:
    """`values` at the far ends of the half-edges in `slot`."""
    runs = structure.runs
    if rows_of(lanes) == 1:  # Each neighbour is a cache line of its own, anywhere in memory.
        prefetch(lanes, values, entry(runs, min(slot + _LOOKAHEAD, len(runs) - 1)))
    elif rows_of(lanes) > 4 and entry(runs, slot) >= 0:
        return load_rows(lanes, values, entry(runs, slot))
    return gather(lanes, values, structure.neighbours, slot)


@inlined
def pull(v: Vector, target: Vector, beta: Vector) -> Vector:
    """v + β(t − v), and exactly t where β is 1."""
    return where(beta == 1, target, multiply_add(beta, target - v, v))


@inlined
def advance(
    old: Vector, flow: Vector, target: Vector, gamma: Vector, beta: Vector
) -> tuple[Vector, Vector]:
    """A node's step in Algorithm 1: v, and the new x."""
    v = old - gamma * flow
    return v, pull(v, target, beta)


@inlined
def retreat(seed: Vector, share: float, total: Vector, beta: Vector) -> tuple[Vector, Vector]:
    """Its adjoint: x̂, and the part of it that passes on to v."""
    adjoint = multiply_add(seed, share, total)
    return adjoint, (1 - beta) * adjoint


@inlined
def share_of_output(k: int, num_iters: int, average: bool) -> float:
    """The weight of iterate k in the layer's output."""
    if average:
        return 1 / num_iters
    return 1.0 if k == num_iters else 0.0


@inlined
def everywhere(lanes: Lanes, like: np.ndarray, flag: bool) -> Vector:
    """`flag` in every lane. Masking the first duals with it is faster than clearing them."""
    return full_like(load(lanes, like, 0), 1.0 if flag else 0.0) > 0
