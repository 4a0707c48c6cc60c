"""`refine` and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._api.graph import Graph, as_prepared
from .._graph.components import components
from .._graph.edges import Edges
from .._inputs.arguments import Array, non_negative
from .._runtime.devices import to_device
from .._runtime.messages import warn
from .._runtime.serialization import StoredResult, public
from .._solver.loop import Options, converge
from .potts import Potts
from .scores import read_costs


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Refinement(StoredResult):
    """The result of :func:`~torch_slp.refine`.

    Attributes:
        labels: The class of each node, in the shape of the scores without their axis of classes.
        objective: The energy of :attr:`labels`.
        lower_bound: No labelling has less energy than this.
        gap: Their difference, over the objective.
        converged: Whether the gap is at most ``tol``. If not, the bound had nearly stopped rising.
        dual: The dual point that proves the bound: values in [−1, 1], with a row for each column of
            ``graph.edge_index`` and a column for each of :attr:`classes`.
        classes: The columns of the scores, or the distinct classes that were passed as scores.
        num_iters: How many iterations it took.
        graph: The prepared graph, which later calls can reuse.
    """

    labels: Tensor
    objective: float
    lower_bound: float
    gap: float
    converged: bool
    dual: Tensor
    classes: Tensor
    num_iters: int
    graph: Graph

    def __repr__(self) -> str:
        return (
            f"Refinement({self.labels.numel()} nodes, {len(self.classes)} classes, objective="
            f"{self.objective:.7g}, gap={self.gap:.2g}"
            f"{'' if self.converged else ', which does not close: the bound has stalled'})"
        )


def refine(
    scores: Array,
    edge_index: Any,
    edge_weight: Array = None,
    *,
    y: Array = None,
    lam: float = 1.0,
    tol: float = 1e-3,
    progress: bool | None = None,
) -> Refinement:
    r"""Turn a model's scores into clean labels, and prove how close to the best they are.

    It minimises :math:`\sum_i \text{cost}_{i, l_i} + \lambda \sum_e w_e [l_i \ne l_j]`,
    where the cost of a class is its row's maximum logit minus its own logit. This is the Potts
    energy. Two classes are solved exactly by a minimum cut, and more by TRW-S and α-expansion.
    It runs on the CPU, and has no gradients.

    Args:
        scores: Logits, or probabilities that add up to 1, of shape ``[N, K]``. On a grid they can
            have its shape, with the classes last or first. A probability of 0 or a logit of −inf
            forbids a class, and a row of NaN has no evidence. One float for each node is the
            probability or the logit of class 1. One integer is a class that costs 1 to change, or
            −1 for none.
        edge_index: The graph, in any form that :class:`Graph` takes.
        edge_weight: Its weights.
        y: Labels that must stay, with −1 elsewhere.
        lam: What an edge of weight 1 costs if the labels of its ends differ.
        tol: The gap at which to stop. It also stops where the gap does not close.
        progress: Show a progress bar. By default, on a terminal once a second has passed.
    """
    lam, tol = non_negative(lam, "lam"), non_negative(tol, "tol")
    cost, classes, shape, graph = read_costs(scores, edge_index, edge_weight, y)
    prepared = as_prepared(graph)
    weight = prepared.host_weight()
    edge_cost = lam * (
        np.ones(prepared.edges.count) if weight is None else weight.astype(np.float64)
    )
    if not np.isfinite(edge_cost.sum()):
        raise ValueError(f"expected lam times the weights to have a finite sum, got lam={lam}")
    _warn_without_evidence(cost, prepared.edges)
    answer = converge(Potts(prepared.edges, edge_cost, cost, Options(tol=tol, progress=progress)))
    device = scores.device if isinstance(scores, Tensor) else prepared.pairs.device
    arrays = {"labels": classes[answer.x].reshape(shape), "dual": answer.dual, "classes": classes}
    return Refinement(
        **{name: to_device(torch.from_numpy(array), device) for name, array in arrays.items()},
        objective=answer.history[-1].objective,
        lower_bound=answer.history[-1].lower_bound,
        gap=answer.gap,
        converged=answer.converged,
        num_iters=answer.num_iters,
        graph=graph,
    )


def _warn_without_evidence(cost: np.ndarray, edges: Edges) -> None:
    informed = np.einsum("ik->i", cost) > 0
    if cost.shape[1] > 1 and not informed.all():
        component, _ = edges.derived(components)
        if count := np.count_nonzero(np.bincount(component, informed)[component] == 0):
            warn(f"{count:,} nodes have no path to any evidence, and get the first class")
