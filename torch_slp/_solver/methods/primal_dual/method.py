"""What the methods share that run on engines, and so on any device and number of ranks."""

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._backends.engine import Assessment, FirstState
from ...._problem.answer import Start
from ...footprint import solver_bytes
from ...task import Task
from ..method import Method
from .blocks import Blocks

_CHECK_EVERY = 20  # iterations, of which a check costs about three
_SLOWER_AFTER, _MOST_SLOWING = 640, 10  # so that a late check overshoots by at most 3 %
_PATIENCE = 1000  # iterations without progress, beyond as many again as came before them


class Iterate(NamedTuple):
    """A block's point."""

    x: np.ndarray | Tensor
    slopes: np.ndarray | None = None


def in_working_dtype(task: Task, start: Start) -> tuple[np.ndarray, np.ndarray | None]:
    dtype = task.scaled.targets.dtype
    dual = None if start.dual is None else start.dual.astype(dtype, copy=False)
    return start.x.astype(dtype, copy=False), dual


class PrimalDual(Method):
    PENALTIES: ClassVar[tuple[str, ...]] = ("l1", "l2", "squared")
    # With the engines' arrays, these are the whole state. Checkpoints store them by name.
    SAVED: tuple[str, ...] = ("live", "iterations", "objective", "bound", "x")

    def __init__(self, task: Task, first: FirstState, live: np.ndarray) -> None:
        super().__init__(task)
        scaled, fused = task.scaled, task.options.fused
        if scaled.device.type == "cpu":  # Another device reports its own limit.
            sizes = (task.scaled.edges.num_nodes, scaled.edges.count, len(live))
            task.require_room(solver_bytes(*sizes, scaled.targets.itemsize, fused))
        self.blocks = Blocks(scaled, task.options.backend, first, live)
        self.live, self.omega = live, np.zeros(len(live))
        self._x = np.empty_like(scaled.targets)
        # Best points that are still on a device: by block, its channels, which are meant, and x.
        self._held: dict[bytes, tuple[np.ndarray, np.ndarray, Tensor]] = {}
        self._shifts: dict[bytes, Tensor] = {}
        # The gap when it last fell by a tenth, and when that was.
        self.milestone, self.milestone_at = 2.0, 0

    @classmethod
    def resume(cls, task: Task, state: FirstState, snapshot: dict[str, np.ndarray]) -> Method:
        """The method that `Blocks.state` and `snapshot` describe."""
        method = cls(task, state, snapshot["live"])
        for name in method.SAVED:
            value = snapshot[name]
            setattr(method, name, value.copy() if value.ndim else value.item())
        method.record()
        return method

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
        return _CHECK_EVERY * min(1 + self.iterations // _SLOWER_AFTER, _MOST_SLOWING)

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
            and self.iterations > 2 * self.milestone_at + _PATIENCE
            and gaps.max() < 0.1  # Above that, labels may simply still be on their way.
            and (gaps * self.grouped(self.objective) <= 10 * self._noise)[gaps > self.tol].all()
        )

    @cached_property
    def _noise(self) -> np.ndarray:
        """About how far rounding alone can keep each group's objective from its bound."""
        units, power = self.task.scaled.units, self.scaled.penalty.power
        total_weight = self.peers.sum(self.scaled.degree()[self.peers.owned].sum()) / 2
        sizes = units.magnitude * units.span ** (power - 1)
        return self.grouped(torch.finfo(units.dtype).eps * total_weight * sizes)

    def _pooled(self, shares: np.ndarray) -> np.ndarray:
        """Sums over the ranks. Coupled channels all get their mean, and so decide alike."""
        sums = self.peers.sum(shares)
        if not self.scaled.penalty.separable:
            sums[:] = sums.mean(axis=-1, keepdims=True)
        return sums

    def _assess(self, omega: np.ndarray) -> Assessment:
        shares = np.zeros((len(Assessment._fields), len(self.live)))
        for channels, engine in self.blocks:
            shares[:, channels] = engine.assess(omega[channels])
        return Assessment(*self._pooled(shares))

    def _evaluate(self, slopes: bool = False) -> tuple[list[Iterate], np.ndarray]:
        """Each block's current point, and the objective of all channels."""
        shares, points = np.zeros(len(self.live)), []
        for channels, engine in self.blocks:
            x = engine.point()
            rounded = self._representable(x, channels) if self.scaled.units.output_rounds else None
            shares[channels], slope = engine.objective(rounded, slopes)
            points.append(Iterate(x if rounded is None else rounded, slope))
        objective = self._pooled(shares)
        if not np.isfinite(objective[self.live]).all():
            raise FloatingPointError(
                f"the iteration overflowed in {self._x.dtype}; rescale the targets or the weights"
            )
        return points, objective

    def _representable(self, x: np.ndarray | Tensor, channels: np.ndarray) -> np.ndarray | Tensor:
        if isinstance(x, np.ndarray):
            return self.scaled.representable(x, channels)
        key = channels.tobytes()
        if key not in self._shifts:  # It goes to the device once, and not at each check.
            self._shifts = {key: torch.from_numpy(self.scaled.shift_of(channels)).to(x.device)}
        return self.scaled.units.rounded(x, self._shifts[key])

    def stricter(self, task: Task) -> Method:
        return self.resume(task, self.blocks.state(), self.snapshot())

    def snapshot(self) -> dict[str, np.ndarray]:
        return {name: np.array(getattr(self, name)) for name in self.SAVED}

    def _accept(self, points: list[Iterate], objective: np.ndarray, better: np.ndarray) -> None:
        self.objective = np.where(better, objective, self.objective)
        for (channels, _), (x, _) in zip(self.blocks, points, strict=True):
            wanted = better[channels]
            if wanted.any() and isinstance(x, Tensor):
                if channels.tobytes() not in self._held:
                    self._fetch()  # The blocks may have changed.
                _, meant, before = self._held.get(channels.tobytes(), (None, False, x))
                x = torch.where(torch.from_numpy(wanted).to(x.device), x, before)
                self._held[channels.tobytes()] = channels, meant | wanted, x
            elif wanted.any() and isinstance(x, np.ndarray):
                if wanted.all() and len(channels) == len(better):
                    self.x = x
                else:
                    self.x[:, channels[wanted]] = x[:, wanted]
