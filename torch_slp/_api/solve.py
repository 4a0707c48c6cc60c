"""The standalone solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._inputs.arguments import Array, one_of
from .._inputs.labels import warn_counts
from .._problem.peers import Peers
from .._problem.problem import SQUARED_LOSS
from .._solver.minimise import minimise
from .._solver.tuning.choice import choose_lam
from .graph import as_prepared
from .matching import read_on_graph
from .posing import device_of, read_loss, read_options, read_terms
from .reports import warn_choice
from .request import Request
from .solution import Solution


def solve(
    y: Array,
    edge_index: Any,
    edge_weight: Array = None,
    mask: Array = None,
    *,
    lam: float | str = 0.0,
    node_weight: Array = None,
    penalty: str = "l1",
    loss: str = "squared",
    quantile: float = 0.5,
    method: str = "auto",
    tol: float = 1e-4,
    max_iter: int | None = None,
    init: Solution | Array = None,
    callback: Callable[[Solution], bool | None] | None = None,
    progress: bool | None = None,
    backend: str = "auto",
) -> Solution:
    r"""Find the signal of least total variation that agrees with the labels, and certify it.

    With ``lam=0`` it minimises :math:`R(x)` while observed nodes keep their targets. With
    ``lam > 0`` it minimises :math:`\sum_\text{observed} c_i \|x_i - t_i\|^2 + \lambda R(x)`. It
    records no gradients; :class:`SLPLayer` does. For accurate classes from few labels, use
    :func:`classify`.

    Args:
        y: Integer or boolean classes of shape ``[N]`` or ``[N, 1]``, with −1 for unlabelled; a
            floating-point signal of shape ``[N]`` or ``[N, C]``, with NaN for unlabelled; or
            several integer 0/1 targets of shape ``[N, C]``. Text and categories are classes,
            and missing or masked entries are unlabelled. On a grid, ``N`` may be the image's shape.
        edge_index: The graph, in any form that :class:`Graph` takes.
        edge_weight: Its weights. Classes are solved in float64 if these are, else in float32.
        mask: The observed nodes, as booleans or indices. ``y`` is ignored elsewhere.
        lam: The strength of the smoothing, or 0 for hard targets. ``"auto"`` chooses it from
            the data, and :attr:`Solution.lam` has the value.
        node_weight: :math:`c_i`: 1 by default, 0 for unobserved, infinite for a hard target.
        penalty: ``"l1"``, ``"l2"`` or ``"squared"``, as in :func:`total_variation`.
        loss: What stands for :math:`\|x_i - t_i\|^2`. ``"absolute"`` ignores outliers. Under
            ``"poisson"``, ``y`` holds counts or rates and ``node_weight`` the exposures, and under
            ``"binomial"`` shares and the numbers of trials. These three take integers as values.
        quantile: The one to fit under ``loss="absolute"``.
        method: ``"auto"`` picks the fastest method for the graph and the problem, and under
            ``"l1"`` gives sharp :attr:`~Solution.segments`. ``"restarted"`` is the general
            iteration alone, and ``"paper"`` is Algorithm 1 step for step.
        tol: The relative gap to reach, in each independent column of a signal. 0 runs exactly
            ``max_iter`` iterations of ``"restarted"`` or ``"paper"``.
        max_iter: The most iterations to run; 100,000 by default.
        init: An earlier solution, or a signal, to start from.
        callback: Called with the solution so far at each check. Returning ``True`` stops.
        progress: Show a progress bar. By default, on a terminal once a second has passed.
        backend: ``"fused"`` (CPU), ``"triton"`` (CUDA), ``"torch"`` (any device), or ``"auto"``.
            Only ``"fused"`` has more methods than the general iteration.

    Warns:
        UserWarning: If it did not converge, if nodes have no path to a label, if the optimum
            gives nearly all nodes one class, or if ``lam="auto"`` ends at an edge of its search or
            finds that another loss would suit the data.
    """
    chosen_loss = read_loss(loss, quantile)
    numbers = chosen_loss is not SQUARED_LOSS
    labels, graph = read_on_graph(y, edge_index, edge_weight, mask, node_weight, numbers)
    prepared = as_prepared(graph)
    device = device_of(labels, prepared.pairs.device)
    auto = isinstance(lam, str) and one_of(lam, "lam, if it is no number,", ["auto"])
    terms = read_terms(1.0 if auto else lam, penalty, chosen_loss)
    options = read_options(
        device,
        method=method,
        tol=tol,
        max_iter=max_iter,
        callback=callback,
        progress=progress,
        backend=backend,
    )
    if terms.lam:
        warn_counts(labels)
    request = Request(labels, prepared, device, Peers(), terms)
    start = request.start(init)
    if auto:
        choice = choose_lam(request.problem, options)
        request.problem = replace(request.problem, lam=choice.lam)
        start = (
            choice.start if start is None and options.method == "auto" and options.tol else start
        )
    answer = minimise(request.problem, request.watched(options, callback), start)
    if auto:
        warn_choice(choice, request.problem, answer.x)
    return request.finish(answer, options)
