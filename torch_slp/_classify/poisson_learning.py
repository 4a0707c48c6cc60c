"""Poisson learning (Calder, Cook, Thorpe and Slepčev 2020) over three ranges of diffusion.

The labels are sources rather than boundary values, which keeps a few labels from being washed out.
Every class has the same mass in a component, so mass that has spread evenly favours no class.

The logits are a weighted sum of the evidence at the three ranges, plus the logarithm of each
class's number of labels. The weights maximise the likelihood under three-fold cross-validation, so
weak evidence gives more influence to the class sizes. With few labels they stay near their
defaults. Diffusion is linear, so each fold is diffused once: any two folds predict the third, and
all three sum to the result.
"""

from typing import NamedTuple

import numpy as np

from .._backends.interface import UnrollSettings
from .labelled_graph import LabelledGraph, normalised

# Each range has a `lam` and a number of iterations. It is that of a random walk of about `lam`
# steps.
RANGES = {"short": (2, 6), "medium": (12, 25), "long": (100, 100)}
_FOLDS = 3
MIN_HELD_OUT = 6


class _Diffusion(NamedTuple):
    evidence: list[np.ndarray]  # for each range, [N, K]
    held_out: np.ndarray  # [M, K, ranges]: the evidence at M labelled nodes, from the other folds
    truth: np.ndarray  # [M]
    out_of_range: np.ndarray  # [N]: the reachable nodes that lie beyond the longest range


class Validation(NamedTuple):
    """What cross-validation found."""

    range_weights: np.ndarray
    num_held_out: int
    accuracy: float = 0.0
    majority_accuracy: float = 0.0  # that of always predicting the most frequent class

    @property
    def is_uninformative(self) -> bool:
        """Whether the accuracy is less than one standard error above the majority baseline."""
        baseline, count = self.majority_accuracy, self.num_held_out
        if count < _MIN_SAMPLE_SIZE or baseline == 1:
            return False
        return self.accuracy <= baseline + np.sqrt(baseline * (1 - baseline) / count)


def poisson_learning(labelled: LabelledGraph) -> tuple[np.ndarray, np.ndarray, Validation]:
    """Return the logits, the nodes that diffusion does not reach, and the validation results."""
    diffusion, prior = _diffuse(labelled), np.log(labelled.counts, dtype=np.float32)
    weights = _weigh_ranges(diffusion, prior, labelled.dense)
    logits = np.tile(prior, (labelled.size, 1))
    for weight, evidence in zip(weights.tolist(), diffusion.evidence, strict=True):
        logits += max(weight, 1e-3) * evidence
    return logits, diffusion.out_of_range, _validate(diffusion, weights, prior)


def as_logits(scores: np.ndarray) -> np.ndarray:
    """Convert another method's scores to logits on the scale of those above."""
    return _DEFAULT_WEIGHT * _as_evidence(scores + 1e-30)[0]


def _diffuse(labelled: LabelledGraph) -> _Diffusion:
    nodes = labelled.nodes
    columns = labelled.columns
    degree = labelled.degree[labelled.nodes]
    # A group is the labels of one class in one component.
    component = np.unique(labelled.component[nodes], return_inverse=True)[1]
    group = component * labelled.num_classes + columns
    testable = np.bincount(group)[group] > 1
    folds = _FOLDS if testable.sum() >= MIN_HELD_OUT else 1
    fold = np.argsort(np.argsort(group, kind="stable")) % folds
    mass = labelled.label_weight * np.sqrt(degree)
    mass /= np.bincount(group, mass)[group]
    sources = np.zeros((labelled.size, folds, labelled.num_classes), labelled.dtype)
    sources[nodes, fold, columns] = mass / degree / (mass / degree).max()

    held = np.flatnonzero(testable & (folds > 1))
    others = np.arange(folds) != fold[held, None]
    by_fold = np.zeros((component.max() + 1, folds, labelled.num_classes))
    np.add.at(by_fold, (component, fold, columns), mass)
    remaining = np.maximum(np.einsum("mfk,mf->mk", by_fold[component[held]], others), 1e-30)

    tiny = np.finfo(labelled.dtype).tiny * 1e12
    evidence = []
    held_out = []
    for lam, count in RANGES.values():
        beta = np.full(labelled.size, 1 / (1 + lam))
        iteration = UnrollSettings(count, "squared", from_targets=False, average=False)
        density = labelled.smooth(sources.reshape(labelled.size, -1), beta, iteration)
        density = np.maximum(density, 0, out=density).reshape(sources.shape)
        unseen = np.einsum("mfk,mf->mk", density[nodes[held]], others) / remaining
        density = np.einsum("ifk->ik", density)
        whole, contrast = _as_evidence(density + tiny)
        evidence.append(whole)
        held_out.append(_as_evidence(unseen + tiny, contrast)[0])
    out_of_range = labelled.reachable & (np.einsum("ik->i", density) < tiny)
    informed = held_out[-1].any(axis=1)
    return _Diffusion(
        evidence, np.stack(held_out, 2)[informed], columns[held][informed], out_of_range
    )


def _as_evidence(density: np.ndarray, contrast: float | None = None) -> tuple[np.ndarray, float]:
    """Return the centred log-proportions of the classes in units of their median `contrast`, and
    that unit.

    The classes differ less the further they have spread, so the unit makes the ranges comparable.
    """
    count = density.shape[1]
    values = np.log(normalised(density) + 1 / count).astype(np.float32, copy=False)
    values -= values[:, :1].copy()  # Equal proportions then give exactly 0.
    values -= np.einsum("ik->i", values)[:, None] / count
    if contrast is None:
        spreads = np.sqrt(np.einsum("ik,ik->i", values, values) / count)
        contrast = float(np.median(spreads[spreads > 1e-7])) if (spreads > 1e-7).any() else 1.0
    return values / np.float32(contrast), contrast


_DEFAULT_WEIGHT = 2.0
_LABEL_NOISE = 0.02  # This assumed rate of wrong labels limits the influence of any single one.
_MAX_LABELS = 3000
_MIN_SAMPLE_SIZE = 20
_STEPS = 12


def _weigh_ranges(diffusion: _Diffusion, prior: np.ndarray, dense: bool) -> np.ndarray:
    """Minimise −log likelihood + ‖weights − defaults‖² over weights ≥ 0, by Newton's method."""
    step = len(diffusion.truth) // _MAX_LABELS + 1
    evidence, truth = diffusion.held_out[::step].astype(float), diffusion.truth[::step]
    # In a dense graph, a longer walk only amplifies the coarsest split.
    defaults = np.array([2 * _DEFAULT_WEIGHT, 0, 0] if dense else [0, 0, _DEFAULT_WEIGHT])
    rows, weights = np.arange(len(truth)), defaults

    def fit(weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        logits = np.einsum("mkr,r->mk", evidence, weights) + prior
        probabilities = np.exp(logits - logits.max(axis=1, keepdims=True))
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        likelihood = probabilities[rows, truth] + _LABEL_NOISE / len(prior)
        cost = np.square(weights - defaults).sum() - np.log(likelihood).sum()
        return cost, probabilities, probabilities[rows, truth] / likelihood

    cost, probabilities, responsibility = fit(weights)
    for _ in range(_STEPS if len(truth) else 0):
        centred = evidence - np.einsum("mk,mkr->mr", probabilities, evidence)[:, None]
        gradient = 2 * (weights - defaults) - responsibility @ centred[rows, truth]
        scaled = (centred * np.sqrt(probabilities * responsibility[:, None])[..., None]).reshape(
            -1, len(weights)
        )
        hessian = np.einsum("ir,is->rs", scaled, scaled) + 2 * np.eye(len(weights))
        free, move = (weights > 0) | (gradient < 0), np.zeros(len(weights))
        move[free] = np.linalg.solve(hessian[free][:, free], gradient[free])
        for length in (1, 0.3, 0.1, 0.03):
            trial = np.maximum(weights - length * move, 0)
            if (result := fit(trial))[0] < cost - 0.01:
                weights, (cost, probabilities, responsibility) = trial, result
                break
        else:
            break
    return weights


def _validate(diffusion: _Diffusion, weights: np.ndarray, prior: np.ndarray) -> Validation:
    truth = diffusion.truth
    if not len(truth):
        return Validation(weights, num_held_out=0)
    logits = np.einsum("mkr,r->mk", diffusion.held_out, weights) + prior
    accuracy = (logits.argmax(axis=1) == truth).mean()
    return Validation(weights, len(truth), accuracy, np.bincount(truth).max() / len(truth))
