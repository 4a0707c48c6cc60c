"""The result of `classify`."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._graph.graph import Graph


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classification:
    """The result of :func:`~torch_slp.classify`."""

    labels: Tensor
    """The class of each node: the given one where there is one, and −1 where unreachable."""
    scores: Tensor
    """A column for each of :attr:`classes`. Rows sum to 1, but are no calibrated probabilities."""
    classes: Tensor
    """The distinct labels, sorted."""
    reachable: Tensor
    """For each node, whether it has a path to a labelled node."""
    graph: Graph
    """The prepared graph, which later calls can reuse."""
    description: str = ""
    """What was chosen for this graph and these labels, in words. The wording may change."""
    class_names: np.ndarray | None = None
    """If ``y`` held text or categories, the name of each number in :attr:`labels`."""
    _given: np.ndarray  # which nodes were labelled, for pictures

    def __repr__(self) -> str:
        return (
            f"Classification({self.labels.numel()} nodes, {len(self.classes)} classes, "
            f"{int(self._given.sum())} given, {int((~self.reachable).sum())} unreachable)"
        )
