"""What a solve tells its user besides the result: progress and warnings."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from tqdm import tqdm

from .._arguments import warn
from .._backends.peers import Peers
from .solution import Solution
from .task import Task

# An optimum has collapsed if all classes but one hold less than the first part of the share of
# the nodes that their labels suggest, or less than the second and only a few nodes for each label.
_COLLAPSED, _SHRUNK, _FEW = 0.1, 0.35, 5


@contextmanager
def progress_bar(
    progress: bool | None, done: int = 0, total: int | None = None
) -> Iterator[Callable[[int, str], None]]:
    """Gives a function that adds steps and sets a note. By default only a terminal shows them."""
    if progress is False or (progress is None and not (sys.stderr and sys.stderr.isatty())):
        yield lambda count, note: None  # Even a disabled bar would start a thread.
        return
    with tqdm(total=total, initial=done, delay=0 if progress else 1, leave=False) as bar:

        def advance(count: int, note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(count)

        yield advance


def warn_unreachable(count: int) -> None:
    if count:
        nodes = "1 node has" if count == 1 else f"{count:,} nodes have"
        warn(f"{nodes} no path to a labelled node; `reachable` is false there")


def warn_unfinished(task: Task, solution: Solution, gaps: np.ndarray, stalled: bool) -> None:
    dtype = str(task.units.dtype).removeprefix("torch.")
    if not stalled:
        cause = "it reached max_iter"
        remedy = (
            'Use method="auto"' if task.options.method == "paper" else "Continue with init=solution"
        )
        remedy += ", or raise max_iter or tol."
    elif dtype == "float64":
        cause, remedy = "it reached the precision of float64", "Raise tol."
    else:
        cause = f"it reached the precision of {dtype}"
        remedy = f"Pass {'y' if task.labels.dtype else 'edge_weight'} as float64, or raise tol."
    where = f" in column {gaps.argmax()}" if len(gaps) > 1 else ""
    warn(
        f"solve did not converge: the gap{where} is {gaps.max():.3g} after {solution.num_iters:,} "
        f"iterations, above tol={task.options.tol:g}, and {cause}. {remedy}"
    )


def _count(classes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if len(classes) <= 16:
        return np.array([np.count_nonzero(labels == c) for c in classes])
    return np.bincount(np.searchsorted(classes, labels), minlength=len(classes))


def collapse(classes: np.ndarray, given: np.ndarray, found: np.ndarray, peers: Peers) -> str | None:
    """Words for it, if nearly all those `found` have one class, far beyond its `given` share."""
    labelled, predicted = peers.sum([_count(classes, given), _count(classes, found)])
    top = predicted.argmax()
    if predicted.sum() < 10:
        return None
    elsewhere = 1 - predicted[top] / predicted.sum()
    others = labelled.sum() - labelled[top]
    few = elsewhere * predicted.sum() <= _FEW * others
    if elsewhere >= (_SHRUNK if few else _COLLAPSED) * others / labelled.sum():
        return None
    return f"{1 - elsewhere:.0%} of the unlabelled nodes got class {classes[top]}"


def warn_collapse(task: Task, solution: Solution) -> None:
    if task.channels.classes is None or solution.labels is None:
        return
    given, found = task.labels.values[task.given, 0].astype(np.int64), solution.labels.cpu().numpy()
    found = found.reshape(-1)[task.reachable & ~task.given]
    if words := collapse(task.channels.classes, given, found, task.problem.peers):
        warn(
            f"the optimum has collapsed: {words}, because with few labels the cheapest cut runs "
            "right around them. For accurate classes, use torch_slp.classify."
        )
