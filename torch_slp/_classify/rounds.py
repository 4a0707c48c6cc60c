"""Rounds of TV smoothing and sharpening, which move the borders between classes onto cheap cuts.

This is the MBO threshold scheme with TV in the place of heat. Smoothing shrinks small classes, so
each is divided by how far it has grown. Given proportions replace that with Sinkhorn scaling to
exactly those sizes.
"""

import numpy as np

from .._backends.iteration import Iteration
from .setting import Setting, normalised

_ROUNDS, _ITERATIONS = 5, 15
_GREATEST_LAM = 7.0
_TEMPERATURE = 0.1
_MEMORY = 0.2  # the share of the first memberships in each round
_SINKHORN_ITERS, _SIZE_SWEEPS = 60, 20
_SIZE_TOLERANCE = 0.01  # of all nodes


def move_borders(
    setting: Setting,
    logits: np.ndarray,
    lam: float | None,
    penalty: str,
    shares: np.ndarray | None,
) -> tuple[np.ndarray, float]:
    """The scores, and the `lam` that was used."""
    allowed, sharpen = setting.allowed, _Sharpener(setting.allowed, setting.reachable, shares)
    members = start = sharpen(logits)
    lam = _safe_lam(setting, start) if lam is None else lam
    if not lam:
        return _to_sizes(setting, start, shares), lam
    beta, first_sizes = np.where(setting.given, 1, 1 / (1 + lam)), sharpen.sizes(start)
    for _ in range(_ROUNDS):
        scores = setting.smooth(
            members, beta, Iteration(_ITERATIONS, penalty, from_targets=True, average=False)
        )
        scores = scores.astype(np.float32, copy=False)
        scores = np.maximum((1 - _MEMORY) * scores + _MEMORY * start, 1e-9) * allowed
        if shares is None:
            scores *= first_sizes / sharpen.sizes(members)
        scores = normalised(scores)
        members = sharpen(scores / _TEMPERATURE)
    # The smoothed values are softer than the memberships. They take over the sharpening's shifts.
    scores = np.maximum(scores + _TEMPERATURE * sharpen.shifts, 0) * allowed
    scores = normalised(np.where(scores.any(axis=1, keepdims=True), scores, members))
    return _to_sizes(setting, scores, shares), lam


def fits(setting: Setting, scores: np.ndarray, shares: np.ndarray | None) -> bool:
    """Whether the classes have the given proportions, if there are any."""
    if shares is None:
        return True
    sizes = np.bincount(scores.argmax(axis=1)[setting.reachable], minlength=len(shares))
    return bool(abs(sizes / sizes.sum() - shares).max() <= _SIZE_TOLERANCE)


def _to_sizes(setting: Setting, scores: np.ndarray, shares: np.ndarray | None) -> np.ndarray:
    """Scale the classes until the winners have the proportions, which soft scores need not give."""
    if shares is None or fits(setting, scores, shares):
        return scores
    allowed = setting.allowed[setting.reachable]
    values = np.where(allowed, np.log(scores[setting.reachable] + 1e-30, dtype=float), -1e9)
    for _ in range(_SIZE_SWEEPS):
        second, best = np.partition(values, -2, axis=1)[:, -2:].T[..., None]
        margins = values - np.where(values == best, second, best)
        # What would give each class its size if it alone moved. All move, so half of it.
        cuts = np.array([np.quantile(m, 1 - s) for m, s in zip(margins.T, shares, strict=True)])
        values -= np.where(abs(cuts) < 1e3, cuts / 2, 0)
        scores[setting.reachable] = normalised(np.exp(values - values.max(axis=1, keepdims=True)))
        if fits(setting, scores, shares):
            break
    return scores


def _safe_lam(setting: Setting, members: np.ndarray) -> float:
    """TV moves a class's scores by `lam` / 2 times the share of its edges that are cut.

    So the more of them are, the less `lam` may be before all turns flat. In a dense graph there
    are no borders to move, since every node lies on one.
    """
    if setting.dense:
        return 0.0
    cuts, volumes = setting.cuts_and_volumes(members.argmax(axis=1))
    return float(np.clip(volumes.sum() / max(cuts.sum(), 1e-300) - 1.5, 0, _GREATEST_LAM))


class _Sharpener:
    """A softmax over the allowed classes, shifted towards the proportions if there are any."""

    def __init__(
        self, allowed: np.ndarray, reachable: np.ndarray, shares: np.ndarray | None
    ) -> None:
        self.allowed, self.shares = allowed, shares
        self.mean = (reachable / reachable.sum()).astype(np.float32)
        self.shifts = np.zeros(allowed.shape[1], np.float32)

    def sizes(self, members: np.ndarray) -> np.ndarray:
        return np.einsum("i,ik->k", self.mean, members)

    def __call__(self, logits: np.ndarray) -> np.ndarray:
        logits = np.where(self.allowed, logits, -np.inf)
        odds = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -25)) * self.allowed
        if self.shares is not None:
            factors = np.ones(len(self.shares), np.float32)
            for _ in range(_SINKHORN_ITERS):
                factors = (self.shares / ((self.mean / (odds @ factors)) @ odds)).astype(np.float32)
                factors = np.maximum(factors / factors.max(), 1e-12)
            odds, self.shifts = odds * factors, np.log(factors) - np.log(factors).mean()
        return normalised(odds)
