"""What a solve tells its user besides the result."""

import numpy as np
import torch

from .._problem.answer import Answer
from .._problem.peers import Peers
from .._problem.problem import SQUARED_LOSS, Problem
from .._runtime.messages import Advice, Argument, Function, Part, warn
from .._solver.options import Options
from .._solver.tuning.choice import Choice

# An optimum has collapsed if all classes but one hold less than the first part of the share of
# the nodes that their labels suggest, or less than the second and only a few nodes for each label.
_COLLAPSED = 0.1
_SHRUNK = 0.35
_FEW = 5


_SAMPLE, _LEAST_TO_JUDGE = 20_000, 50  # residuals
_OVERDISPERSED = 4.0  # times the variance of counts
_HEAVY = 6.0  # a kurtosis; twice that of Gaussian noise


def warn_unreachable(count: int) -> None:
    if count:
        nodes = "1 node has" if count == 1 else f"{count:,} nodes have"
        warn(f"{nodes} no path to a labelled node; `reachable` is false there")


def warn_unfinished(answer: Answer, options: Options, dtype: torch.dtype, source: str) -> None:
    """`source` is the argument that has set `dtype`."""
    precision = str(dtype).removeprefix("torch.")
    cause: list[Part] = [f"the precision of {precision}"]
    remedies: list[list[Part]] = [["raise ", Argument("tol")]]
    if not answer.stalled:
        cause = [Argument("max_iter")]
        remedies = [["raise ", Argument("max_iter"), " or ", Argument("tol")]]
        if options.method == "paper":
            remedies.insert(0, ["use ", Argument("method", "auto")])
        else:
            remedies.insert(0, ["continue with ", Argument("init"), "=solution"])
    elif dtype != torch.float64:
        remedies.insert(0, [f"pass {source} as float64"])
    gaps = answer.gaps
    where = f" in column {gaps.argmax()}" if len(gaps) > 1 else ""
    state = f"the gap{where} is {gaps.max():.3g} after {answer.num_iters:,} iterations"
    limit: list[Part] = [Argument("tol"), f"={options.tol:g}"]
    warn(
        Advice(
            f"solve did not converge: {state}, above ",
            *limit,
            ", and it reached ",
            *cause,
            remedies=remedies,
        )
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


def warn_collapse(classes: np.ndarray, given: np.ndarray, found: np.ndarray, peers: Peers) -> None:
    if words := collapse(classes, given, found, peers):
        cause = (
            f"the optimum has collapsed: {words}, because with few labels the cheapest cut runs "
            "right around them"
        )
        warn(Advice(cause, remedies=[["for accurate classes, use ", Function("classify")]]))


def warn_choice(choice: Choice, problem: Problem, x: np.ndarray) -> None:
    """What the user of lam="auto" should know about the fit `x`."""
    auto = Argument("lam", "auto")
    if choice.edge < 0:
        warn(Advice(auto, " ended at the low edge of its search: it finds no noise to remove"))
    elif choice.edge > 0:
        warn(Advice(auto, " ended at the high edge of its search: it finds little but noise"))
    if not problem.of_classes and (better := _better_loss(problem, x)):
        looks, loss = better
        warn(Advice(f"the data {looks}", remedies=[["consider ", Argument("loss", loss)]]))


def _better_loss(problem: Problem, x: np.ndarray) -> tuple[str, str] | None:
    """Words for the residuals, and their loss, if they do not suit the chosen one."""
    rows = slice(len(x)) if len(x) < _SAMPLE else np.s_[:: len(x) // _SAMPLE | 1]
    c = np.broadcast_to(problem.weight_by_node, len(x))[rows, None]
    t, x = problem.targets[rows].astype(float), x[rows].astype(float)
    soft = ~np.isnan(t) & (c < np.inf)
    t, x, c = (np.broadcast_to(values, soft.shape)[soft] for values in (t, x, c))
    squares = c * np.square(t - x)
    if len(t) < _LEAST_TO_JUDGE or not squares.any():
        return None
    if problem.loss.dispersion is not None:
        ratio = float(np.mean(c * problem.loss.cost(t, x)))
        return (
            (f"vary {ratio:.0f} times as much as counts do", "squared")
            if ratio > _OVERDISPERSED
            else None
        )
    if problem.loss is not SQUARED_LOSS:
        return None
    if np.isin(t, (0, 1)).all():
        return "are all 0 or 1", "binomial"
    if t.min() >= 0 and np.allclose(c * t, np.round(c * t)) and 1 / 2 < squares.sum() / x.sum() < 2:
        return "look like counts, whose noise grows with their level", "poisson"
    noisy = squares[np.r_[True, np.diff(t) != 0]]  # Padding is no sign of heavy tails.
    if len(noisy) >= _LEAST_TO_JUDGE and np.square(noisy).mean() > _HEAVY * noisy.mean() ** 2:
        return "have outliers or heavy tails", "absolute"
    return None
