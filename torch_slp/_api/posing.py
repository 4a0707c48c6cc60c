"""From checked labels and keywords to the `Problem`, `Options` and `Start` of the solver."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import torch

from .._backends.choice import check_backend
from .._graph.trusted import Prepared
from .._inputs.arguments import as_numpy, describe, non_negative, one_of, whole_number
from .._inputs.labels import Labels, one_hot, present_classes
from .._problem.answer import Start
from .._problem.losses.absolute import Absolute
from .._problem.losses.binomial import Binomial
from .._problem.losses.poisson import Poisson
from .._problem.peers import Peers
from .._problem.penalties import PENALTIES, Penalty
from .._problem.problem import SQUARED_LOSS, Loss, Problem
from .._runtime.compile import writable
from .._runtime.devices import has_float64
from .._runtime.messages import Argument, BadArgument
from .._solver.footprint import require_room
from .._solver.methods.choice import METHODS
from .._solver.options import DEFAULT_MAX_ITER, Options
from .graph import as_prepared
from .solution import Solution

_LEAST_COPIES = 6  # of the targets. No method needs less memory, and each then asks for its own.


def device_of(labels: Labels, graph_device: torch.device) -> torch.device:
    """Where the result goes: with `y` if it is a tensor, else with the graph."""
    return graph_device if labels.device is None else labels.device


def read_options(
    device: torch.device,
    *,
    method: Any,
    tol: Any,
    max_iter: Any,
    callback: Any,
    progress: Any,
    backend: Any,
) -> Options:
    """The callback is only checked, since it takes a `Solution`."""
    tol = non_negative(tol, "tol")
    if tol == 0 and max_iter is None:
        raise BadArgument(
            "expected ",
            Argument("max_iter"),
            " beside ",
            Argument("tol"),
            "=0, which runs exactly that many iterations",
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"expected callback to be a function, got {describe(callback)}")
    check_backend(backend, device)
    return Options(
        method=one_of(method, "method", METHODS),
        tol=tol,
        max_iter=DEFAULT_MAX_ITER if max_iter is None else whole_number(max_iter, "max_iter", 1),
        backend=backend,
        # The certificate needs float64, so a device without it only gets the result.
        device=device if has_float64(device) else torch.device("cpu"),
        progress=None if progress is None else bool(progress),
    )


class Terms(NamedTuple):
    """What the keywords say of the problem."""

    lam: float
    penalty: Penalty
    loss: Loss


_LOSSES = {"squared": SQUARED_LOSS, "poisson": Poisson(), "binomial": Binomial()}


def read_loss(loss: Any, quantile: Any) -> Loss:
    name = one_of(loss, "loss", ("squared", "absolute", "poisson", "binomial"))
    if (
        isinstance(quantile, bool)
        or not isinstance(quantile, numbers.Real)
        or not 0 < float(quantile) < 1
    ):
        raise BadArgument(
            "expected ", Argument("quantile"), f" above 0 and below 1, got {quantile!r}"
        )
    if name == "absolute":
        return Absolute(float(quantile))
    if quantile != 0.5:
        raise BadArgument(
            "expected ",
            Argument("loss", "absolute"),
            " beside ",
            Argument("quantile"),
            f", got {name!r}",
        )
    return _LOSSES[name]


def read_terms(lam: Any, penalty: Any, loss: Loss) -> Terms:
    if one_of(penalty, "penalty", PENALTIES) not in loss.penalties:
        allowed = Argument("penalty", next(iter(loss.penalties)))
        raise BadArgument(
            "expected ", allowed, " under ", Argument("loss", loss.name), f", got {penalty!r}"
        )
    return Terms(non_negative(lam, "lam"), PENALTIES[penalty], loss)


def pose(
    labels: Labels, graph: Prepared, device: torch.device, peers: Peers, **terms: Any
) -> tuple[Problem, np.ndarray | None]:
    """The problem, and the class of each column if there are classes. `terms` are its own."""
    rows, columns = labels.observed.shape
    complete = np.count_nonzero(labels.observed) == rows * columns
    observed = peers.sum(
        [rows] * columns if complete else list(map(np.count_nonzero, labels.observed.T))
    )
    if np.count_nonzero(observed) < columns:
        column = f" in column {observed.argmin()} of y" if observed.any() else ""
        raise ValueError(f"expected at least one labelled node{column}, got none")
    classes = None
    if labels.kind == "classes":
        classes = np.unique(np.concatenate(peers.gather(present_classes(labels))))
        columns = len(classes)

    double_weights = graph.weight is not None and graph.weight.dtype == torch.float64
    in_double = peers.max(double_weights and has_float64(device))
    output = labels.dtype or (torch.float64 if in_double else torch.float32)
    dtype = np.dtype(np.float64 if output == torch.float64 else np.float32)
    with peers.agreement():
        needed = float(_LEAST_COPIES * graph.num_nodes * columns * dtype.itemsize)
        require_room(needed, graph, columns, classes is not None)
    if classes is not None:
        targets = one_hot(labels, classes, dtype)
    else:
        targets = writable(labels.values.astype(dtype, order="C", copy=not complete))
        if not complete:
            np.putmask(targets, ~labels.observed, np.nan)
    problem = Problem(
        graph,
        targets,
        node_weight=labels.node_weight,
        of_classes=classes is not None,
        half=output if output.itemsize < 4 else None,
        peers=peers,
        **terms,
    )
    return problem, classes


def read_start(
    init: Any, problem: Problem, image: tuple[int, ...], graph: Prepared
) -> Start | None:
    """`image` is the shape of the nodes in `y`, and `graph` the one that the user knows."""
    if init is None:
        return None
    shape = problem.targets.shape
    x = as_numpy(init.x if isinstance(init, Solution) else init, "init")
    if x.shape[: len(image)] == image:
        x = x.reshape(shape[0], *x.shape[len(image) :])
    if x.shape != shape and (shape[1] > 1 or x.shape != shape[:1]):
        raise ValueError(f"expected init of shape {list(shape)}, got {describe(x)}")
    if not np.isfinite(x).all():
        raise ValueError("expected finite values in init, got NaN or infinity")
    if not isinstance(init, Solution):
        return Start(x.reshape(shape))
    dual = None
    if graph.edges.same_as(as_prepared(init.graph).edges):  # Another graph's mean nothing here.
        dual = as_numpy(init.dual, "init").reshape(-1, shape[1])
    return Start(x.reshape(shape), dual, init._omega)
