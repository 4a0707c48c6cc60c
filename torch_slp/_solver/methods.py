"""The two methods. Each advances its engines and, at a check, updates the best point and bound.

`Restarted` is reflected Halpern iteration with adaptive restarts and primal weights (arXiv
2407.16144 and 2509.23903). Here each independent channel has a primal weight and a restart
schedule of its own.
"""

from typing import Any

import numpy as np

from .._backends.engine import STEP, Assessment, State
from .._penalties import PENALTIES
from .blocks import Blocks
from .rounding import label_values, round_to_levels
from .solution import Solution
from .task import Task

# A channel restarts when its residual has fallen to the first share of what it was at the anchor,
# to the second and is rising again, or when its anchor is older than the third share of the solve.
_SUFFICIENT, _NECESSARY, _OVERDUE = 0.35, 0.8, 0.2
_SETTLED = 0.05

# A block's x (None while only its engine has it), and its slopes if they were asked for.
Point = tuple[Any, Any]


class Method:
    """What both methods track. Objectives and bounds are by channel, in the engines' units."""

    # With the engines' arrays, these are the whole state. Checkpoints store them by name.
    SAVED: tuple[str, ...] = ("live", "iterations", "objective", "bound", "x")

    def __init__(self, task: Task, state: State, live: np.ndarray) -> None:
        self.task, self.problem, self.peers = task, task.problem, task.peers
        self.blocks = Blocks(task.problem, task.options.fused, state, live)
        self.live = live
        self.iterations = 0
        self.objective, self.bound = np.full(len(live), np.inf), np.zeros(len(live))
        self.omega = np.zeros(len(live))
        self.x = np.empty_like(task.problem.targets)
        self.history: list[tuple[int, float, float]] = []
        # The gap when it last fell by a tenth, and when that was.
        self.milestone, self.milestone_at = 2.0, 0

    def advance(self, count: int) -> None:
        raise NotImplementedError

    def check(self) -> None:
        raise NotImplementedError

    @property
    def gap(self) -> float:
        objective = float(self.objective.sum())
        return max(1 - float(self.bound.sum()) / objective, 0.0) if objective else 0.0

    def record(self) -> None:
        """Add the objective and the bound to the history, in the user's units."""
        objective, bound = (self.task.unit * float(v.sum()) for v in (self.objective, self.bound))
        self.history.append((self.iterations, objective, min(bound, objective)))

    def _pooled(self, shares: np.ndarray) -> np.ndarray:
        """Sums over the ranks. Coupled channels all get their mean, and so decide alike."""
        sums = self.peers.sum(shares)
        if not PENALTIES[self.problem.penalty].separable:
            sums[:] = sums.mean(axis=-1, keepdims=True)
        return sums

    def _assess(self, omega: np.ndarray) -> Assessment:
        shares = np.zeros((len(Assessment._fields), len(self.live)))
        for channels, engine in self.blocks:
            shares[:, channels] = engine.assess(omega[channels])
        return Assessment(*self._pooled(shares))

    def _evaluate(self, slopes: bool = False) -> tuple[list[Point], np.ndarray]:
        """Each block's current point, and the objective of all channels."""
        shares, points = np.zeros(len(self.live)), []
        for channels, engine in self.blocks:
            x = None
            if self.task.output_rounds:
                x = self.task.representable(engine.read("x"), channels)
            shares[channels], slope = engine.objective(x, slopes)
            points.append((x, slope))
        objective = self._pooled(shares)
        if not np.isfinite(objective[self.live]).all():
            raise FloatingPointError(
                f"the iteration overflowed in {self.x.dtype}; rescale the targets or the weights"
            )
        return points, objective

    def snapshot(self) -> State:
        return {name: np.array(getattr(self, name)) for name in self.SAVED}

    def _accept(self, points: list[Point], objective: np.ndarray, better: np.ndarray) -> None:
        self.objective = np.where(better, objective, self.objective)
        for (channels, engine), (x, _) in zip(self.blocks, points, strict=True):
            wanted = better[channels]
            if wanted.any():
                x = engine.read("x") if x is None else x
                if wanted.all() and len(channels) == len(better):
                    self.x = x
                else:
                    self.x[:, channels[wanted]] = x[:, wanted]


class Paper(Method):
    """Algorithm 1. Its point is the average so far, and its dual the last one."""

    def advance(self, count: int) -> None:
        for _, engine in self.blocks:
            engine.iterate(self.iterations, count)
        self.iterations += count

    def check(self) -> None:
        self._accept(*self._evaluate(), self.live)
        self.bound = np.maximum(self._assess(self.omega).bound, 0)
        for channels, engine in self.blocks:
            engine.keep(self.omega[channels], ~self.live[channels], self.live[channels])


class Restarted(Method):
    """Its point and its dual are the best so far, for each independent channel."""

    SAVED = (*Method.SAVED, "omega", "age", "first_residual", "last_residual", "next_rounding")

    def __init__(self, task: Task, state: State, live: np.ndarray) -> None:
        super().__init__(task, state, live)
        span = task.span
        if not PENALTIES[self.problem.penalty].separable:
            span = np.full_like(span, span.max())
        power = PENALTIES[self.problem.penalty].power
        self.natural_omega = np.where(span > 0, span, 1) ** (power - 2)
        self.omega = self.natural_omega.copy()
        self.age = np.zeros(len(live))
        self.first_residual, self.last_residual = np.full((2, len(live)), np.inf)
        self.levels = label_values(self.problem)
        self.next_rounding = 0
        self.last_count = 0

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
        if self.task.options.tol:
            self.live = self.live & (self.bound < (1 - self.task.options.tol) * self.objective)
        restart = self._restarts(assessment) if self.iterations else np.zeros_like(better)
        for channels, engine in self.blocks:
            if (restart | better)[channels].any():
                engine.keep(omega[channels], restart[channels], better[channels])

    def _round(self, points: list[Point]) -> None:
        assert self.levels is not None
        shares, rounded = np.zeros(len(self.live)), []
        for (channels, engine), (x, slopes) in zip(self.blocks, points, strict=True):
            x = engine.read("x") if x is None else x
            x = round_to_levels(self.problem, x, slopes, [self.levels[c] for c in channels])
            if self.task.output_rounds:
                x = self.task.representable(x, channels)
            shares[channels] = engine.objective(x)[0]
            rounded.append((x, None))
        objective = self._pooled(shares)
        self._accept(rounded, objective, self.live & (objective <= self.objective))
        self.next_rounding = self.iterations + self.iterations // 8

    def _greatest_omega(self) -> np.ndarray:
        """The weight above which rounding would keep the bound from rising.

        A primal step g/(ωd) below the precision of x is lost, so g keeps a noise of about
        ε·ω·d·|x| at each unobserved node, which costs the bound that much times the span.
        """
        task, natural = self.task, self.natural_omega
        noise = np.finfo(self.x.dtype).eps * task.free_degree * task.span**2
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


def begin(task: Task, init: Any) -> Method:
    """The chosen method, at its starting point."""
    with task.peers.agreement():
        start = task.start(init)
    state = {name: start["x"] for name in ("x", "ahead", "anchor") if "x" in start}
    state |= {name: start["dual"] for name in ("dual", "dual_anchor") if "dual" in start}
    live = np.ones(task.problem.targets.shape[1], bool)
    if task.paper:
        state.pop("x", None)
        return Paper(task, state, live)
    method = Restarted(task, state, live)
    if init is not None:
        learned = np.ones(len(live))
        if isinstance(init, Solution) and init._omega is not None:
            # The weight that suited the last small errors is too extreme for new, large ones.
            learned[:] = np.sqrt(init._omega[-len(live) :])
        method.omega *= method._pooled(learned) / task.peers.size
        method.check()
        method.record()
    return method


def resume(task: Task, state: State, snapshot: State) -> Method:
    """The method that `Blocks.state` and `Method.snapshot` describe."""
    live, tol = snapshot["live"], task.options.tol
    if not task.paper:  # Under a stricter `tol`, retired channels restart from their best point.
        revived = ~live & ((snapshot["bound"] < (1 - tol) * snapshot["objective"]) | (tol == 0))
        state["anchor"] = np.where(revived, snapshot["x"], state["anchor"])
        state["dual_anchor"] = np.where(revived, state["best_dual"], state["dual_anchor"])
        snapshot |= {"live": live | revived, "age": np.where(revived, 0, snapshot["age"])}
    method = (Paper if task.paper else Restarted)(task, state, snapshot["live"])
    for name in method.SAVED:
        value = snapshot[name]
        setattr(method, name, value.copy() if value.ndim else value.item())
    method.record()
    return method
