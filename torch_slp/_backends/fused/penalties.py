"""The penalties of `_penalties.py` on vectors, with the derivative of each dual step."""

import numpy as np

from ..._compile import inlined
from ..._penalties import PENALTIES
from .intrinsics import (
    Lanes,
    Vector,
    absolute,
    at_least,
    at_most,
    full_like,
    load,
    load_bits,
    row_sum,
    sqrt,
    store,
    store_bits,
    where,
)

L1, L2, SQUARED = (PENALTIES[name].code for name in ("l1", "l2", "squared"))

# What the backward pass needs of each dual step: the same memory as bytes and as numbers.
Tape = tuple[np.ndarray, np.ndarray]


@inlined
def value(penalty: int, difference: Vector) -> Vector:
    if penalty == L1:
        return absolute(difference)
    squares = difference * difference
    if penalty == SQUARED:
        return squares
    total = row_sum(squares)
    return squares / sqrt(where(total > 0, total, 1))


@inlined
def dual_step(penalty: int, p: Vector, shrink: Vector) -> Vector:
    """`shrink` is 1 / (1 + σw/2)."""
    if penalty == L1:
        return at_most(at_least(p, -1), 1)
    if penalty == SQUARED:
        return p * shrink
    return p / sqrt(at_least(row_sum(p * p), 1))


@inlined
def conjugate(penalty: int, y: Vector) -> Vector:
    return y * y * 0.25 if penalty == SQUARED else full_like(y, 0)


def tape_bytes(penalty: int, lanes: Lanes, itemsize: int) -> int:
    """What `record` writes for one vector."""
    return {L1: lanes.size // 8, L2: lanes.size * itemsize, SQUARED: 0}[penalty]


@inlined
def record(penalty: int, tape: Tape, index: int, p: Vector, y: Vector) -> None:
    """`y` is `dual_step(p)`."""
    if penalty == L1:
        store_bits(tape[0], index, y == p)
    elif penalty == L2:
        store(tape[1], index, p)


@inlined
def pull_back(
    penalty: int, lanes: Lanes, tape: Tape, index: int, adjoint: Vector, shrink: Vector
) -> Vector:
    """The adjoint of p, from that of `dual_step(p)`."""
    if penalty == L1:
        return where(load_bits(lanes, tape[0], index), adjoint, 0)
    if penalty == SQUARED:
        return adjoint * shrink
    p = load(lanes, tape[1], index)
    total = row_sum(p * p)
    inverse = 1 / at_least(total, 1)
    outside = (adjoint - p * (row_sum(p * adjoint) * inverse)) * sqrt(inverse)
    return where(total < 1, adjoint, outside)
