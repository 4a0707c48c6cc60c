"""The restarted iteration and the certificate, each in one pass. `../engine.py` has the formulas.

Values that differ between channels arrive as one vector each. Sums are kept for each chunk and
lane in float64 and added by the caller in a fixed order, so they do not depend on the threads.
"""

from typing import NamedTuple

import numpy as np

from ..._graph.halfedges import Structure
from ..._runtime.compile import inlined, vector_kernel
from ..._runtime.intrinsics import (
    Lanes,
    Vector,
    at_least,
    at_most,
    entry,
    flush_subnormals,
    full_like,
    gather,
    load,
    multiply_add,
    restore_mode,
    spread,
    store,
    where,
    widen,
)
from ..._runtime.team import Team, claim, release, turns
from .penalties import L1, conjugate, dual_step, value
from .steps import Pass, neighbours, pull


class Boxes(NamedTuple):
    component: np.ndarray  # of each row; empty if there is only one
    low: np.ndarray  # each component's least target
    high: np.ndarray


class Data(NamedTuple):
    """The problem, in the working dtype."""

    weights: np.ndarray
    inverse_degrees: np.ndarray
    softnesses: np.ndarray
    targets: np.ndarray


class Reflected(NamedTuple):
    x: np.ndarray
    anchor: np.ndarray
    dual: np.ndarray
    dual_anchor: np.ndarray


# The vectors in `steps`.
HALF_OMEGA, SHRINK, PRIMAL_STEP, MARGIN, AGE = range(5)


@inlined
def _box(lanes: Lanes, boxes: Boxes, s: int) -> tuple[Vector, Vector]:
    component, low, high = boxes
    if len(component) == 0:
        return load(lanes, low, 0), load(lanes, high, 0)
    return gather(lanes, low, component, s), gather(lanes, high, component, s)


@inlined
def _misfit(x: Vector, target: Vector, softness: Vector) -> Vector:
    error = where(target == target, x - target, 0)
    return where(softness > 0, error * error / (softness + softness), 0)


@inlined
def _feasible_dual(
    lanes: Lanes, penalty: int, steps: np.ndarray, y: Vector, difference: Vector
) -> Vector:
    p = multiply_add(difference, load(lanes, steps, HALF_OMEGA), y)
    return dual_step(penalty, p, load(lanes, steps, SHRINK)) * load(lanes, steps, MARGIN)


@vector_kernel
def reflect(
    team: Team,
    me: int,
    lanes: Lanes,
    structure: Structure,
    data: Data,
    state: Reflected,
    boxes: Boxes,
    ahead: np.ndarray,
    steps: np.ndarray,
    penalty: int,
    final: int,
    done: int,
) -> None:
    """Run the iterations that follow the first `done`. Only number `final` writes `x`."""
    float_mode = flush_subnormals()
    for turn in range(turns(team)):
        k, _, first, last = claim(team, me, turn)
        work = Pass(done + k, first, last)
        if penalty == L1:  # The constant gives this case a loop of its own, free of branches.
            _reflect(lanes, structure, data, state, boxes, ahead, steps, work, L1, final)
        else:
            _reflect(lanes, structure, data, state, boxes, ahead, steps, work, penalty, final)
        release(team, first, last)
    restore_mode(float_mode)


@inlined
def _reflect(
    lanes: Lanes,
    structure: Structure,
    data: Data,
    state: Reflected,
    boxes: Boxes,
    ahead: np.ndarray,
    steps: np.ndarray,
    work: Pass,
    penalty: int,
    final: int,
) -> None:
    weights, inverse_degrees, softnesses, targets = data
    x, anchor, dual, dual_anchor = state
    k, first, last = work
    starts = structure.starts
    source = ahead[k & 1]
    sink = ahead[1 - (k & 1)]
    half_omega, shrink = load(lanes, steps, HALF_OMEGA), load(lanes, steps, SHRINK)
    age = load(lanes, steps, AGE) + k
    share = age / (age + 1)
    for s in range(first, last):
        own = load(lanes, source, s)
        flow = full_like(own, 0)
        for slot in range(entry(starts, s), entry(starts, s + 1)):
            difference = own - neighbours(lanes, source, structure, slot)
            y, y0 = load(lanes, dual, slot), load(lanes, dual_anchor, slot)
            stepped = dual_step(penalty, multiply_add(difference, half_omega, y), shrink)
            y = multiply_add((stepped - y) + (stepped - y0), share, y0)
            store(dual, slot, y)
            flow = multiply_add(spread(lanes, weights, slot), y, flow)
        x0, target = load(lanes, anchor, s), load(lanes, targets, s)
        old = multiply_add(own - x0, share, x0)
        gamma = spread(lanes, inverse_degrees, s) * load(lanes, steps, PRIMAL_STEP)
        softness = spread(lanes, softnesses, s)
        v = old - gamma * flow
        new = pull(v, target, where(softness > 0, gamma / (gamma + softness), 1))
        low, high = _box(lanes, boxes, s)
        new = at_most(at_least(where(target == target, new, v), low), high)
        store(sink, s, new + new - old)
        if k == final:
            store(x, s, new)


@vector_kernel
def objective(
    team: Team,
    me: int,
    lanes: Lanes,
    structure: Structure,
    weights: np.ndarray,
    softnesses: np.ndarray,
    targets: np.ndarray,
    x: np.ndarray,
    slopes: np.ndarray,
    penalty: int,
    sums: np.ndarray,
) -> None:
    """The objective at `x`, and Σⱼ w sign(xⱼ − xᵢ) in `slopes` unless that is empty."""
    starts = structure.starts
    for turn in range(turns(team)):
        _, chunk, first, last = claim(team, me, turn)
        total = zero = full_like(load(lanes, sums, 0), 0)
        for s in range(first, last):
            own = widen(load(lanes, x, s))
            variation = slope = zero
            for slot in range(entry(starts, s), entry(starts, s + 1)):
                difference = widen(neighbours(lanes, x, structure, slot)) - own
                w = widen(spread(lanes, weights, slot))
                variation = multiply_add(w, value(penalty, difference), variation)
                slope += where(difference > 0, w, 0) - where(difference < 0, w, 0)
            target, softness = widen(load(lanes, targets, s)), spread(lanes, softnesses, s)
            total += variation * 0.5 + _misfit(own, target, softness)
            if len(slopes):
                store(slopes, s, slope)
        if first < last:
            store(sums, chunk, total)
        release(team, first, last)


@vector_kernel
def assess(
    team: Team,
    me: int,
    lanes: Lanes,
    structure: Structure,
    weights: np.ndarray,
    softnesses: np.ndarray,
    data: Data,
    boxes: Boxes,
    state: Reflected,
    ahead: np.ndarray,
    steps: np.ndarray,
    penalty: int,
    sums: np.ndarray,
) -> None:
    """The six sums of an `Assessment`."""
    starts = structure.starts
    inverse_degrees = data.inverse_degrees
    targets = data.targets
    x, anchor, dual, dual_anchor = state
    for turn in range(turns(team)):
        _, chunk, first, last = claim(team, me, turn)
        zero = full_like(load(lanes, sums, 0), 0)
        bound = primal_step = dual_change = coupling = primal_drift = dual_drift = zero
        for s in range(first, last):
            own = load(lanes, ahead, s)
            g = g_change = zero
            for slot in range(entry(starts, s), entry(starts, s + 1)):
                difference = own - neighbours(lanes, ahead, structure, slot)
                y = load(lanes, dual, slot)
                stepped = _feasible_dual(lanes, penalty, steps, y, difference)
                change, drift = widen(stepped - y), widen(stepped - load(lanes, dual_anchor, slot))
                w = widen(spread(lanes, weights, slot))
                g = multiply_add(w, widen(stepped), g)
                g_change += w * change
                dual_change = multiply_add(w * change, change, dual_change)
                dual_drift = multiply_add(w * drift, drift, dual_drift)
                bound -= w * conjugate(penalty, widen(stepped)) * 0.5
            least, greatest = _box(lanes, boxes, s)
            low, high = widen(least), widen(greatest)
            target, softness = widen(load(lanes, targets, s)), spread(lanes, softnesses, s)
            fitted = at_most(at_least(target - softness * g, low), high)
            best = where(target == target, fitted, where(g > 0, low, high))
            bound += _misfit(best, target, softness) + g * (best - low)
            inverse, point = spread(lanes, inverse_degrees, s), load(lanes, x, s)
            degree = widen(where(inverse > 0, 1 / inverse, 0))
            step, moved = widen(own - point), widen(point - load(lanes, anchor, s))
            primal_step += degree * step * step
            primal_drift += degree * moved * moved
            coupling += step * g_change
        if first < last:
            totals = (bound, primal_step, dual_change, coupling, primal_drift, dual_drift)
            for i in range(6):
                store(sums, 6 * chunk + i, totals[i])
        release(team, first, last)


@vector_kernel
def keep(
    team: Team,
    me: int,
    lanes: Lanes,
    structure: Structure,
    state: Reflected,
    ahead: np.ndarray,
    steps: np.ndarray,
    penalty: int,
    best_dual: np.ndarray,
    flags: np.ndarray,
    any_restart: bool,
) -> None:
    """Copy T(z) to the anchors where `flags[0]` is set, and y⁺ to `best_dual` where `flags[1]`."""
    starts = structure.starts
    x, anchor, dual, dual_anchor = state
    restart, better = load(lanes, flags, 0) > 0, load(lanes, flags, 1) > 0
    for turn in range(turns(team)):
        _, _, first, last = claim(team, me, turn)
        for s in range(first, last):
            own = load(lanes, ahead, s)
            for slot in range(entry(starts, s), entry(starts, s + 1)):
                difference = own - neighbours(lanes, ahead, structure, slot)
                y = _feasible_dual(lanes, penalty, steps, load(lanes, dual, slot), difference)
                store(best_dual, slot, where(better, y, load(lanes, best_dual, slot)))
                if any_restart:
                    store(dual_anchor, slot, where(restart, y, load(lanes, dual_anchor, slot)))
            if any_restart:
                store(anchor, s, where(restart, load(lanes, x, s), load(lanes, anchor, s)))
        release(team, first, last)
