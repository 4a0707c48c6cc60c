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
from .setting import Setting, normalised

THIN = 0.03  # the conductance below which a graph's classes may be cut out cleanly
_CLEARLY = 0.8  # Another cut must be cheaper by this factor.
_SHRUNK, _ENCLOSED = 0.1, 0.005
_VAST = 0.75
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


def least_cut(setting: Setting, scores: np.ndarray) -> tuple[np.ndarray, str]:
    """The scores of the exact optimum and the words for it. `scores` rank the other classes.

    Each class has its own least cut, which can leave nodes to none. Those go by `scores` or all to
    one class, whichever cuts the least.
    """
    exact = _scores(minimise(replace(setting.problem, node_weight=None), Options()))
    blend = normalised(2 * exact * setting.allowed + scores)
    left = ~exact.any(axis=1)
    if not left.any():
        return blend, "the exact TV optimum"
    columns = blend.argmax(axis=1)
    fillings = [np.where(left & allowed, k, columns) for k, allowed in enumerate(setting.allowed.T)]
    best = min([columns, *fillings], key=lambda filled: setting.cuts_and_volumes(filled)[0].sum())
    blend[left, best[left]] += 2
    words = f"the exact TV optimum, completed on the {left.sum():,} nodes that it gives no class"
    return normalised(blend), words


def _scores(answer: Answer) -> np.ndarray:
    return np.ascontiguousarray(answer.x, np.float32)


class Cut:
    """The borders between the classes that `scores` give."""

    def __init__(self, setting: Setting, scores: np.ndarray) -> None:
        cuts, self.volumes = setting.cuts_and_volumes(scores.argmax(axis=1))
        self.weight = float(cuts.sum())
        self.conductances = cuts / self.volumes
        self.conductance = float(self.conductances.mean())

    @property
    def drowned(self) -> bool:
        """Whether one class has nearly all behind a thin cut, as a background among clicks."""
        largest = self.volumes.argmax()
        vast = self.volumes[largest] > _VAST * self.volumes.sum()
        return bool(vast and self.conductances[largest] < THIN)

    def beats(self, best: "Cut", first: "Cut") -> bool:
        """Whether it is clearly cheaper than the `best` so far, and has not collapsed.

        A twig of a network is cheap to cut off, too. So a class may have shrunk far below its
        `first` size only if it is all but enclosed.
        """
        sound = (self.volumes >= _SHRUNK * first.volumes) | (self.conductances < _ENCLOSED)
        cheaper = self.conductance < _CLEARLY * best.conductance
        # Between cuts that both all but enclose every class, any saving counts.
        if max(self.conductances.max(), best.conductances.max()) < _ENCLOSED:
            cheaper |= self.conductance < best.conductance and self.weight < best.weight
        return bool(sound.all()) and cheaper
