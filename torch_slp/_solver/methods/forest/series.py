"""The plainest job, a whole series under "l1", in one step.

Units, the choice of a method and the loop would cost several times its arithmetic. Whatever does
not come out certified here goes through them all the same.
"""

import numpy as np

from ...._graph.rooted import is_series
from ...._problem.answer import Answer, Check
from ...._problem.problem import SQUARED_LOSS, Problem
from ...._runtime.compile import writable
from ...options import Options
from .chain import MAX_SPREAD
from .pieces import Chains, solve_chains

_ORDINARY = 1e15  # Numbers within this factor of 1 need no change of unit.


def solve_series(problem: Problem, options: Options) -> Answer | None:
    """None for any other problem, and where rounding has kept this one from `tol`."""
    if not _is_plain(problem, options):
        return None
    lam = problem.lam
    size, channels = problem.targets.shape
    weight = problem.graph.host_weight()
    c, dtype = problem.weight_by_node, problem.targets.dtype
    if len(c) > 1 and not 1 / _ORDINARY < c.max() < min(MAX_SPREAD * c.min(), _ORDINARY):
        return None
    targets = writable(problem.targets.T.astype(float, order="C", copy=False)).reshape(-1)
    weight = np.ones(1) if weight is None else weight.astype(float)
    chains = Chains(targets, c * (2 / lam), weight, size, single=dtype.itemsize == 4)
    x, dual, certificate = solve_chains(np.array([0, size]), chains)
    objective = slack = 0.0
    gaps = []
    for value, distance in certificate.tolist():
        if not (_ORDINARY**-2 < lam * value < _ORDINARY**2 and distance <= options.tol * value):
            return None
        objective, slack = objective + value, slack + distance
        gaps.append(distance / value)
    return Answer(
        x=x.T.astype(dtype, copy=False),
        dual=dual[:, :-1].T.astype(dtype, copy=False),
        stranded=np.zeros((1, channels), bool),
        history=[Check(1, lam * objective, lam * (objective - slack))],
        gap=slack / objective,
        gaps=np.array(gaps),
        converged=True,
        stalled=True,
    )


def _is_plain(problem: Problem, options: Options) -> bool:
    name, targets = problem.penalty.name, problem.targets
    return (
        problem.loss is SQUARED_LOSS
        and (name == "l1" or (name == "l2" and targets.shape[1] == 1))
        and 1 / _ORDINARY < problem.lam < _ORDINARY
        and not (problem.of_classes or problem.half or problem.peers.size > 1)
        and options.method == "auto"
        and options.tol > 0
        and not (options.callback or options.progress)
        and options.fused
        and problem.graph.edges.derived(is_series)
        and not np.count_nonzero(np.isnan(targets))
    )
