"""`refine` and its result."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from torch import Tensor

from ..._frontend.collapse import find_collapse
from ..._frontend.graph import GraphLike
from ..._frontend.options import read_lam
from ..._frontend.reading import read_classes, read_scores
from ..._frontend.results import ProvenResult, proof_of, to_frame
from ..._graph.components import components
from ..._graph.edges import Edges
from ..._inputs.arguments import non_negative, one_of
from ..._inputs.types import Array, Auto, Keyed
from ..._runtime.messages import warn
from ..._runtime.serialization import public
from ..._solver.loop import Options, converge
from .kinds import KINDS, SAMPLE
from .path import potts_method
from .scores import as_costs, fix_given, has_evidence
from .tuning import choose_lam


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Refinement(ProvenResult):
    """The result of :func:`~torch_slp.refine`.

    Attributes:
        labels: The class of each node, in the shape of the scores without their axis of classes.
        objective: The energy of :attr:`labels`.
        lower_bound: No labelling has less energy than this.
        gap: Their difference, over the objective.
        converged: Whether the gap is at most ``tol``, or within 1e-12 of 0. If not, the bound had
            nearly stopped rising.
        dual: The dual point that proves the bound: values in [−1, 1], with a row for each column of
            ``graph.edge_index`` and a column for each of :attr:`classes`.
        classes: The columns of the scores, or the distinct classes that were passed as scores.
        num_iters: How many iterations it took.
        graph: The prepared graph, which later calls can reuse.
        lam: The regularisation strength that was used. It is NaN in a result of version 0.2.
    """

    labels: Tensor
    dual: Tensor
    classes: Tensor
    lam: float = math.nan

    def to_frame(self) -> Any:
        """Return a pandas table with each node's ``label``, and the index of the input."""
        return to_frame({"label": self.labels}, self.labels.shape, self._index)

    def __repr__(self) -> str:
        return (
            f"Refinement({self.labels.numel()} nodes, {len(self.classes)} classes, "
            f"lam={self.lam:.3g}, objective={self.objective:.7g}, gap={self.gap:.2g}"
            f"{'' if self.converged else ', which does not close: the bound has stalled'})"
        )


def refine(
    scores: Array,
    edge_index: GraphLike,
    edge_weight: Array | None = None,
    *,
    y: Keyed | None = None,
    mask: Keyed | None = None,
    lam: float | Auto = 1.0,
    kind: Literal["logits", "probabilities", "labels"] | None = None,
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
        mask: The nodes at which ``y`` counts, as booleans or indices. It is ignored elsewhere.
        lam: What an edge of weight 1 costs if the labels of its ends differ. ``"auto"`` chooses
            it by how well the nodes in ``y`` are predicted while they are left free, so the model
            must not have been trained on them. With few labels or none, it weighs how well the
            labels explain the edges against the margins that they overrule.
        kind: Whether the scores are ``"logits"``, ``"probabilities"`` or ``"labels"``. By default
            they are recognised, with a warning if that is in doubt.
        tol: The gap at which to stop. It also stops where the gap does not close.
        progress: Show a progress bar. By default, on a terminal once a second has passed.
    """
    given_lam = read_lam(lam)
    options = Options(tol=non_negative(tol, "tol"), progress=progress)
    kind = None if kind is None else one_of(kind, "kind", KINDS)
    nodes, rows = read_scores(scores, edge_index, edge_weight, may_be_first=True)
    prepared, labels = nodes.prepared, read_classes(nodes, y, mask)
    cost, classes, given, read_as = as_costs(rows, labels, kind, prepared.edges.count)
    weight = prepared.host_weight()
    weight = np.ones(prepared.edges.count) if weight is None else weight.astype(np.float64)
    lam = (
        choose_lam(prepared.edges, weight, cost, given, options) if given_lam is None else given_lam
    )
    edge_cost = lam * weight
    if not np.isfinite(edge_cost.sum()):
        raise ValueError(f"expected lam times the weights to have a finite sum, got lam={lam}")
    pairs, blocked = prepared.edges.pairs.numpy(), None
    if read_as == "probabilities" and lam and cost.max() == np.inf:
        blocked = np.isinf(cost) & (given < 0)[:, None]
    fix_given(cost, given)
    _warn_without_evidence(cost, prepared.edges)
    answer = converge(potts_method(prepared.edges, edge_cost, cost, options))
    if blocked is not None:
        _warn_about_zeros(blocked, answer.x[:, 0], pairs, weight)
    _warn_about_collapse(cost, answer.x[:, 0], lam, given_lam is None and given.max() >= 0)
    return Refinement(
        **nodes.fields(labels=classes[answer.x[:, 0]]),
        **proof_of(answer),
        dual=nodes.tensor(answer.dual),
        classes=nodes.tensor(classes),
        lam=lam,
    )


_MAX_SPECKS = 0.001  # This fraction of the nodes, and three more, may be specks without a warning.
_MAX_MOVED = 0.25  # Classes have collapsed if their shares have shifted by more than this.


def _warn_without_evidence(cost: np.ndarray, edges: Edges) -> None:
    informed = has_evidence(cost)
    if cost.shape[1] > 1 and not informed.all():
        component, _ = edges.derived(components)
        if count := np.count_nonzero(np.bincount(component, informed)[component] == 0):
            warn(f"{count:,} nodes have no path to any evidence, and get the first class")


def _warn_about_zeros(
    blocked: np.ndarray, labels: np.ndarray, pairs: np.ndarray, weight: np.ndarray
) -> None:
    """Warn about specks: nodes most of whose neighbours have a class that is `blocked` for them."""
    pull = np.zeros(len(labels))
    for node, neighbour in (pairs, pairs[::-1]):
        pull += np.bincount(node, weight * (blocked[node, labels[neighbour]] - 0.5), len(labels))
    count = np.count_nonzero(pull > 0)
    if count > 3 + _MAX_SPECKS * len(labels):
        warn(
            f"{count:,} nodes cannot follow their neighbours at any lam, because a probability of "
            "0 forbids a class. If it only means unlikely, as from a forest, pass "
            'scores.clip(0.01, 0.99) with kind="probabilities". To forbid, pass logits of -inf.'
        )


def _warn_about_collapse(cost: np.ndarray, labels: np.ndarray, lam: float, is_tuned: bool) -> None:
    """`is_tuned` says that labels have helped to choose `lam`."""
    sample = np.s_[:: len(cost) // SAMPLE | 1]
    informed = has_evidence(cost[sample])
    before, after = (
        np.bincount(classes[informed], minlength=cost.shape[1])
        for classes in (cost[sample].argmin(axis=1), labels[sample])
    )
    if before.sum() >= 100 and (collapse := find_collapse(before, after, max_moved=_MAX_MOVED)):
        remedy = (
            "Unless the model is weak enough to be that far off, use a smaller lam."
            if is_tuned
            else 'Use a smaller lam, or lam="auto" with some labels in y.'
        )
        warn(
            f"the classes have collapsed at lam={lam:.4g}: one has grown from "
            f"{collapse.expected:.0%} of the nodes to {collapse.found:.0%}. {remedy}"
        )
