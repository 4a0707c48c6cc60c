"""`classify`: spread the labels, move the borders onto cheap cuts, and keep the best result.

Held-out labels say how far to spread (`diffusion`, `held_out`), the share of cut edges how
strongly to smooth (`rounds`), and the quality of the cut whether an exact solution of unlimited
range does better (`cuts`). docs/classify.md says how the constants were chosen.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._api.graph import as_prepared
from .._api.matching import read_on_graph
from .._api.posing import device_of, pose
from .._api.reports import collapse, warn_unreachable
from .._backends.choice import check_backend
from .._inputs.arguments import Array, as_numpy, non_negative, one_of
from .._inputs.labels import as_classes, present_classes
from .._inputs.missing import in_order_of
from .._problem.peers import Peers
from .._problem.penalties import PENALTIES
from .._runtime.memory import require_memory
from .._runtime.messages import Advice, Argument, Part, warn
from .._runtime.progress import progress_bar
from .cuts import THIN, Cut, harmonic, least_cut
from .diffusion import LEAST_HELD_OUT, RANGES, as_evidence, diffuse
from .held_out import TRUST, doubt, weigh_ranges
from .renumbering import renumbered
from .result import Classification
from .rounds import fits, move_borders
from .setting import Setting, normalised

_BYTES_PER_SCORE = 90
_UNLABELLED = r"0|unknown|unlabell?ed|unassigned|none|n/?a|\?"
_CROWDED = 3  # With no more nodes for each label, the labels cannot be drowned out.


class AllLabelled(UserWarning):
    """Which is in order for an estimator, as that goes on to predict new rows."""


def classify(
    y: Array,
    edge_index: Any,
    edge_weight: Array = None,
    mask: Array = None,
    *,
    proportions: Array = None,
    lam: float | None = None,
    node_weight: Array = None,
    penalty: str = "l1",
    progress: bool | None = None,
    backend: str = "auto",
) -> Classification:
    """Predict each node's class from a few labels. It needs no tuning and has no randomness.

    It adapts to the graph and the labels, and the result's ``description`` says how. It minimises
    no single objective, so unlike :func:`solve` it has no tolerance and no certificate.

    Args:
        y: Integer or boolean classes of shape ``[N]`` or ``[N, 1]``, with −1 for unlabelled.
            Text, categories, missing entries and the shape of an image work as in :func:`solve`.
        edge_index: The graph, in any form that :class:`Graph` takes.
        edge_weight: Its weights.
        mask: The labelled nodes, as booleans or indices. ``y`` is ignored elsewhere.
        proportions: The share of each class, among the reachable nodes: in sorted order, or as a
            dict or a pandas Series by class. Counts will do. By default they follow from the graph.
        lam: The strength of the TV step, relative to each node's degree. 0 leaves it out. By
            default it is chosen, and the exact TV optimum may take the step's place.
        node_weight: How strongly each label spreads, compared with the others of its class.
            0 makes a node unlabelled.
        penalty: The penalty of the smoothing rounds.
        progress: Show a progress bar. By default, on a terminal once a second has passed.
        backend: ``"fused"`` (CPU), ``"triton"`` (CUDA), ``"torch"`` (any device), or ``"auto"``.

    Returns:
        ``labels`` and ``scores``, with ``classes``, ``reachable``, ``graph`` and ``description``.

    Warns:
        UserWarning: If nodes have no path to a label, if nearly all get one class against the
            labels, or if the graph predicts held-out labels no better than the commonest class.
    """
    labels, graph = read_on_graph(y, edge_index, edge_weight, mask, node_weight)
    labels = as_classes(labels)
    prepared = as_prepared(graph)
    device = device_of(labels, prepared.pairs.device)
    check_backend(backend, device)
    lam = None if lam is None else non_negative(lam, "lam")
    penalty, classes = one_of(penalty, "penalty", PENALTIES), present_classes(labels)
    if not len(classes):
        raise ValueError("expected at least one labelled node, got none")
    shares = read_proportions(
        proportions, classes if labels.names is None else labels.names[classes]
    )
    require_memory(
        _BYTES_PER_SCORE * graph.num_nodes * len(classes) + 40 * prepared.edges.count,
        f"Scoring {len(classes):,} classes on {graph.num_nodes:,} nodes",
        "Each distinct integer in y is a class: if y is a signal, pass it to solve as floats.",
    )
    problem, place = renumbered(pose(labels, prepared, torch.device("cpu"), Peers())[0])
    setting = Setting(problem, backend, device)
    with progress_bar(progress, total=4) as show:
        scores, description, enclosed = _choose(setting, lam, penalty, shares, show)
    scores = scores[place]
    reachable = setting.reachable[place]
    given = setting.given[place]
    scores[~reachable] = 1 / len(classes)
    predicted = np.where(reachable, classes[scores.argmax(axis=1)], -1)

    if len(classes) > 1 and given.all() and prepared.edges.count:
        _warn_all_labelled(classes if labels.names is None else labels.names[classes])
    warn_unreachable(int(np.count_nonzero(~reachable)))
    words = collapse(classes, predicted[given], predicted[reachable & ~given], Peers())
    if words and shares is None and not enclosed:
        remedies: list[list[Part]] = [
            ["check that the edges join like nodes"],
            ["pass ", Argument("proportions", "...")],
        ]
        warn(Advice(f"{words}, far more than its share of the labels", remedies=remedies))
    arrays = {"labels": predicted, "scores": scores, "reachable": reachable}
    arrays = {name: a.reshape(*labels.shape, *a.shape[1:]) for name, a in arrays.items()}
    arrays["classes"] = classes
    tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
    return Classification(
        **tensors, graph=graph, description=description, class_names=labels.names, _given=given
    )


def _warn_all_labelled(classes: np.ndarray) -> None:
    names = classes.tolist()
    blanks = [n for n in names if re.fullmatch(_UNLABELLED, str(n), re.IGNORECASE)]
    advice = "Put -1 or None where a node has none"
    if blanks == [0] and classes.dtype.kind in "iu":
        advice = "If 0 means unpainted, pass y - 1 as signed integers, or mask=y > 0"
    elif blanks:
        advice = f"If {blanks[0]!r} means none, pass mask=y != {blanks[0]!r}"
    warn(AllLabelled(f"every node has a label, so nothing is unlabelled or changes. {advice}."))


def _choose(
    setting: Setting,
    lam: float | None,
    penalty: str,
    shares: np.ndarray | None,
    show: Callable[[int, str], None],
) -> tuple[np.ndarray, str, bool]:
    """The scores, the words for them, and whether thin cuts enclose their classes."""
    if setting.num_classes == 1 or (setting.given == setting.reachable).all():
        return normalised(setting.allowed.astype(np.float32)), "the only possible classes", True

    def refined(logits: np.ndarray, source: str) -> tuple[np.ndarray, str, Cut]:
        scores, used = move_borders(setting, logits, lam, penalty, shares)
        show(1, "smoothing")
        step = f"then {penalty} smoothing with lam={used:.2g}" if used else "with no smoothing"
        sizes = "" if shares is None else ", to the given proportions"
        return scores, f"{source}, {step}{sizes}", Cut(setting, scores)

    if len(setting.nodes) < LEAST_HELD_OUT and setting.reachable.sum() <= _CROWDED * len(
        setting.nodes
    ):
        lam = lam or 0.0
        return *refined(_logits(harmonic(setting)), "the harmonic function")[:2], False
    logits, source, cold, doubts = _spread(setting)
    show(1, "diffusion")
    smooth = harmonic(setting) if cold.any() else None
    if smooth is not None:
        logits[cold] = _logits(smooth)[cold]
        source += ", and the harmonic function beyond it"
    scores, words, cut = refined(logits, source)
    first = cut
    if cut.conductance and (cut.conductance < THIN or cut.drowned or cold.any()):
        smooth = harmonic(setting) if smooth is None else smooth
        other = refined(_logits(smooth), "the harmonic function")
        if other[2].beats(cut, first):
            scores, words, cut = other
        if lam is None and penalty == "l1" and not np.ptp(setting.strength):
            exact, name = least_cut(setting, scores)
            if (rival := Cut(setting, exact)).beats(cut, first) and fits(setting, exact, shares):
                scores = exact
                words = name
                cut = rival
            show(1, "exact cut")
    if cut is not first:
        words += f", as it cuts {cut.conductance:.2g} of a class's edges"
        words += f" and diffusion {first.conductance:.2g}"
    elif doubts and cut.conductance >= THIN:
        warn(
            f"the graph says little about the classes: {doubts}. Propagation needs edges that "
            "mostly join nodes of one class."
        )
    return scores, words, cut.conductance < THIN


def _spread(setting: Setting) -> tuple[np.ndarray, str, np.ndarray, str | None]:
    """The logits of diffusion, the words for it, the nodes beyond it, and any doubt."""
    diffusion, prior = diffuse(setting), np.log(setting.counts, dtype=np.float32)
    weights = weigh_ranges(diffusion, prior, setting.dense)
    logits = np.tile(prior, (setting.size, 1))
    for weight, evidence in zip(weights.tolist(), diffusion.evidence, strict=True):
        logits += max(weight, 1e-3) * evidence
    words = f"diffusion over a {'short' if setting.dense else 'long'} range"
    if len(diffusion.truth):
        mix = ", ".join(
            f"{name} {weight:.1f}" for name, weight in zip(RANGES, weights, strict=True)
        )
        words = (
            f"diffusion with its ranges weighed by {len(diffusion.truth):,} held-out labels ({mix})"
        )
    return logits, words, diffusion.cold, doubt(diffusion, weights, prior)


def _logits(scores: np.ndarray) -> np.ndarray:
    return TRUST * as_evidence(scores + 1e-30)[0]


def read_proportions(proportions: Array, classes: np.ndarray) -> np.ndarray | None:
    if proportions is None:
        return None
    count, by_key = len(classes), in_order_of(classes.tolist(), proportions, "proportions")
    if by_key is not None:
        if None in by_key:
            lacking = classes.tolist()[by_key.index(None)]
            raise ValueError(f"expected proportions of every class, got none for {lacking!r}")
        proportions = by_key
    shares = as_numpy(proportions, "proportions").astype(np.float64)
    if shares.shape != (count,) or not ((shares > 0) & (shares < np.inf)).all():
        raise ValueError(
            f"expected a positive proportion for each of the {count} classes, got {shares.tolist()}"
        )
    return shares / shares.sum()
