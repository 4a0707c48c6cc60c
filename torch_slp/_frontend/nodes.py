"""The nodes of one call as its user knows them, which is the form in which results go back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._graph.preparing import PreparedGraph
from .._runtime.devices import has_float64, to_device
from .graph import Graph


@dataclass
class Nodes:
    graph: Graph
    shape: tuple[int, ...]  # (N,), or the shape of an image
    device: torch.device  # that of the first array if it is a tensor, and otherwise the graph's
    index: Any = None  # the index of a pandas input, or the nodes of a NetworkX graph
    keys: list[Any] | None = None  # the nodes of a NetworkX graph, by which inputs may be keyed

    @property
    def prepared(self) -> PreparedGraph:
        return self.graph._prepared

    def tensor(self, values: np.ndarray, exact: bool = False) -> Tensor:
        """Return `values` on the user's device.

        If that lacks float64 they are rounded, or stay on the host if they must be `exact`.
        """
        tensor = torch.from_numpy(np.ascontiguousarray(values))
        if self.device.type == "cpu":
            return tensor
        stays = exact and tensor.dtype == torch.float64 and not has_float64(self.device)
        return tensor if stays else to_device(tensor, self.device)

    def by_node(self, values: np.ndarray, exact: bool = False) -> Tensor:
        """Return `values`, which have a row for each node, in the user's shape as well."""
        return self.tensor(values.reshape(*self.shape, *values.shape[1:]), exact)

    def signal(self, values: np.ndarray, dtype: torch.dtype) -> Tensor:
        """Return float64 `values` like `by_node`, rounded to `dtype`. A device may lack float64."""
        values = values if dtype == torch.float64 else values.astype(np.float32)
        return self.by_node(values, exact=True).to(dtype)

    def fields(self, **arrays: np.ndarray) -> dict[str, Any]:
        """Return the fields of a `GraphResult`, with `arrays` that have a row for each node."""
        tensors = {name: self.by_node(values) for name, values in arrays.items()}
        return {**tensors, "graph": self.graph, "_index": self.index}
