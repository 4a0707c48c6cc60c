"""Choosing `lam` for `refine`, along a path of labellings that have no proof.

The first candidate is the input itself. Each is tested on the labelled nodes, which are left free.
Its `evidence` from the scores counts as a few labels more. The whole path is followed, since
accuracy may dip before it rises.
"""

from dataclasses import replace

import numpy as np

from ..._graph.edges import Edges
from ..._runtime.messages import Argument, Part, SLPWarning, progress_bar, warn
from ..._solver.loop import Options
from ..._solver.tuning.held_out import HeldOut
from .evidence import CONFIDENT, Evidence
from .path import labellings
from .scores import has_evidence

# The path starts at this multiple of the mean margin over the mean degree, where little changes.
_FIRST = 0.125
_MAX_STEPS = 18  # Each step doubles `lam`.
_HOPELESS = 0.3  # The path ends once so many more of the labels are wrong than at its best.
_STAKE = 2  # To spoil the user's own labels is this many times worse than to miss a gain.
_Z_SCORE = 3  # Labels whose margins rank so far above the others' were seen in training.
_MASKED = 1e150  # Such a cost comes from a mask at the least float, and its sums would overflow.


def choose_lam(
    edges: Edges, weight: np.ndarray, cost: np.ndarray, given: np.ndarray, options: Options
) -> float:
    """`given` holds the column of each node's label, or −1."""
    if cost.shape[1] < 2 or not weight.any():
        return 0.0
    if cost.max() > _MASKED:
        cost = np.where(cost > _MASKED, np.inf, cost)
    informed, degree = has_evidence(cost), 2 * weight.sum() / len(cost)
    margin = np.partition(cost, 1, axis=1)[:, 1]
    margin = np.minimum(margin, margin.max(where=margin < np.inf, initial=0))
    if not margin.any():  # Then every positive `lam` gives the same labels.
        return float(1 / degree)
    pairs, predicted = edges.pairs.numpy(), cost.argmin(axis=1)
    nodes = np.flatnonzero((given >= 0) & informed)
    if _were_trained_on(margin[informed], margin[nodes], predicted[nodes] == given[nodes]):
        nodes = nodes[:0]
    evidence_for = Evidence(pairs, weight * informed[pairs].all(axis=0), cost, margin)

    wrong: dict[float, np.ndarray] = {}
    evidence: dict[float, float] = {}
    changed: dict[float, float] = {}
    boldness: dict[float, float] = {}
    held_out = HeldOut(wrong.__getitem__, evidence)

    def judge(lam: float, labels: np.ndarray) -> None:
        evidence[lam] = evidence_for(labels)
        wrong[lam] = labels[nodes] != given[nodes]
        changed[lam] = (labels != predicted)[informed].mean()
        _, boldness[lam] = evidence_for.overruled(labels)

    judge(0.0, predicted)
    lams = _FIRST * margin[informed].mean() / degree * 2.0 ** np.arange(_MAX_STEPS)
    path = labellings(edges, weight * lams[0], cost, replace(options, tol=1e-3))
    with progress_bar(options.progress, total=_MAX_STEPS) as show:
        for lam, labels in zip(lams.tolist(), path, strict=False):
            judge(lam, labels)
            show(1, f"trying lam={lam:.3g}")
            best = held_out.best(wrong)
            behind = held_out.error(lam) - held_out.error(best)
            if behind > _HOPELESS * len(nodes) + 1 or not np.not_equal(*labels[pairs]).any():
                break
    if held_out.is_undecided(best, 0.0, _STAKE * changed[best] * boldness[best]):
        _warn_undecided(best, changed[best])
    # Only a positive `lam` fills in the nodes that have no evidence.
    return best if best or informed.all() else float(lams[0])


def _were_trained_on(margin: np.ndarray, labelled_margin: np.ndarray, right: np.ndarray) -> bool:
    """A model gets nearly all its training labels right, and is surer of them than of others."""
    if not len(right) or right.mean() < CONFIDENT:
        return False
    ordered = np.sort(margin)
    ranks = sum(np.searchsorted(ordered, labelled_margin, side) for side in ("left", "right"))
    if (np.mean(ranks) / (2 * len(margin)) - 0.5) * np.sqrt(12 * len(right)) < _Z_SCORE:
        return False
    warn(
        f"the model seems to have been trained on the labels in y: it gets {right.mean():.0%} "
        'of them right, with unusual confidence. lam="auto" relies on the scores instead. '
        "Pass labels that the model has not seen."
    )
    return True


def _warn_undecided(lam: float, changed: float) -> None:
    cause = (
        f"the chosen lam={lam:.3g} changes {changed:.0%} of the labels, and the data cannot tell "
        "whether that is better than changing none"
    )
    remedy: list[Part] = ["pass 30 or more labels that the model has not seen, as ", Argument("y")]
    warn(SLPWarning(cause, remedies=[remedy]))
