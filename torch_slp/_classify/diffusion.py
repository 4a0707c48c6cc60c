"""Spreading each class from its labels, over three ranges.

The labels are sources and not boundary values, as in Poisson learning, which keeps a few of them
from being drowned out. Every class has the same mass in a component, so that what has spread
evenly, as everything soon does among hubs or in a dense kernel, favours none.

Spreading is linear. So each third of the labels spreads by itself, the three add up to the whole,
and any two of them predict the third one's labels.
"""

from typing import NamedTuple

import numpy as np

from .._backends.iteration import Iteration
from .setting import Setting, normalised

# `lam` and the iterations. A random walk of about `lam` steps spreads as far.
RANGES = {"short": (2, 6), "medium": (12, 25), "long": (100, 100)}
_FOLDS = 3
LEAST_HELD_OUT = 6


class Diffusion(NamedTuple):
    evidence: list[np.ndarray]  # for each range, [N, K]
    held_out: np.ndarray  # [M, K, ranges]: the same at M labelled nodes, from the other folds
    truth: np.ndarray  # [M]
    cold: np.ndarray  # [N]: the reachable nodes that lie beyond the longest range


def diffuse(setting: Setting) -> Diffusion:
    nodes = setting.nodes
    columns = setting.columns
    degree = setting.degree[setting.nodes]
    # A group is the labels of one class in one component.
    component = np.unique(setting.component[nodes], return_inverse=True)[1]
    group = component * setting.num_classes + columns
    testable = np.bincount(group)[group] > 1
    folds = _FOLDS if testable.sum() >= LEAST_HELD_OUT else 1
    fold = np.argsort(np.argsort(group, kind="stable")) % folds
    mass = setting.strength * np.sqrt(degree)
    mass /= np.bincount(group, mass)[group]
    sources = np.zeros((setting.size, folds, setting.num_classes), setting.dtype)
    sources[nodes, fold, columns] = mass / degree / (mass / degree).max()

    held = np.flatnonzero(testable & (folds > 1))
    others = np.arange(folds) != fold[held, None]
    by_fold = np.zeros((component.max() + 1, folds, setting.num_classes))
    np.add.at(by_fold, (component, fold, columns), mass)
    remaining = np.maximum(np.einsum("mfk,mf->mk", by_fold[component[held]], others), 1e-30)

    faint = np.finfo(setting.dtype).tiny * 1e12
    evidence = []
    held_out = []
    for lam, count in RANGES.values():
        beta = np.full(setting.size, 1 / (1 + lam))
        iteration = Iteration(count, "squared", from_targets=False, average=False)
        heat = setting.smooth(sources.reshape(setting.size, -1), beta, iteration)
        heat = np.maximum(heat, 0, out=heat).reshape(sources.shape)
        unseen = np.einsum("mfk,mf->mk", heat[nodes[held]], others) / remaining
        heat = np.einsum("ifk->ik", heat)
        whole, contrast = as_evidence(heat + faint)
        evidence.append(whole)
        held_out.append(as_evidence(unseen + faint, contrast)[0])
    cold = setting.reachable & (np.einsum("ik->i", heat) < faint)
    informed = held_out[-1].any(axis=1)
    return Diffusion(evidence, np.stack(held_out, 2)[informed], columns[held][informed], cold)


def as_evidence(heat: np.ndarray, contrast: float | None = None) -> tuple[np.ndarray, float]:
    """How far each class stands out at each node, in units of the usual `contrast`, and that unit.

    The further the classes have spread, the less they differ, so only the unit makes ranges alike.
    """
    count = heat.shape[1]
    values = np.log(normalised(heat) + 1 / count).astype(np.float32, copy=False)
    values -= values[:, :1].copy()  # Equal shares then give exactly 0.
    values -= np.einsum("ik->i", values)[:, None] / count
    if contrast is None:
        spreads = np.sqrt(np.einsum("ik,ik->i", values, values) / count)
        contrast = float(np.median(spreads[spreads > 1e-7])) if (spreads > 1e-7).any() else 1.0
    return values / np.float32(contrast), contrast
