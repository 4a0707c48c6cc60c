"""The penalties of `_problem/penalties.py` on vectors, with the derivative of each dual step.

`code_of` refuses a penalty that has no kernel. A kernel cannot raise, because its other threads
would wait for ever, so a function that lacks a case returns NaN.
"""

from typing import NamedTuple

import numpy as np

from ..._problem.penalties import by_penalty
from ..._runtime.compile import inlined
from ..._runtime.intrinsics import (
    Lanes,
    Vector,
    absolute,
    full_like,
    load,
    load_bits,
    maximum,
    minimum,
    row_sum,
    sqrt,
    store,
    store_bits,
    where,
)

L1, L2, SQUARED = range(3)


def code_of(penalty: str) -> int:
    return by_penalty(penalty, {"l1": L1, "l2": L2, "squared": SQUARED})


class Tape(NamedTuple):
    """What the backward pass needs from each dual step. The two arrays are views of one buffer."""

    bits: np.ndarray
    numbers: np.ndarray


@inlined
def value(penalty: int, difference: Vector) -> Vector:
    if penalty == L1:
        return absolute(difference)
    squares = difference * difference
    if penalty == SQUARED:
        return squares
    if penalty == L2:
        total = row_sum(squares)
        return squares / sqrt(where(total > 0, total, 1))
    return full_like(squares, np.nan)


@inlined
def dual_step(penalty: int, p: Vector, shrink: Vector) -> Vector:
    """Apply the proximal operator of the conjugate. `shrink` is 1 / (1 + σw/2)."""
    if penalty == L1:
        return minimum(maximum(p, -1), 1)
    if penalty == SQUARED:
        return p * shrink
    if penalty == L2:
        return p / sqrt(maximum(row_sum(p * p), 1))
    return full_like(p, np.nan)


@inlined
def conjugate(penalty: int, y: Vector) -> Vector:
    if penalty == SQUARED:
        return y * y * 0.25
    return full_like(y, 0.0 if penalty == L1 or penalty == L2 else np.nan)  # noqa: SIM109


def tape_bytes(penalty: int, lanes: Lanes, itemsize: int) -> int:
    """Return the number of bytes that `record` writes for one vector."""
    return {L1: lanes.size // 8, L2: lanes.size * itemsize, SQUARED: 0}[penalty]


@inlined
def record(penalty: int, tape: Tape, index: int, p: Vector, y: Vector) -> None:
    """Record on the tape what is needed to differentiate y = `dual_step(p)`."""
    if penalty == L1:
        store_bits(tape.bits, index, y == p)
    elif penalty == L2:
        store(tape.numbers, index, p)


@inlined
def dual_step_backward(
    penalty: int, lanes: Lanes, tape: Tape, index: int, adjoint: Vector, shrink: Vector
) -> Vector:
    """Compute the adjoint of p from the adjoint of `dual_step(p)`."""
    if penalty == L1:
        return where(load_bits(lanes, tape.bits, index), adjoint, 0)
    if penalty == SQUARED:
        return adjoint * shrink
    if penalty == L2:
        p = load(lanes, tape.numbers, index)
        total = row_sum(p * p)
        inverse = 1 / maximum(total, 1)
        outside = (adjoint - p * (row_sum(p * adjoint) * inverse)) * sqrt(inverse)
        return where(total < 1, adjoint, outside)
    return full_like(adjoint, np.nan)
