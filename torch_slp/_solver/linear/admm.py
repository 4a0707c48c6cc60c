"""ADMM with a step size for each edge, for a loss that is quadratic at each node.

The differences along the edges get variables v of their own, and an iteration is

    x ← argmin f(x) + Σₑ wₑ (yₑ·Δₑ + σₑ‖Δₑ − vₑ‖² / 2)          Δₑ = xᵢ − xⱼ
    p ← y + σ(αΔ + (1 − α)v)        y ← dual_step(p)        v ← (p − y) / σ

The first step is a linear system, which a few steps of `block_cholesky` solve well enough. As in
iteratively reweighted least squares, σ is large inside a segment and small across a jump.
"""

from typing import NamedTuple

import numpy as np

from ..._backends.fused.penalties import code_of, dual_step
from ..._graph.adjacency import MAX_EDGES
from ..._graph.components import connected_by
from ..._problem.certificate import certify
from ..._problem.dual_repair import RepairingCertificate, row_norms
from ..._problem.operations import Operation
from ..._problem.problem import WarmStart
from ..._problem.scaled import ScaledProblem
from ..._runtime.compile import inlined, vector_kernel
from ..._runtime.intrinsics import Lanes, Vector, load, store
from ..._runtime.memory import aligned_zeros
from ..loop import Options, relative_gaps
from ..method import Method
from .block_cholesky import BlockSystem, Hessian, add_to, times_hessian

_RELAXATION = 1.6  # α
_INTERVAL = 10
_MIN_WIDTH = 4  # Each width of vector is compiled separately, and narrower ones are no faster.
# Under a norm, 1/σ is at least the edge's jump plus the mean jump. A cold start guesses the jumps,
# and none counts as less than a minimum. Both are fractions of the span of the targets.
_FIRST_JUMP, _MIN_JUMP = 0.03, 3e-6
# Where the dual has settled, σ falls further, to this fraction, so that x moves on faster.
_MIN_STEP_FRACTION, _MAX_STEP_CHANGE = 0.01, 10.0
_ADAPTATION_SPACING = 8  # σ is kept for at least one in so many of the iterations so far.
# These are the tolerance and the most steps of `BlockSystem.improve`.
_ROUGHLY, _FOR_CERTIFICATE = (0.2, 10), (1e-3, 40)
_MAX_BALANCING_ROUNDS, _MIN_SLACK = 4, 1e-6
_BALANCING_COST = 60  # Those rounds can cost this many iterations, so a shorter run goes without.
_GIVE_UP_GAP = 0.01  # At this fraction of the tolerance, the solve ends even without segments.
_STALL_CHECKS = 30
_HARD_WEIGHT = 1e14  # as a multiple of the degree over the span


class _EdgeState(NamedTuple):
    ends: np.ndarray
    weight: np.ndarray
    step: np.ndarray  # σ
    dual: np.ndarray  # y
    jump: np.ndarray  # v


class ADMM(Method):
    NEEDS = Operation.HESSIAN | Operation.PENALTY_KERNELS

    def __init__(self, scaled: ScaledProblem, options: Options, start: WarmStart) -> None:
        super().__init__(scaled, options)
        (size, channels), count = start.x.shape, scaled.edges.count
        width = Lanes.holding(max(channels, _MIN_WIDTH)).width
        scaled.problem.require_memory(8.0 * width * ((channels + 16) * size + 8 * count))
        self.age = 0  # the iterations since this method took over
        self.lanes = Lanes(width, rows=1)
        self.span = float(scaled.span.max()) or 1.0
        self.certificate = RepairingCertificate(scaled)
        root, diagonal, linear = self._quadratic_form()
        hessian = Hessian(self._padded(root), self._padded(diagonal))
        self.system = BlockSystem(scaled.edges, hessian, channels, self.lanes)
        self.linear, self.iterate = self._padded(linear), self._padded(start.x)
        self.residual = self._padded(start.x)

        jump = self._differences(self.iterate)
        dual = self._padded(np.zeros((count, 1)) if start.dual is None else start.dual)
        weight = np.broadcast_to(scaled.weight64, count).copy()
        self.edges = _EdgeState(scaled.edges.ends, weight, np.empty(count), dual, jump)
        if scaled.is_smooth:  # With σ = 2 and y = σv, the first step solves the whole problem.
            self.edges.step[:], dual[:] = 2, 2 * jump
        else:
            self.edges.step[:] = self._max_step(_MIN_JUMP if jump.any() else _FIRST_JUMP)
        self._factorise()
        self.x, self.has_segments = start.x, False
        self.last_certificate = 0
        # Only these show a stall, since bounds that were taken over may long stay the better ones.
        self.own_objective, self.own_bound = np.full(1, np.inf), np.zeros(1)

    @classmethod
    def supports(cls, scaled: ScaledProblem, options: Options) -> bool:
        fits = scaled.edges.count <= MAX_EDGES
        return super().supports(scaled, options) and options.fused and fits

    @classmethod
    def begin(cls, scaled: ScaledProblem, options: Options, start: WarmStart | None) -> Method:
        return cls(scaled, options, start or scaled.cold_start())

    @property
    def interval(self) -> int:
        return 1 if self.scaled.is_smooth else _INTERVAL

    @property
    def done(self) -> bool:
        return self.converged and (self.has_segments or self.gap <= _GIVE_UP_GAP * self.tol)

    def dual(self) -> np.ndarray:
        """Return the last dual. The certificate has its own, which it repaired."""
        return self._unpadded(self.edges.dual)

    def _quadratic_form(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.scaled.problem.loss.quadratic_form(self.certificate.data)

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Return `x` as the user would get it, and its objective."""
        return x, self.certificate.objective(x)

    def _certify(self, x: np.ndarray, dual: np.ndarray) -> None:
        bound = self.certificate.lower_bound(x, dual)
        self.own_bound[0] = max(self.own_bound[0], bound)
        self.bound[:] = max(self.bound[0], bound / len(self.bound))

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        padded = aligned_zeros((len(rows), self.lanes.width), float)
        padded[:, : rows.shape[1]] = rows
        return padded

    def _unpadded(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, : self.scaled.channels].copy()

    def _differences(self, x: np.ndarray) -> np.ndarray:
        differences = aligned_zeros((self.scaled.edges.count, x.shape[1]), float, clear=False)
        _subtract_ends(self.lanes, self.scaled.edges.ends, x, differences)
        return differences

    def _max_step(self, min_jump: float) -> np.ndarray:
        jump, weight = row_norms(self.edges.jump), self.edges.weight
        mean = float((weight * jump).sum()) / (float(weight.sum()) or 1.0)
        return 1 / (jump + mean + min_jump * self.span)

    def _factorise(self) -> None:
        edges = self.edges
        self.system.factorise(edges.weight * edges.step)
        self.factorised_at = self.age
        self.earlier = edges.dual.astype(np.float32), edges.jump.astype(np.float32)

    def _adapt_steps(self) -> None:
        """Move σ towards the ratio of the changes in y and in v, within its limits."""
        edges, limit = self.edges, self._max_step(_MIN_JUMP)
        dual_change, jump_change = (
            row_norms(np.subtract(now, then, out=then, casting="unsafe"))
            for now, then in zip((edges.dual, edges.jump), self.earlier, strict=True)
        )
        factor = np.sqrt((dual_change + 1e-12) / (edges.step * jump_change + 1e-12))
        factor = factor.clip(1 / _MAX_STEP_CHANGE, _MAX_STEP_CHANGE)
        edges.step[:] = (edges.step * factor).clip(_MIN_STEP_FRACTION * limit, limit)
        self._factorise()

    def advance(self, count: int) -> None:
        smooth, code = self.scaled.is_smooth, code_of(self.scaled.penalty.name)
        if not smooth and (self.age - self.factorised_at) * _ADAPTATION_SPACING > self.age:
            self._adapt_steps()
        accuracy = (self.tol / 100, _FOR_CERTIFICATE[1]) if smooth else _ROUGHLY
        nodes = (self.system.hessian, self.linear, self.iterate, self.residual)
        _compute_residual(self.lanes, self.edges, 1.0, *nodes)
        for _ in range(count):
            self.system.improve(self.iterate, self.residual, *accuracy)
            _update_edges(self.lanes, code, self.edges, self.iterate, self.residual)
        self.iterations += count
        self.age += count

    def check(self) -> None:
        x = self._unpadded(self.iterate)
        self._offer(x, has_segments=self.scaled.is_smooth)
        if self.scaled.is_smooth:
            self._certify(x, self._unpadded(2 * self._differences(self.iterate)))
        else:
            self._check_under_norm(x)
        patience = _STALL_CHECKS * self.interval
        gap = relative_gaps(self.own_objective, self.own_bound)[0]
        self.stalled = self.detect_stall(gap, self.age, patience, growth=3)

    def _offer(self, x: np.ndarray, has_segments: bool) -> None:
        """Keep the best point, or one with segments that is within the tolerance."""
        x, objective = self._evaluate(x)
        self.own_objective[0] = min(self.own_objective[0], objective)
        shares = np.full(len(self.bound), objective / len(self.bound))
        is_answer = has_segments and relative_gaps(shares, self.bound)[0] <= self.tol
        if is_answer or shares[0] < self.objective[0]:
            self.x, self.objective = x, shares
            self.has_segments = has_segments

    def _check_under_norm(self, x: np.ndarray) -> None:
        """A certificate costs several iterations. The edges' part of the gap foretells it."""
        edges, differences = self.edges, self._differences(self.iterate)
        inner = (edges.weight * np.einsum("ek,ek->e", edges.dual, differences)).sum()
        is_close = self.certificate.penalty(x) - inner <= self.tol * self.objective.sum()
        is_last = self.iterations >= self.options.max_iter
        if is_close or is_last or self.age >= 2 * self.last_certificate + 10 * _INTERVAL:
            self.last_certificate = self.age
            point, state = self.iterate.copy(), edges._replace(dual=edges.dual.copy())
            with_limits = is_close and self.age > _BALANCING_COST
            (self._balance_within_limits if with_limits else self._balance)(point, state)
            self._offer(self._averaged_on_segments(x), has_segments=True)
            if with_limits and not self.done:
                self.system.factorise(edges.weight * edges.step)

    def _balance(self, x: np.ndarray, edges: _EdgeState) -> None:
        """Correct x and y in place by a more exact first step, and certify them."""
        change = self._padded(np.zeros((len(x), 1)))
        _compute_residual(
            self.lanes, edges, 0.0, self.system.hessian, self.linear, x, self.residual
        )
        self.system.improve(change, self.residual, *_FOR_CERTIFICATE)
        x += change
        correction = self._differences(change)
        correction *= edges.step[:, None]
        edges.dual[:] += correction
        self._certify(self._unpadded(x), self._unpadded(edges.dual))

    def _balance_within_limits(self, x: np.ndarray, edges: _EdgeState) -> None:
        """Let each edge take a part of the correction that is in proportion to its slack.

        The bound falls with the worst overload of any edge, and `_balance` alone overloads many
        that are saturated. As in affine scaling, a few rounds remove that, where ADMM would need
        several times its iterations so far.
        """
        dual = edges.dual
        for turn in range(_MAX_BALANCING_ROUNDS):
            gap, norms = self.gap, self.certificate.dual_norms(dual)
            dual /= np.maximum(abs(dual) if self.scaled.penalty.separable else norms[:, None], 1)
            step = edges.step.max(initial=0) * np.maximum(1 - norms, _MIN_SLACK)
            self.system.factorise(edges.weight * step)
            self._balance(x, edges._replace(step=step))
            if self.converged or (turn and self.gap > gap / 2):
                break

    def _averaged_on_segments(self, x: np.ndarray) -> np.ndarray:
        """The iterate is only nearly constant where v is exactly 0."""
        averaged, is_flat = np.empty_like(x), self.edges.jump == 0
        for c, column in enumerate(x.T):
            if not c or self.scaled.penalty.separable:
                segment, _ = connected_by(self.scaled.edges, is_flat[:, c])
            averaged[:, c] = self._segment_values(segment, column, c)[segment]
        return averaged

    def _segment_values(self, segment: np.ndarray, column: np.ndarray, channel: int) -> np.ndarray:
        return np.bincount(segment, column) / np.bincount(segment)


class SquaredLossADMM(ADMM):
    """Takes over from the restarted iteration under "l2", if the weights are too uneven for it.

    A hard target gets a data weight that holds it to within rounding.
    """

    NEEDS = Operation.SQUARED_DISTANCE | Operation.EUCLIDEAN_NORM

    @classmethod
    def continuing(cls, former: Method) -> Method:
        """Keep the best point and bound, but start afresh from the point alone."""
        method = cls(former.scaled, former.options, WarmStart(former.x))
        method.objective, method.bound = former.objective.copy(), former.bound.copy()
        method.best_dual, method.history = former.dual(), former.history
        method.iterations = former.iterations
        return method

    def dual(self) -> np.ndarray:
        return self.best_dual

    def _quadratic_form(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scaled, data = self.scaled, self.certificate.data
        self.is_hard = data.observed & (data.inverse_data_weight == 0)
        limit = _HARD_WEIGHT / self.span * scaled.degree() + 1e-300
        weight = data.observed * np.minimum(scaled.data_weight, limit)[:, None]
        return np.zeros_like(weight), weight, weight * data.targets

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        scaled = self.scaled
        x = scaled.feasible(np.where(self.is_hard, scaled.targets, x), np.arange(scaled.channels))
        return x, float(certify(scaled, slice(None), x.T, self.best_dual.T)[0].sum())

    def _certify(self, x: np.ndarray, dual: np.ndarray) -> None:
        dual *= (1 - 1e-15) / np.maximum(row_norms(dual), 1)[:, None]
        bound = certify(self.scaled, slice(None), x.T, dual.T)[1].mean()
        self.own_bound[0] = max(self.own_bound[0], bound * len(self.bound))
        if bound > self.bound[0]:
            self.bound[:], self.best_dual = bound, dual

    def _segment_values(self, segment: np.ndarray, column: np.ndarray, channel: int) -> np.ndarray:
        values, is_hard = (
            super()._segment_values(segment, column, channel),
            self.is_hard[:, channel],
        )
        values[segment[is_hard]] = self.scaled.targets[is_hard, channel]
        return values


@inlined
def _difference(lanes: Lanes, ends: np.ndarray, e: int, x: np.ndarray) -> Vector:
    return load(lanes, x, ends[0, e]) - load(lanes, x, ends[1, e])


@vector_kernel
def _subtract_ends(lanes: Lanes, ends: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for e in range(len(out)):
        store(out, e, _difference(lanes, ends, e, x))


@inlined
def _send(lanes: Lanes, edges: _EdgeState, e: int, dual: Vector, residual: np.ndarray) -> None:
    flow = edges.weight[e] * dual
    add_to(lanes, residual, edges.ends[0, e], -flow)
    add_to(lanes, residual, edges.ends[1, e], flow)


@vector_kernel
def _compute_residual(
    lanes: Lanes,
    edges: _EdgeState,
    augmentation: float,
    hessian: Hessian,
    linear: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Compute the negative gradient of the first step, with its σ times `augmentation`."""
    for i in range(len(x)):
        gradient = times_hessian(lanes, hessian, i, load(lanes, x, i)) - load(lanes, linear, i)
        store(residual, i, -gradient)
    for e in range(len(edges.step)):
        mismatch = _difference(lanes, edges.ends, e, x) - load(lanes, edges.jump, e)
        dual = load(lanes, edges.dual, e) + augmentation * edges.step[e] * mismatch
        _send(lanes, edges, e, dual, residual)


@vector_kernel
def _update_edges(
    lanes: Lanes, penalty: int, edges: _EdgeState, x: np.ndarray, residual: np.ndarray
) -> None:
    """Update y and v, and with them the residual of the next first step."""
    for e in range(len(edges.step)):
        step = edges.step[e]
        y, v = load(lanes, edges.dual, e), load(lanes, edges.jump, e)
        p = y + step * (_RELAXATION * _difference(lanes, edges.ends, e, x) + (1 - _RELAXATION) * v)
        new_y = dual_step(penalty, p, 1 / (1 + step / 2))
        store(edges.dual, e, new_y)
        store(edges.jump, e, (p - new_y) * (1 / step))
        _send(lanes, edges, e, (new_y + new_y - p) - (y - step * v), residual)
