"""What the scores say for a labelling: how well it explains the edges, less what it overrules.

Smoothing makes any labels agree along the edges, so that agreement must be confirmed. If the labels
were true and the model's errors independent, its predictions would be as assortative as the labels,
times the square of its skill. The edges on which it is surest show how much of that is there.

A class may also really be scattered. A model errs mostly where its margins are small, so labels are
doubted if they overrule more than as many of its errors would cost.

Nothing depends on the scale of the logits or of the weights.
"""

import numpy as np

from ..._graph.assortativity import Mixing

CONFIDENT = 0.9  # Above this quantile of the margins, the model counts as sure.
_DOUBT = 3  # What is overruled beyond the cost of errors counts this many more times.
_SAMPLE = 1000
_TEMPERATURES = 2.0 ** np.arange(-7, 5)  # as multiples of the mean margin


class Evidence:
    """`weight` is 0 on the edges with an end that has no scores."""

    def __init__(
        self, pairs: np.ndarray, weight: np.ndarray, cost: np.ndarray, margin: np.ndarray
    ) -> None:
        self.pairs, self.weight = pairs, weight
        self.cost = cost
        predicted, lower_margin = cost.argmin(axis=1), margin[pairs].min(axis=0)
        self.of_model = Mixing.of(predicted[pairs], weight)
        least = np.quantile(lower_margin[weight > 0], CONFIDENT) if weight.any() else np.inf
        is_sure = lower_margin >= least
        self.sure_ends, self.sure_weight = pairs[:, is_sure], weight[is_sure]
        self.sure_classes = predicted[self.sure_ends]
        self.of_sure = Mixing.of(self.sure_classes, self.sure_weight)
        # Labels that ignore the scores overrule this much. That cancels all that classes can tell.
        finite = np.minimum(cost, cost.max(where=cost < np.inf, initial=0))
        shares = np.bincount(predicted, margin > 0, cost.shape[1]) / np.count_nonzero(margin)
        self.overruled_by_chance = float(finite.sum(axis=0) @ shares)
        self.errors, self.cost_of_error = _errors_by_temperature(cost, margin)

    def __call__(self, labels: np.ndarray) -> float:
        """Return a gain in log-likelihood for each edge."""
        capacity, mixing = self.of_model.capacity, Mixing.of(labels[self.pairs], self.weight)
        if not (capacity > 0 and self.overruled_by_chance > 0):
            return 0.0
        overruled, boldness = self.overruled(labels)
        overruled += _DOUBT * (overruled - overruled / max(boldness, 1))
        # Speckle evens out the classes. That they can tell less without it is only half a fault.
        information = mixing.information * (1 + max(capacity / (mixing.capacity or 1), 1)) / 2
        expected = mixing.assortativity * self._skill(labels) ** 2
        if mixing.by_chance > self.of_sure.by_chance:  # Errors swamp a rare class.
            expected *= (1 - mixing.by_chance) / (1 - self.of_sure.by_chance)
        confirmed = self.of_sure.assortativity / max(expected, self.of_sure.assortativity, 1e-9)
        return confirmed * information - capacity * overruled / self.overruled_by_chance

    def overruled(self, labels: np.ndarray) -> tuple[float, float]:
        """Return the cost of the labels, and its ratio to that of as many errors of the model."""
        costs = np.take_along_axis(self.cost, labels[:, None], 1)
        total, count = float(costs.sum()), np.count_nonzero(costs)
        expected = count * float(np.interp(count, self.errors, self.cost_of_error))
        return total, total / expected if expected else 1.0

    def _skill(self, labels: np.ndarray) -> float:
        """How often the model has these labels where it is sure, from 0 at chance to 1."""
        is_kept = labels[self.sure_ends] == self.sure_classes
        kept = np.average(is_kept.mean(axis=0), weights=self.sure_weight)
        return self.of_model._replace(inside=kept).assortativity


def _errors_by_temperature(cost: np.ndarray, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of errors and their mean cost, if the model is calibrated at each temperature."""
    nodes = np.flatnonzero(margin)
    sample, unit = cost[nodes[:: len(nodes) // _SAMPLE | 1]], margin[nodes].mean()
    chance = np.exp(-sample / unit / _TEMPERATURES[:, None, None])
    chance *= (sample > 0) / chance.sum(axis=2, keepdims=True)
    errors = chance.sum(axis=(1, 2))
    total = np.einsum("tnk,nk->t", chance, np.nan_to_num(sample, posinf=0))
    return errors * len(nodes) / len(sample), total / np.maximum(errors, 1e-300)
