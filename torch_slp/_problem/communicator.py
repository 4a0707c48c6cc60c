"""Communication between the ranks that share a problem. `distributed` has the parallel version."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from torch import Tensor

from .._graph.preparing import PreparedGraph


class Communicator:
    """The communicator of a single process, which owns every node and reduces nothing.

    With several ranks, the local graph also has ghost nodes: the neighbours that other ranks own.
    """

    rank, size = 0, 1
    owned = slice(None)
    sent = ghosts = np.empty(0, np.int64)  # local node indices, in the order of `exchange`

    def sum(self, values: Any) -> np.ndarray:
        return np.asarray(values, np.float64)

    def max(self, values: Any) -> np.ndarray:
        return np.asarray(values, np.float64)

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's `value`, in rank order. The values should be small."""
        return [value]

    def exchange(self, sent: Tensor) -> Callable[[], Tensor]:
        """Start a halo exchange, and return a function that waits for the ghosts' values."""
        return lambda: sent

    def max_over_components(self, table: np.ndarray, component: np.ndarray) -> np.ndarray:
        """Maximise each row of `table` over all ranks that hold a part of its component."""
        return table

    def with_ghosts(self, owned: np.ndarray, num_nodes: int, fill: float) -> np.ndarray:
        """Extend the rows of the owned nodes to all local nodes, with `fill` on the ghosts."""
        if len(owned) == num_nodes:
            return owned
        everywhere = np.full((num_nodes, *owned.shape[1:]), fill, owned.dtype)
        everywhere[self.owned] = owned
        return everywhere

    def repeated(self, times: int) -> "Communicator":
        """Return the communicator of the graph in which each node has become `times` nodes."""
        other = copy.copy(self)
        if self.owned != slice(None):
            other.owned = slice(times * self.owned.start, times * self.owned.stop)
        other.sent, other.ghosts = times * self.sent, times * self.ghosts
        return other

    def in_global_numbers(self, graph: PreparedGraph) -> PreparedGraph:
        """Return the local graph with global node indices."""
        return graph

    def raising_on_all_ranks(self) -> AbstractContextManager[None]:
        """Raise on every rank if the block raises on any."""
        return nullcontext()
