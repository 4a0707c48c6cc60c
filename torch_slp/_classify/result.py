"""The result of `classify`."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._api.graph import Graph
from .._runtime.stored import Record, public


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classification(Record):
    """The result of :func:`~torch_slp.classify`.

    Attributes:
        labels: The class of each node: the given one where there is one, and −1 where unreachable.
        scores: A column for each of :attr:`classes`. Rows sum to 1, but are no calibrated
            probabilities.
        classes: The distinct labels, sorted.
        reachable: For each node, whether it has a path to a labelled node.
        graph: The prepared graph, which later calls can reuse.
        description: What was chosen for this graph and these labels, in words. The wording may
            change.
        class_names: If ``y`` held text or categories, the name of each number in :attr:`labels`.
    """

    labels: Tensor
    scores: Tensor
    classes: Tensor
    reachable: Tensor
    graph: Graph
    description: str = ""
    class_names: np.ndarray | None = None
    _given: np.ndarray  # which nodes were labelled, for pictures

    def __repr__(self) -> str:
        return (
            f"Classification({self.labels.numel()} nodes, {len(self.classes)} classes, "
            f"{int(self._given.sum())} given, {int((~self.reachable).sum())} unreachable)"
        )
