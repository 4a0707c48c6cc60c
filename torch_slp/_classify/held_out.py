"""What held-out labels say: how much to trust each range, and whether to trust the graph at all.

The logits are Σ weight × evidence over the ranges, plus the logarithm of each class's number of
labels. The weights are those under which the held-out labels are likeliest, so weak evidence
leaves more to the class sizes. With few labels they stay near their defaults.
"""

import numpy as np

from .diffusion import Diffusion

TRUST = 2.0
_WRONG_LABELS = 0.02  # so that no single label can decide
_MOST_LABELS = 3000
_LEAST_TO_JUDGE = 20
_STEPS = 12


def weigh_ranges(diffusion: Diffusion, prior: np.ndarray, dense: bool) -> np.ndarray:
    """Minimise −log likelihood + ‖weights − defaults‖² over weights ≥ 0, by Newton's method."""
    step = len(diffusion.truth) // _MOST_LABELS + 1
    evidence, truth = diffusion.held_out[::step].astype(float), diffusion.truth[::step]
    # In a dense graph, a longer walk only repeats its coarsest split ever more loudly.
    defaults = np.array([2 * TRUST, 0, 0] if dense else [0, 0, TRUST])
    rows, weights = np.arange(len(truth)), defaults

    def fit(weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        logits = np.einsum("mkr,r->mk", evidence, weights) + prior
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        odds /= odds.sum(axis=1, keepdims=True)
        likelihood = odds[rows, truth] + _WRONG_LABELS / len(prior)
        cost = np.square(weights - defaults).sum() - np.log(likelihood).sum()
        return cost, odds, odds[rows, truth] / likelihood

    cost, odds, belief = fit(weights)
    for _ in range(_STEPS if len(truth) else 0):
        centred = evidence - np.einsum("mk,mkr->mr", odds, evidence)[:, None]
        slope = 2 * (weights - defaults) - belief @ centred[rows, truth]
        scaled = (centred * np.sqrt(odds * belief[:, None])[..., None]).reshape(-1, len(weights))
        curvature = np.einsum("ir,is->rs", scaled, scaled) + 2 * np.eye(len(weights))
        free, move = (weights > 0) | (slope < 0), np.zeros(len(weights))
        move[free] = np.linalg.solve(curvature[free][:, free], slope[free])
        for length in (1, 0.3, 0.1, 0.03):
            trial = np.maximum(weights - length * move, 0)
            if (result := fit(trial))[0] < cost - 0.01:
                weights, (cost, odds, belief) = trial, result
                break
        else:
            break
    return weights


def doubt(diffusion: Diffusion, weights: np.ndarray, prior: np.ndarray) -> str | None:
    """Words for it, if the held-out labels are predicted no better than by the commonest class."""
    truth = diffusion.truth
    if len(truth) < _LEAST_TO_JUDGE:
        return None
    logits = np.einsum("mkr,r->mk", diffusion.held_out, weights) + prior
    right = (logits.argmax(axis=1) == truth).mean()
    commonest = np.bincount(truth).max() / len(truth)
    if commonest == 1 or right > commonest + np.sqrt(commonest * (1 - commonest) / len(truth)):
        return None
    return (
        f"{right:.0%} of the held-out labels were predicted rightly, and the commonest class "
        f"has {commonest:.0%}"
    )
