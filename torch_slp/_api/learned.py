"""Noticing that a `Graph` has fallen behind the trained weights that it was built from."""

import torch
from torch import Tensor

from .._runtime.messages import warn


class LearnedWeights:
    def __init__(self, source: Tensor, kept: Tensor | None) -> None:
        self.trained = False
        # A parameter can be compared later. Of a result, only a backward pass tells that it is old.
        self.parameter = (source, source.detach().clone()) if source.is_leaf else None
        if kept is not None and kept.requires_grad:
            kept.register_hook(self._note)

    def _note(self, gradient: Tensor) -> None:
        self.trained = True

    def warn_if_stale(self) -> None:
        if self.trained and not (self.parameter and torch.equal(*self.parameter)):
            warn(
                "this Graph keeps the weights that it was built with, and training has moved on "
                "since. Pass them beside it in each call, as in layer(x, graph, weight), in the "
                "order of graph.edge_index."
            )
