"""What the methods share that run on engines, and so on any device and number of ranks."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._backends.engine import Assessment, State
from ..._penalties import PENALTIES
from ..blocks import Blocks
from ..footprint import solver_bytes
from ..task import Task
from .method import Method

_CHECK_EVERY = 20

# A block's x (an array, a tensor, or None while only its engine has it), and perhaps its slopes.
Point = tuple[Any, Any]


class PrimalDual(Method):
    # With the engines' arrays, these are the whole state. Checkpoints store them by name.
    SAVED: tuple[str, ...] = ("live", "iterations", "objective", "bound", "x")

    def __init__(self, task: Task, state: State, live: np.ndarray) -> None:
        super().__init__(task)
        problem, fused = task.problem, task.options.fused
        if problem.device.type == "cpu":  # Another device reports its own limit.
            sizes = (task.graph.num_nodes, problem.edges.count, len(live))
            task.require_room(solver_bytes(*sizes, problem.targets.itemsize, fused))
        self.blocks = Blocks(problem, task.options.backend, state, live)
        self.live, self.omega = live, np.zeros(len(live))
        self._x = np.empty_like(problem.targets)
        # Best points that are still on a device: by block, its channels, which are meant, and x.
        self._held: dict[bytes, tuple[np.ndarray, np.ndarray, Tensor]] = {}
        self._shifts: dict[bytes, Tensor] = {}
        # The gap when it last fell by a tenth, and when that was.
        self.milestone, self.milestone_at = 2.0, 0

    @property
    def x(self) -> np.ndarray:
        self._fetch()
        return self._x

    @x.setter
    def x(self, values: np.ndarray) -> None:
        self._x, self._held = values, {}

    def _fetch(self) -> None:
        for channels, meant, x in self._held.values():
            self._x[:, channels[meant]] = x.cpu().numpy()[:, meant]
        self._held = {}

    @property
    def interval(self) -> int:
        """A check costs several iterations, so long solves take them less often."""
        return _CHECK_EVERY * min(1 + self.iterations // 640, 10)

    def dual(self) -> np.ndarray:
        return self.blocks.read("best_dual")

    def record(self) -> None:
        """Also notes whether the gap is small enough to be rounding, and has long stood still."""
        super().record()
        gaps = self.gaps
        if gaps.max() < 0.9 * self.milestone:
            self.milestone, self.milestone_at = gaps.max(), self.iterations
        self.stalled = bool(
            self.tol > 0
            and self.iterations > 2 * self.milestone_at + 1000
            and gaps.max() < 0.1  # Above that, labels may simply still be on their way.
            and (gaps * self.grouped(self.objective) <= 10 * self._noise)[gaps > self.tol].all()
        )

    @cached_property
    def _noise(self) -> np.ndarray:
        """About how far rounding alone can keep each group's objective from its bound."""
        units, power = self.task.units, PENALTIES[self.problem.penalty].power
        total_weight = self.peers.sum(self.problem.degree()[self.peers.owned].sum()) / 2
        sizes = units.magnitude * units.span ** (power - 1)
        return self.grouped(torch.finfo(units.dtype).eps * total_weight * sizes)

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
            x: Any = engine.point()
            if self.task.units.output_rounds and x is not None:
                x = self._representable(x, channels)
            elif self.task.units.output_rounds:
                x = self.task.units.representable(self.problem, engine.read("x"), channels)
            shares[channels], slope = engine.objective(x, slopes)
            points.append((x, slope))
        objective = self._pooled(shares)
        if not np.isfinite(objective[self.live]).all():
            raise FloatingPointError(
                f"the iteration overflowed in {self._x.dtype}; rescale the targets or the weights"
            )
        return points, objective

    def _representable(self, x: Tensor, channels: np.ndarray) -> Tensor:
        """`Units.representable` on the device."""
        units, key = self.task.units, channels.tobytes()
        if units.shift is None:
            return x.to(units.dtype).to(x.dtype)
        if key not in self._shifts:
            shift = self.problem.by_node(units.shift[:, channels])
            self._shifts = {key: torch.from_numpy(shift).to(x.device)}
        return (x + self._shifts[key]).to(units.dtype).to(x.dtype) - self._shifts[key]

    def snapshot(self) -> State:
        return {name: np.array(getattr(self, name)) for name in self.SAVED}

    def _accept(self, points: list[Point], objective: np.ndarray, better: np.ndarray) -> None:
        self.objective = np.where(better, objective, self.objective)
        for (channels, engine), (x, _) in zip(self.blocks, points, strict=True):
            wanted = better[channels]
            if wanted.any() and isinstance(x, Tensor):
                if channels.tobytes() not in self._held:
                    self._fetch()  # The blocks may have changed.
                _, meant, before = self._held.get(channels.tobytes(), (None, False, x))
                x = torch.where(torch.from_numpy(wanted).to(x.device), x, before)
                self._held[channels.tobytes()] = channels, meant | wanted, x
            elif wanted.any():
                x = engine.read("x") if x is None else x
                if wanted.all() and len(channels) == len(better):
                    self.x = x
                else:
                    self.x[:, channels[wanted]] = x[:, wanted]
