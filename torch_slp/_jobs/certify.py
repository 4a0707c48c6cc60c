"""`certify`: labels with a proof of how far the edges can change before they do.

An edge of weight w pulls on each of its ends by at most lam·w/2. So changes of weight b at every
node move no smoothed score by more than lam·b/2, and a label holds while lam·b is below its margin.
docs/method.md has the proof.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._frontend.advice import warn_not_converged
from .._frontend.graph import GraphLike
from .._frontend.reading import read_scores
from .._frontend.results import GraphResult, by_column, names_of, to_frame
from .._graph.edges import degrees
from .._graph.preparing import PreparedGraph
from .._inputs.arguments import describe, first_true, positive
from .._inputs.types import Array
from .._problem.certificate import distances_to_optimum
from .._problem.problem import Problem
from .._runtime.messages import warn
from .._runtime.serialization import public
from .._solver.dispatch import minimise
from .._solver.loop import Options

_TOL = 1e-12  # The error of a score is the square root of the gap, so the gap must be tiny.
_WIDE = 1e3  # Scores that span this many times the greatest pull are first drawn together.


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certification(GraphResult):
    """The result of :func:`~torch_slp.certify`.

    Attributes:
        x: The smoothed scores, in the shape and dtype of the scores.
        labels: The column of each node's highest smoothed score. With one column it is 1 where the
            smoothed score is positive, and 0 elsewhere.
        radius: In float64. A node keeps its label on every graph in which the edges that were
            added or removed at each node, and not only at this one, weigh less than this.
        lam: The regularisation strength.
        graph: The prepared graph, which later calls can reuse.
    """

    x: Tensor
    labels: Tensor
    radius: Tensor
    lam: float
    _columns: list[Any] | None = None  # the names of the classes, if the scores were a table

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each node, and the index of the scores.

        Its columns are ``label``, ``radius``, and ``score_NAME`` for each class.
        """
        columns = {"label": self.labels, "radius": self.radius}
        columns |= by_column("score", self.x, self.labels.numel(), self._columns)
        return to_frame(columns, self.labels.shape, self._index)

    def __repr__(self) -> str:
        count = int((self.radius > 1).sum())
        return (
            f"Certification({self.labels.numel()} nodes, lam={self.lam:.3g}, "
            f"{count} with a radius above 1)"
        )


def certify(
    scores: Array, edge_index: GraphLike, edge_weight: Array | None = None, *, lam: float
) -> Certification:
    r"""Smooth a model's scores, and prove how many edges can change before each label does.

    The scores :math:`t` are smoothed to the exact minimiser of
    :math:`\sum_i \|x_i - t_i\|^2 + \lambda \sum_e w_e \|x_i - x_j\|_1`, which is what
    ``SLPLayer(None, lam)`` returns. Suppose that edges are then added, removed or reweighted, by a
    total weight of at most :math:`b` at every node. Each label whose ``radius`` is above :math:`b`
    stays. That covers edges to new nodes with any scores. The radius allows for the solver's
    error, and is 0 on a tie. It runs on the CPU, and has no gradients.

    The proof assumes that the scores do not depend on the edges, as those of an MLP do not.

    Args:
        scores: Finite scores of shape ``[N, K]``, usually logits. One score for each node is the
            logit of class 1. On a grid they can have its shape, with the classes last.
        edge_index: The graph, in any form that :class:`Graph` takes. That includes a ``Batch``.
        edge_weight: Its weights.
        lam: The regularisation strength, above 0. A larger one makes more use of the edges, and
            proves smaller radii. Choose it on validation nodes.
    """
    lam = positive(lam, "lam")
    nodes, rows = read_scores(scores, edge_index, edge_weight, may_be_first=False)
    _check_scores(rows)
    dtype = _dtype_of(scores, rows)
    exact, error = _smooth(rows.astype(np.float64, order="C"), nodes.prepared, lam)
    rounded = torch.from_numpy(exact).to(dtype).double().numpy()
    # The margin must also outlast the rounding of the scores, here and on the changed graph.
    labels, margin = _proven_margins(rounded, error + torch.finfo(dtype).eps * abs(rounded))
    with np.errstate(over="ignore"):
        radius = margin / lam
    x = rounded if np.ndim(scores) > len(nodes.shape) else rounded[:, 0]
    return Certification(
        **nodes.fields(labels=labels),
        x=nodes.signal(x, dtype),
        radius=nodes.by_node(radius, exact=True),
        lam=lam,
        _columns=names_of(scores),
    )


def _check_scores(rows: np.ndarray) -> None:
    if rows.shape[1] == 1 and rows.dtype.kind != "f":
        raise TypeError(
            f"expected scores with a column for each class, or logits as floats, got "
            f"{describe(rows[:, 0])}. Pass classes as one_hot(...)."
        )
    if (bad := ~np.isfinite(rows)).any():
        where = first_true(bad)
        raise ValueError(
            f"expected finite scores, got {rows[where]} at node {where[0]}. Give a node without "
            "evidence a row of zeros, and a forbidden class a large negative score."
        )
    if rows.shape[1] == 1 and rows.min() >= 0 and 0 < rows.max() <= 1:
        warn(
            "one score for each node is read as the logit of class 1, although all lie in [0, 1]. "
            "If they are probabilities, pass their logits, or subtract 0.5."
        )


def _dtype_of(scores: Array, rows: np.ndarray) -> torch.dtype:
    if rows.dtype.kind != "f":
        return torch.float64
    return scores.dtype if isinstance(scores, Tensor) else getattr(torch, rows.dtype.name)


def _smooth(scores: np.ndarray, graph: PreparedGraph, lam: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the smoothed scores, and for each column a proven bound on their errors."""
    degree = degrees(graph.edges.pairs.numpy(), graph.host_weight(), len(scores))
    reach = lam * float(degree.max())
    if not reach:
        return scores, np.zeros(scores.shape[1])
    targets = _drawn_together(scores, reach)
    problem = Problem(graph, targets, lam=lam)
    answer = minimise(problem, Options(tol=_TOL, progress=None))
    if not (answer.converged or answer.stalled):
        note = ["the radii hold all the same, but are smaller than they could be"]
        warn_not_converged("certify", answer, _TOL, "its last iteration", [note])
    error = distances_to_optimum(problem, answer.x, answer.dual)
    # Undoing the shift is exact for the scores that were not moved.
    return np.where(targets == scores, answer.x, scores + (answer.x - targets)), error


def _drawn_together(scores: np.ndarray, reach: float) -> np.ndarray:
    """Close the wide gaps among each column's values, which changes no node's displacement.

    Smoothing moves two scores towards each other by at most `reach`, so an edge across a wider gap
    pulls with its full weight however wide that is. Left open, such a gap would take up the
    solver's precision, as where a mask has set some logits to −1e38.
    """
    targets = scores.copy()
    with np.errstate(over="ignore"):
        for c in np.flatnonzero(np.ptp(scores, axis=0) > _WIDE * reach):
            values, position = np.unique(scores[:, c], return_inverse=True)
            steps = np.minimum(np.diff(values), 2 * reach)
            targets[:, c] = np.r_[0, np.cumsum(steps)][position]
    return targets


def _proven_margins(x: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's best column, and its least lead if each entry may be off by `error`."""
    if x.shape[1] == 1:  # Only one score moves, where otherwise two move towards each other.
        x, error = np.c_[-x, x], np.c_[error, error]
    labels, rows = x.argmax(axis=1), np.arange(len(x))
    with np.errstate(over="ignore"):
        rivals = x + error
        rivals[rows, labels] = -np.inf
        margin = x[rows, labels] - error[rows, labels] - rivals.max(axis=1)
    return labels, np.where(margin > 0, margin, 0.0)
