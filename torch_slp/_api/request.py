"""One call of `solve`, on one process or several: its problem, and how its answer is presented."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._graph.trusted import Prepared
from .._inputs.labels import Labels
from .._problem.answer import Answer, Start
from .._problem.peers import Peers
from .._problem.problem import SQUARED_LOSS
from .._runtime.devices import has_float64
from .._runtime.messages import Advice, Argument, Part, warn
from .._solver.options import Options
from .graph import as_public
from .posing import Terms, pose, read_start
from .reports import warn_collapse, warn_unfinished, warn_unreachable
from .solution import Solution

_HOST = torch.device("cpu")


class Request:
    def __init__(
        self, labels: Labels, graph: Prepared, device: torch.device, peers: Peers, terms: Terms
    ) -> None:
        self.labels, self.device = labels, device
        self.problem, self.classes = pose(labels, graph, device, peers, **terms._asdict())
        if terms.loss is not SQUARED_LOSS:
            with peers.agreement():
                hard = self.problem.weight_by_node[:, None] == np.inf
                terms.loss.check(self.problem.targets, hard)
        if not terms.lam and terms.loss is not SQUARED_LOSS:
            cause = (
                Argument("loss", terms.loss.name),
                " does not change the fit, since ",
                Argument("lam"),
            )
            remedy: list[Part] = ["use ", Argument("lam", "auto"), " or a positive number"]
            warn(Advice(*cause, " is 0 and so keeps every value", remedies=[remedy]))
        self.graph = peers.in_global_numbers(graph)
        observed = labels.observed
        self.given = np.asarray(observed[:, 0] if observed.shape[1] == 1 else observed.any(axis=1))

    def start(self, init: Any) -> Start | None:
        with self.problem.peers.agreement():
            return read_start(init, self.problem, self.labels.shape, self.graph)

    def watched(self, options: Options, callback: Callable[[Solution], object] | None) -> Options:
        """`options` with the user's callback, which gets a solution that is its own to keep."""
        if callback is None:
            return options

        def watch(answer: Answer) -> object:
            return callback(
                self._solution(replace(answer, x=answer.x.copy(), dual=answer.dual.copy()))
            )

        return replace(options, callback=watch)

    def finish(self, answer: Answer, options: Options) -> Solution:
        """The solution, after any warnings about it."""
        solution, peers = self._solution(answer), self.problem.peers
        reachable = answer.reachable
        warn_unreachable(int(peers.sum(len(reachable) - np.count_nonzero(reachable))))
        if not answer.converged and options.tol and not answer.stopped:
            source = "y" if self.labels.dtype else "edge_weight"
            warn_unfinished(answer, options, self.problem.dtype, source)
        elif answer.converged and self.classes is not None and solution.labels is not None:
            given = self.labels.values[self.given, 0].astype(np.int64)
            found = solution.labels.cpu().numpy().reshape(-1)[reachable & ~self.given]
            warn_collapse(self.classes, given, found, peers)
        return solution

    def _solution(self, answer: Answer) -> Solution:
        columns = 0 if self.labels.flat and self.classes is None else slice(None)
        labels, last = self._decide(answer), answer.history[-1]
        x, half = self._by_node(answer.x[:, columns]), self.problem.half
        return Solution(
            x=self._exactly(x.to(half) if half else x),
            labels=None if labels is None else self._by_node(labels).to(self.device),
            dual=self._exactly(torch.from_numpy(np.ascontiguousarray(answer.dual[:, columns]))),
            graph=as_public(self.graph),
            objective=last.objective,
            lower_bound=last.lower_bound,
            gap=answer.gap,
            num_iters=answer.num_iters,
            converged=answer.converged,
            reachable=self._exactly(self._by_node(answer.reachable)),
            lam=self.problem.lam,
            class_names=self.labels.names,
            _omega=answer.primal_weights,
            _given=self.given,
            _history=[(c.iteration, c.objective, c.lower_bound) for c in answer.history],
        )

    def _by_node(self, values: np.ndarray) -> Tensor:
        """Rows in the shape that the nodes have in `y`."""
        shape = (*self.labels.shape, *values.shape[1:])
        return torch.from_numpy(np.ascontiguousarray(values).reshape(shape))

    def _exactly(self, values: Tensor) -> Tensor:
        """The proof holds for these very numbers, which a device without float64 cannot take."""
        if self.device == _HOST or (values.dtype == torch.float64 and not has_float64(self.device)):
            return values
        return values.to(self.device)

    def _decide(self, answer: Answer) -> np.ndarray | None:
        """The labels for scores."""
        x = answer.x
        if self.classes is not None:
            best = x[:, 1] > x[:, 0] if len(self.classes) == 2 else x.argmax(axis=1)
            return np.where(answer.reachable, self.classes.take(best), -1)
        if self.labels.kind == "flags":
            return np.where(answer.stranded, -1, x > 0.5)
        return None
