"""PyG transforms."""

from typing import Any

from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform

from ._arguments import describe
from ._classify.classify import classify

__all__ = ["PropagateLabels"]


class PropagateLabels(BaseTransform):
    """Attach the result of :func:`~torch_slp.classify` to a ``Data``.

    It reads ``data.y`` only inside the mask, and uses ``data.edge_weight`` if there is one. On the
    masked nodes the result is their own label, so as an input feature it gives those labels away.

    Args:
        mask: The name of the attribute that marks the nodes whose labels may be used.
        labels: The name of the attribute for the classes, with −1 on unreachable nodes.
        scores: The name of the attribute for the scores, a column for each class in the mask.
        **options: Passed on to :func:`~torch_slp.classify`.
    """

    def __init__(
        self,
        mask: str = "train_mask",
        *,
        labels: str = "propagated_y",
        scores: str = "propagated_scores",
        **options: Any,
    ) -> None:
        if not isinstance(mask, str):
            raise TypeError(f"expected mask to be an attribute's name, got {describe(mask)}")
        self.mask, self.labels, self.scores, self.options = mask, labels, scores, options

    def forward(self, data: Data) -> Data:
        if not isinstance(data, Data):
            raise TypeError(f"expected a homogeneous Data, got {describe(data)}")
        structure = "adj_t" if "edge_index" not in data and "adj_t" in data else "edge_index"
        for name in ("y", structure, self.mask):
            if name not in data:
                raise ValueError(f"expected an attribute {name!r}, got only {sorted(data.keys())}")
        weight = data.edge_weight if structure == "edge_index" else None
        result = classify(data.y, data[structure], weight, data[self.mask], **self.options)
        data[self.labels], data[self.scores] = result.labels, result.scores
        return data

    def __repr__(self) -> str:
        # PyG compares this text to tell whether a processed data set is out of date.
        names = {"labels": self.labels, "scores": self.scores, **self.options}
        listed = ", ".join(f"{name}={value!r}" for name, value in names.items())
        return f"{type(self).__name__}({self.mask!r}, {listed})"
