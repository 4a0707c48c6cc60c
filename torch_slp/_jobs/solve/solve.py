"""`solve`, with its callback and its warm start."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._frontend.graph import GraphLike, as_prepared
from ..._frontend.nodes import Nodes
from ..._frontend.options import read_lam, read_loss, read_options, read_penalty
from ..._frontend.problems import build_problem
from ..._frontend.reading import Meaning, read_on_graph
from ..._inputs.arguments import as_numpy, describe
from ..._inputs.labels import Labels, warn_counts
from ..._inputs.types import Array, Auto, BackendName, Keyed, LossName, MethodName, PenaltyName
from ..._problem.communicator import Communicator
from ..._problem.problem import SQUARED_LOSS, Answer, Problem, WarmStart
from ..._solver.dispatch import minimise
from ..._solver.loop import Options
from ..._solver.tuning.choose_lam import choose_lam
from .diagnostics import warn_about_solution, warn_choice
from .solution import Solution, build_solution


def solve(
    y: Keyed,
    edge_index: GraphLike,
    edge_weight: Array | None = None,
    mask: Keyed | None = None,
    *,
    lam: float | Auto = 0.0,
    node_weight: Keyed | None = None,
    penalty: PenaltyName = "l1",
    loss: LossName = "squared",
    quantile: float = 0.5,
    method: MethodName = "auto",
    tol: float = 1e-4,
    max_iter: int | None = None,
    init: Solution | Array | None = None,
    callback: Callable[[Solution], bool | None] | None = None,
    progress: bool | None = None,
    backend: BackendName = "auto",
) -> Solution:
    r"""Fit a piecewise-constant signal to values on a graph, and certify its optimality.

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
        lam: The regularisation strength, or 0 for hard targets. ``"auto"`` chooses it from
            the data, and :attr:`Solution.lam` has the value.
        node_weight: :math:`c_i`: 1 by default, 0 for unobserved, infinite for a hard target.
        penalty: ``"l1"``, ``"l2"`` or ``"squared"``, as in :func:`total_variation`.
        loss: The data term, :math:`\|x_i - t_i\|^2` by default. ``"absolute"`` ignores outliers.
            Under ``"poisson"``, ``y`` holds counts or rates and ``node_weight`` the exposures, and
            under ``"binomial"`` proportions and the numbers of trials. These three losses read
            integers as values.
        quantile: The quantile to fit under ``loss="absolute"``.
        method: ``"auto"`` picks the fastest method for the graph and the problem, and under
            ``"l1"`` gives sharp :attr:`~Solution.segments`. ``"restarted"`` is the general
            iteration alone, and ``"paper"`` is Algorithm 1 step for step.
        tol: The relative gap to reach, in each independent column of a signal. 0 runs exactly
            ``max_iter`` iterations of ``"restarted"`` or ``"paper"``.
        max_iter: The maximum number of iterations; 100,000 by default.
        init: An earlier solution, or a signal, to start from.
        callback: Called with the solution so far at each check. Returning ``True`` stops.
        progress: Show a progress bar. By default, on a terminal once a second has passed.
        backend: ``"fused"`` (CPU), ``"triton"`` (CUDA), ``"torch"`` (any device), or ``"auto"``.
            Only ``"fused"`` has more methods than the general iteration. On a device, ``"auto"``
            takes those where they are faster, and the result comes back on the device.

    Warns:
        ConvergenceWarning: If the gap is above ``tol``.
        SLPWarning: If nodes have no path to a label, if the optimum gives nearly all nodes one
            class, or if ``lam="auto"`` ends at an edge of its search or finds that another loss
            would suit the data.
    """
    chosen_loss = read_loss(loss, quantile)
    meaning: Meaning = "either" if chosen_loss is SQUARED_LOSS else "values"
    nodes, labels = read_on_graph(y, edge_index, edge_weight, mask, node_weight, meaning)
    given_lam, chosen_penalty = read_lam(lam), read_penalty(penalty, chosen_loss)
    options = read_options(
        nodes.device, method=method, tol=tol, max_iter=max_iter, progress=progress, backend=backend
    )
    check_callback(callback)
    lam = 1.0 if given_lam is None else given_lam
    if lam:
        warn_counts(labels)
    problem = build_problem(
        labels, nodes.prepared, nodes.device, Communicator(), lam, chosen_penalty, chosen_loss
    )
    start = read_start(init, problem, nodes.shape)
    if given_lam is None:
        choice = choose_lam(problem, options)
        problem = replace(problem, lam=choice.lam)
        if start is None and options.method == "auto" and options.tol:
            start = choice.start
    answer = minimise(problem, with_callback(options, callback, problem, labels, nodes), start)
    if given_lam is None:
        warn_choice(choice, problem, answer.x)
    solution = build_solution(answer, problem, labels, nodes)
    warn_about_solution(solution, answer, problem, labels, options)
    return solution


def check_callback(callback: object) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"expected callback to be a function, got {describe(callback)}")


def with_callback(
    options: Options,
    callback: Callable[[Solution], object] | None,
    problem: Problem,
    labels: Labels,
    nodes: Nodes,
) -> Options:
    """Add the user's callback to `options`. It gets copies, which later iterations leave alone."""
    if callback is None:
        return options

    def call(answer: Answer) -> object:
        copied = replace(answer, x=answer.x.copy(), dual=answer.dual.copy())
        return callback(build_solution(copied, problem, labels, nodes))

    return replace(options, callback=call)


def read_start(
    init: Solution | Array | None, problem: Problem, image: tuple[int, ...]
) -> WarmStart | None:
    """Convert `init` to a warm start. `image` is the shape of the node axes of `y`."""
    if init is None:
        return None
    shape = problem.targets.shape
    x = as_numpy(init.x if isinstance(init, Solution) else init, "init")
    if len(image) > 1 and x.shape[: len(image)] == image:
        x = x.reshape(shape[0], *x.shape[len(image) :])
    if x.shape != shape and (shape[1] > 1 or x.shape != shape[:1]):
        expected = [*image, shape[1]] if shape[1] > 1 else list(image)
        raise ValueError(f"expected init of shape {expected}, got {describe(x)}")
    if np.count_nonzero(np.isfinite(x)) < x.size:
        raise ValueError("expected finite values in init, got NaN or infinity")
    if not isinstance(init, Solution):
        return WarmStart(x.reshape(shape))
    dual = None
    graph = problem.comm.in_global_numbers(problem.graph)
    # The dual of another graph cannot be reused.
    if graph.edges.same_as(as_prepared(init.graph).edges):
        dual = as_numpy(init.dual, "init").reshape(-1, shape[1])
    return WarmStart(x.reshape(shape), dual, init._omega)
