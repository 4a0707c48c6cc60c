"""The other processes that work on a problem. `distributed` has the version where there are any."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from torch import Tensor

from .._graph.trusted import Prepared


class Peers:
    """A process on its own: it owns every node, and each reduction returns its argument.

    With peers, the local graph also has *ghosts*: other ranks' nodes next to the owned ones.
    """

    rank, size = 0, 1
    owned = slice(None)
    sent = ghosts = np.empty(0, np.int64)  # local nodes, in the order of `exchange`

    def sum(self, values: Any) -> np.ndarray:
        return np.asarray(values, np.float64)

    def max(self, values: Any) -> np.ndarray:
        return np.asarray(values, np.float64)

    def gather(self, value: Any) -> list[Any]:
        """Each rank's small `value`, in rank order."""
        return [value]

    def exchange(self, sent: Tensor) -> Callable[[], Tensor]:
        """Start sending the values of the `sent` nodes. The result waits for the ghosts' values."""
        return lambda: sent

    def spread_maximum(self, table: np.ndarray, component: np.ndarray) -> np.ndarray:
        """For each local component, the maximum of `table` over the whole graph's component."""
        return table

    def with_ghosts(self, owned: np.ndarray, num_nodes: int, fill: float) -> np.ndarray:
        """Rows of the owned nodes, with `fill` on the others."""
        if len(owned) == num_nodes:
            return owned
        everywhere = np.full((num_nodes, *owned.shape[1:]), fill, owned.dtype)
        everywhere[self.owned] = owned
        return everywhere

    def repeated(self, times: int) -> "Peers":
        """Those of a graph in which node i has become `times` · i, with new nodes after it."""
        other = copy.copy(self)
        if self.owned != slice(None):
            other.owned = slice(times * self.owned.start, times * self.owned.stop)
        other.sent, other.ghosts = times * self.sent, times * self.ghosts
        return other

    def in_global_numbers(self, graph: Prepared) -> Prepared:
        """The local graph, as the user knows its nodes."""
        return graph

    def agreement(self) -> AbstractContextManager[None]:
        """Raise on every rank if the block raises on any."""
        return nullcontext()
