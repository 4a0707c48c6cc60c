"""One solve, and the ways between the problem's units and the methods'."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.answer import Start
from .._problem.problem import Problem
from .._problem.scaled import Scaled, scale
from .footprint import require_room
from .options import Options


class Task(NamedTuple):
    problem: Problem
    options: Options
    scaled: Scaled

    @classmethod
    def of(cls, problem: Problem, options: Options) -> "Task":
        return cls(problem, options, scale(problem, options.device, options.method == "paper"))

    def rewritten(self) -> "Task":
        """The same under the squared loss."""
        problem = self.problem.loss.rewrite(self.problem)
        options = replace(self.options, callback=None)
        if problem.graph is self.problem.graph and problem.targets is self.problem.targets:
            return Task(problem, options, self.scaled)
        return Task.of(problem, options)

    def require_room(self, needed: float) -> None:
        problem = self.problem
        with problem.peers.agreement():
            require_room(needed, problem.graph, problem.targets.shape[1], problem.of_classes)

    def cold_start(self) -> Start:
        """The targets, and the middle of their range elsewhere."""
        scaled = self.scaled
        low, high = scaled.by_node(scaled.low), scaled.by_node(scaled.high)
        return Start(np.where(np.isnan(scaled.targets), low + (high - low) / 2, scaled.targets))

    def warm_start(self, start: Start) -> Start:
        """`start` in the methods' units, and feasible."""
        scaled, shift = self.scaled, self.scaled.units.shift
        x = start.x[:, -scaled.channels :].astype(scaled.targets.dtype)
        x = scaled.peers.with_ghosts(x, scaled.edges.num_nodes, 0)
        if self.options.method == "paper":
            settled = scaled.by_node(scaled.ranges.stranded)
            x = np.where(settled, 0, x)
        else:
            low, high = scaled.by_node(scaled.low), scaled.by_node(scaled.high)
            settled = low == high
            hard = ~np.isnan(scaled.targets) & (scaled.softness == 0)[:, None]
            x = np.clip(x if shift is None else x - scaled.by_node(shift), low, high)
            x = np.where(hard, scaled.targets, x)
        if start.dual is None:
            return start._replace(x=x)
        dual = start.dual[:, -scaled.channels :].astype(np.promote_types(start.dual.dtype, x.dtype))
        if settled.any():
            dual = np.where(np.broadcast_to(settled, x.shape)[scaled.edges.ends[0]], 0, dual)
        return start._replace(x=x, dual=dual)

    def restored(self, x: np.ndarray) -> np.ndarray:
        """A method's `x` on the owned nodes, in the problem's units."""
        scaled, ranges = self.scaled, self.scaled.ranges
        if scaled.units.shift is not None:
            x = x + scaled.by_node(scaled.units.shift)
        if ranges.stranded.any() and self.options.method != "paper":
            mean = (ranges.total / ranges.observed).astype(x.dtype)
            x = np.where(scaled.by_node(ranges.stranded), mean, x)
        owned = scaled.peers.owned
        x = self.unmirrored(x[owned], total=1)
        hard = (scaled.softness == 0)[owned if len(scaled.softness) > 1 else slice(1), None]
        if hard.any() and not self.problem.of_classes:  # Arithmetic loses only the sign of 0.
            x = np.where(hard & self.problem.observed, self.problem.targets, x)
        return x

    def unmirrored(self, values: np.ndarray, total: int) -> np.ndarray:
        """`values` with the column that was left out, which makes each row add up to `total`."""
        if not self.scaled.units.mirrored:
            return values
        both = np.empty((len(values), 2), values.dtype)
        both[:, 1] = values[:, 0]
        np.subtract(total, values[:, 0], out=both[:, 0])
        return both
