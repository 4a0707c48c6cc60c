"""Reflected Halpern iteration with adaptive restarts and primal weights.

After arXiv 2407.16144 and 2509.23903. Here each independent channel has a primal weight and a
restart schedule of its own. It serves every penalty, graph, device and number of ranks.
"""

import numpy as np

from ...._backends.engine import STEP, Assessment, FirstState, State
from ...._inputs.arguments import as_numpy
from ...._problem.answer import Start
from ...task import Task
from ..method import Method
from .method import Iterate, PrimalDual, in_working_dtype
from .rounding import label_values, round_to_levels

# A channel restarts when its residual has fallen to the first share of what it was at the anchor,
# to the second and is rising again, or when its anchor is older than the third share of the solve.
_SUFFICIENT = 0.35
_NECESSARY = 0.8
_OVERDUE = 0.2
_SETTLED = 0.05  # the rise of the bound between two checks, below which rounding is tried


class Restarted(PrimalDual):
    """Its point and its dual are the best so far, for each independent channel."""

    SAVED = (*PrimalDual.SAVED, "omega", "age", "first_residual", "last_residual", "next_rounding")

    def __init__(self, task: Task, first: FirstState, live: np.ndarray) -> None:
        super().__init__(task, first, live)
        span = task.scaled.units.span
        if not self.scaled.penalty.separable:
            span = np.full_like(span, span.max())
        power = self.scaled.penalty.power
        self.natural_omega = np.where(span > 0, span, 1) ** (power - 2)
        self.omega = self.natural_omega.copy()
        self.age = np.zeros(len(live))
        self.first_residual, self.last_residual = np.full((2, len(live)), np.inf)
        self.levels = label_values(self.scaled)
        self.next_rounding = 0
        self.last_count = 0
        owned = self.peers.owned
        # The sum of the degrees of the unobserved nodes, for each channel.
        free, degree = np.isnan(self.scaled.targets[owned]), np.zeros(len(live))
        if free.any():
            degree = np.einsum("nc,n->c", free, self.scaled.degree()[owned])
        self.free_degree = self.peers.sum(degree)

    @classmethod
    def begin(cls, task: Task, start: Start | None) -> Method:
        x, dual = in_working_dtype(task, start or task.cold_start())
        first: FirstState = State(
            x=x, ahead=x, anchor=x, dual=dual, dual_anchor=dual, best_dual=None
        )
        method = cls(task, first, np.ones(task.scaled.channels, bool))
        if start is not None:
            method.warm_up(start.primal_weights)
        return method

    @classmethod
    def resume(cls, task: Task, state: FirstState, snapshot: dict[str, np.ndarray]) -> Method:
        """Under a stricter `tol`, retired channels restart from their best point."""
        live, tol = snapshot["live"], task.options.tol
        revived = ~live & ((snapshot["bound"] < (1 - tol) * snapshot["objective"]) | (tol == 0))
        assert state.anchor is not None and state.dual_anchor is not None
        assert state.best_dual is not None
        state.anchor = np.where(revived, snapshot["x"], state.anchor)
        state.dual_anchor = np.where(revived, state.best_dual, state.dual_anchor)
        changes = {"live": live | revived, "age": np.where(revived, 0, snapshot["age"])}
        return super().resume(task, state, snapshot | changes)

    def warm_up(self, learned: np.ndarray | None) -> None:
        """Check a warm start, and take over the primal weights that the earlier solve learned."""
        factors = np.ones(len(self.live))
        if learned is not None:
            # The weight that suited the last small errors is too extreme for new, large ones.
            factors[:] = np.sqrt(learned[-len(factors) :])
        self.omega *= self._pooled(factors) / self.peers.size
        self.check()
        self.record()

    def learned_weights(self) -> np.ndarray:
        return self.omega / self.natural_omega

    def advance(self, count: int) -> None:
        self.blocks.shed(self.live, self.last_count)
        for channels, engine in self.blocks:
            engine.reflect(self.age[channels], self.omega[channels], count)
        self.age += count
        self.iterations += count
        self.last_count = count

    def check(self) -> None:
        omega = self.omega if self.iterations else np.zeros_like(self.omega)
        assessment, before = self._assess(omega), self.bound
        better = self.live & (assessment.bound > before)
        self.bound = np.where(better, assessment.bound, before)
        # A better point can end the solve only once the bound has nearly stopped rising.
        settled = (self.live & (self.bound - before < _SETTLED * self.bound)).any()
        due = (settled and self.iterations >= self.next_rounding) or not self.iterations
        rounding = self.levels is not None and (
            due or self.iterations == self.task.options.max_iter
        )
        points, objective = self._evaluate(slopes=rounding)
        self._accept(points, objective, self.live & (objective < self.objective))
        if rounding:
            self._round(points)
        restart = self._restarts(assessment) if self.iterations else np.zeros_like(better)
        for channels, engine in self.blocks:
            if (restart | better)[channels].any():
                engine.keep(omega[channels], restart[channels], better[channels])
        if self.tol:
            self.live = self.live & ~self._finished()

    def _finished(self) -> np.ndarray:
        """The channels that need no more iterations."""
        return self.within(self.tol)

    def _round(self, points: list[Iterate]) -> None:
        assert self.levels is not None
        shares, rounded = np.zeros(len(self.live)), []
        for (channels, engine), (x, slopes) in zip(self.blocks, points, strict=True):
            assert slopes is not None
            levels = [self.levels[c] for c in channels]
            x = round_to_levels(self.scaled, as_numpy(x, "x"), slopes, levels)
            x = self.scaled.representable(x, channels)
            shares[channels] = engine.objective(x)[0]
            rounded.append(Iterate(x))
        objective = self._pooled(shares)
        self._accept(rounded, objective, self.live & (objective <= self.objective))
        self.next_rounding = self.iterations + self.iterations // 8

    def _greatest_omega(self) -> np.ndarray:
        """The weight above which rounding would keep the bound from rising.

        A primal step g/(ωd) below the precision of x is lost, so g keeps a noise of about
        ε·ω·d·|x| at each unobserved node, which costs the bound that much times the span.
        """
        task, natural = self.task, self.natural_omega
        noise = np.finfo(self._x.dtype).eps * self.free_degree * task.scaled.units.span**2
        noise = self._pooled(noise) / self.peers.size
        room = 0.5 * (self.objective - self.bound)
        quiet = np.divide(room, noise, out=np.full(len(noise), np.inf), where=noise > 0)
        return np.clip(quiet, natural, natural * 1e6)

    def _restarts(self, sums: Assessment) -> np.ndarray:
        """Decide which channels restart, and give those a new primal weight."""

        def residual() -> np.ndarray:  # ‖z − T(z)‖ in the norm in which T is non-expansive
            square = sums.primal_step * self.omega / STEP + sums.dual_step / self.omega
            return np.sqrt(np.maximum(square - 2 * sums.coupling, 0))

        now, first = residual(), self.first_residual
        restart = self.live & (
            (now <= _SUFFICIENT * first)
            | ((now <= _NECESSARY * first) & (now > self.last_residual))
            | (self.age >= _OVERDUE * self.iterations)
        )
        moved = restart & (sums.primal_drift > 0) & (sums.dual_drift > 0)
        balance = np.sqrt(sums.dual_drift[moved] / sums.primal_drift[moved])
        omega = self.omega.copy()
        omega[moved] = np.sqrt(omega[moved]) * np.sqrt(balance)
        limited = np.clip(omega, self.natural_omega * 1e-6, self._greatest_omega())
        self.omega = np.where(restart, limited, self.omega)
        self.last_residual = residual()
        self.first_residual = np.where(restart, self.last_residual, first)
        self.age[restart] = 0
        return restart
