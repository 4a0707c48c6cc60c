"""Classes that a thin cut separates, as in images, chains and clouds of points.

There diffusion is too short, and two solutions of `solve` reach any distance: the harmonic
function, and the exact TV optimum. Elsewhere both collapse onto the labels. The quality of their
cut tells which is the case.
"""

import numpy as np
import torch

from .._solver.labels import Labels
from .._solver.options import Options
from .._solver.solve import solve_quietly
from .setting import Setting

THIN = 0.03  # the conductance below which a graph's classes may be cut out cleanly
_CLEARLY = 0.8  # Another cut must be cheaper by this factor.
_SHRUNK, _ENCLOSED = 0.1, 0.005
_HOLD = 100.0  # how much more than its neighbours the strongest label counts


def harmonic(setting: Setting) -> np.ndarray:
    """Each node is the mean of its neighbours."""
    labels, lam = setting.labels._replace(node_weight=None), 0.0
    if np.ptp(setting.strength):
        node_weight, weight = np.zeros(setting.size), setting.graph.host_weight()
        node_weight[setting.nodes] = _HOLD * setting.strength / setting.strength.max()
        labels = labels._replace(node_weight=node_weight * setting.degree)
        lam = 1.0 if weight is None else 1 / float(weight.max())
    return _solve(setting, labels, Options(lam, "squared", tol=1e-2, max_iter=300))


def least_cut(setting: Setting) -> np.ndarray:
    return _solve(setting, setting.labels._replace(node_weight=None), Options())


def _solve(setting: Setting, labels: Labels, options: Options) -> np.ndarray:
    graph = setting.graph.to(torch.device("cpu"))
    return solve_quietly(labels, graph, options).x.numpy().astype(np.float32, copy=False)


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
