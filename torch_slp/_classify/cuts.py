"""Classes that a thin cut separates, as in images, chains and clouds of points.

There diffusion is too short, and two solutions of `solve` reach any distance: the harmonic
function, and the exact TV optimum. Elsewhere both collapse onto the labels. The quality of their
cut tells which is the case.
"""

from dataclasses import replace

import numpy as np

from .._problem.answer import Answer
from .._problem.penalties import PENALTIES
from .._solver.minimise import minimise
from .._solver.options import Options
from .setting import Setting

THIN = 0.03  # the conductance below which a graph's classes may be cut out cleanly
_CLEARLY = 0.8  # Another cut must be cheaper by this factor.
_SHRUNK, _ENCLOSED = 0.1, 0.005
_HOLD = 100.0  # how much more than its neighbours the strongest label counts


def harmonic(setting: Setting) -> np.ndarray:
    """Each node is the mean of its neighbours."""
    problem = replace(setting.problem, penalty=PENALTIES["squared"], node_weight=None)
    if np.ptp(setting.strength):
        node_weight, weight = np.zeros(setting.size), problem.graph.host_weight()
        node_weight[setting.nodes] = _HOLD * setting.strength / setting.strength.max()
        lam = 1.0 if weight is None else 1 / float(weight.max())
        problem = replace(problem, lam=lam, node_weight=node_weight * setting.degree)
    return _scores(minimise(problem, Options(tol=1e-2, max_iter=300)))


def least_cut(setting: Setting) -> np.ndarray:
    return _scores(minimise(replace(setting.problem, node_weight=None), Options()))


def _scores(answer: Answer) -> np.ndarray:
    return np.ascontiguousarray(answer.x, np.float32)


class Cut:
    """The borders between the classes that `scores` give."""

    def __init__(self, setting: Setting, scores: np.ndarray) -> None:
        cuts, self.volumes = setting.cuts_and_volumes(scores.argmax(axis=1))
        self.conductances = cuts / self.volumes
        self.conductance = float(self.conductances.mean())

    def beats(self, best: "Cut", first: "Cut") -> bool:
        """Whether it is clearly cheaper than the `best` so far, and has not collapsed.

        A twig of a network is cheap to cut off, too. So a class may have shrunk far below its
        `first` size only if it is all but enclosed.
        """
        sound = (self.volumes >= _SHRUNK * first.volumes) | (self.conductances < _ENCLOSED)
        return bool(sound.all()) and self.conductance < _CLEARLY * best.conductance
