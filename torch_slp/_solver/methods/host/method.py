"""Running the channels' solvers, and certifying what they propose."""

import numpy as np

from ...._graph.arcs import MAX_EDGES
from ...._problem.answer import Start
from ...._runtime.messages import Argument, Overflow
from ...._runtime.threads import available, each
from ...footprint import host_bytes
from ...task import Task
from ..method import Method, relative_gaps
from .column import Solver
from .columns import Columns
from .segments import level_out, sharpen

_WORK_PER_CHECK = 5e7  # edges × channels × iterations, about a second


class OnHost(Method):
    """A subclass supplies each channel's solver. The channels run on threads."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        size = task.scaled.channels
        nodes = task.scaled.edges.num_nodes
        edges = task.scaled.edges.count
        task.require_room(host_bytes(nodes, edges, size, min(size, available())))
        self.columns = Columns(task.scaled)
        self.points, self.duals = np.empty((size, nodes)), np.zeros((size, edges))
        self.wide = np.zeros(size, bool)  # the duals that must not be rounded to float32
        self.solvers: dict[int, Solver] = {}

    @classmethod
    def serves(cls, task: Task) -> bool:
        """With `tol` = 0, the user asks for a number of the general method's iterations."""
        options = task.options
        fits = task.scaled.edges.count <= MAX_EDGES
        return super().serves(task) and options.fused and options.tol > 0 and fits

    @classmethod
    def begin(cls, task: Task, start: Start | None) -> Method:
        method = cls(task)
        if start is not None:
            method.warm_up(start)
        return method

    def solver(self, channel: int) -> Solver:
        """A solver that starts from the channel's best point so far, if there is one."""
        raise NotImplementedError

    def known_dual(self, channel: int) -> np.ndarray | None:
        return self.duals[channel] if self.bound[channel] > 0 else None

    @property
    def x(self) -> np.ndarray:  # type: ignore[override]
        return self.points.T.astype(self.scaled.targets.dtype, copy=False)

    def dual(self) -> np.ndarray:
        return self.duals.T.astype(
            float if self.wide.any() else self.scaled.targets.dtype, copy=False
        )

    @property
    def done(self) -> bool:
        return not self.live.any()

    @property
    def interval(self) -> int:
        work = (self.scaled.edges.count + 1) * np.count_nonzero(self.live)
        return int(min(max(_WORK_PER_CHECK / work, 8), 100))

    def warm_up(self, start: Start) -> None:
        """Begin at a user's `init`, which may already be good enough."""
        duals = self.duals.copy() if start.dual is None else np.array(start.dual.T, float)
        if not self.columns.smooth:
            np.clip(duals, -1, 1, out=duals)
        self.offer(slice(None), start.x.T, duals)
        for channel in np.flatnonzero(self.within(self.tol)).tolist():
            self.live[channel] = not self._is_answer(channel)
        self.record()

    def _is_answer(self, channel: int) -> bool:
        """Whether a point within the tolerance stays so once its segments are sharp."""
        if self.columns.smooth:
            return True
        x, dual = self.points[channel], self.duals[channel]
        x = sharpen(self.columns.column(channel), x, dual)
        return self.offer(slice(channel, channel + 1), x[None], dual[None])[0]

    def take_over(self, former: Method) -> "OnHost":
        """Go on from where another method has got to."""
        self.points[:], self.duals[:] = former.x.T, former.dual().T
        self.objective, self.bound = former.objective.copy(), former.bound.copy()
        self.iterations, self.history = former.iterations, former.history
        self.live = former.live.copy()
        self.wide = former.wide if isinstance(former, OnHost) else self.wide
        return self

    def stricter(self, task: Task) -> Method:
        method = type(self)(task).take_over(self)
        method.live = ~method.within(method.tol)
        return method

    def advance(self, count: int) -> None:
        taken = [1]
        each(lambda c: taken.append(self._advance(c, count)), np.flatnonzero(self.live))
        self.iterations += max(taken)

    def _advance(self, channel: int, count: int) -> int:
        solver, taken = self.solvers.pop(channel, None) or self.solver(channel), 0
        while taken < count and self.live[channel] and not solver.finished:
            taken += solver.run(count - taken, self.objective[channel], self.bound[channel])
            x, dual = solver.point()
            reached = self.offer(slice(channel, channel + 1), x[None], dual[None])[0]
            self.live[channel] = not self.ends(solver, reached)
        if self.live[channel]:
            self.solvers[channel] = solver
        return taken

    def ends(self, solver: Solver, reached: bool) -> bool:
        """Whether a channel is over. `reached` tells if the last point was within `tol`."""
        return reached or solver.finished

    def offer(self, channels: slice, x: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """Keep what is better of `x` [c, N] and `dual` [c, E], as the user would get them.

        Returns where `x` is within the tolerance. It is then kept, even if an earlier point with
        blurred segments was a little better.
        """
        x, objective, dual, bound, wide = self._as_returned(channels, x, dual)
        if not np.isfinite(objective + bound).all():
            raise Overflow("the solve overflowed; rescale y, ", Argument("lam"), " or the weights")
        higher = bound > self.bound[channels]
        np.copyto(self.duals[channels], dual, where=higher.all() or higher[:, None])
        np.copyto(self.wide[channels], wide, where=higher)
        np.copyto(self.bound[channels], bound, where=higher)
        reached = relative_gaps(objective, self.bound[channels]) <= self.tol
        lower = reached | (objective <= self.objective[channels])
        np.copyto(self.points[channels], x, where=lower.all() or lower[:, None])
        np.copyto(self.objective[channels], objective, where=lower)
        return reached

    def _as_returned(
        self, channels: slice, x: np.ndarray, dual: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The rounded x, its objective, the rounded dual, its bound, and where that stays wide."""
        columns, numbers = self.columns, np.arange(len(self.live))[channels]
        x = self.scaled.feasible(x.T, numbers).T
        rounded = dual.astype(self.scaled.targets.dtype, copy=False)
        objective, bound, doubtful = columns.certify(channels, x, rounded)
        if doubtful.any():
            even = x.astype(float)
            for at in np.flatnonzero(doubtful):
                even[at] = level_out(columns.column(numbers[at]), even[at], self.scaled.softness)
            value = columns.certify(channels, even, rounded)[0]
            harmless = value <= objective * (1 + min(self.tol / 10, 1e-10))
            x, objective = (
                np.where(harmless[:, None], even, x),
                np.where(harmless, value, objective),
            )
        wide = (bound < (1 - self.tol) * objective) & (rounded is not dual)
        # Rounding unbalances the flows at unobserved nodes, and a long run of them adds that up.
        if wide.any():
            exact = columns.certify(channels, x, dual)[1]
            wide &= objective - exact < (objective - bound) / 2
            bound, rounded = np.where(wide, exact, bound), np.where(wide[:, None], dual, rounded)
        return x, objective, rounded, bound, wide
