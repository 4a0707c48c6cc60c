"""What the scores say for a labelling: how well it explains the edges, less what it overrules.

Smoothing makes any labels agree along the edges, so that agreement must be confirmed. If the labels
were true and the model's errors independent, its predictions would be as assortative as the labels,
times the square of its skill. The edges on which it is surest show how much of that is there.

Nothing depends on the scale of the logits or of the weights.
"""

import numpy as np

from ..._graph.assortativity import Mixing

CONFIDENT = 0.9  # Above this quantile of the margins, the model counts as sure.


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
        self.sure_assortativity = Mixing.of(self.sure_classes, self.sure_weight).assortativity
        # Labels that ignore the scores overrule this much. That cancels all that classes can tell.
        finite = np.minimum(cost, cost.max(where=cost < np.inf, initial=0))
        shares = np.bincount(predicted, margin > 0, cost.shape[1]) / np.count_nonzero(margin)
        self.overruled_by_chance = float(finite.sum(axis=0) @ shares)

    def __call__(self, labels: np.ndarray) -> float:
        """Return a gain in log-likelihood for each edge."""
        capacity, mixing = self.of_model.capacity, Mixing.of(labels[self.pairs], self.weight)
        if not (capacity > 0 and self.overruled_by_chance > 0):
            return 0.0
        overruled = np.take_along_axis(self.cost, labels[:, None], 1).sum()
        # Speckle evens out the classes. That they can tell less without it is only half a fault.
        information = mixing.information * (1 + max(capacity / (mixing.capacity or 1), 1)) / 2
        expected = mixing.assortativity * self._skill(labels) ** 2
        confirmed = self.sure_assortativity / max(expected, self.sure_assortativity, 1e-9)
        return confirmed * information - capacity * overruled / self.overruled_by_chance

    def _skill(self, labels: np.ndarray) -> float:
        """How often the model has these labels where it is sure, from 0 at chance to 1."""
        is_kept = labels[self.sure_ends] == self.sure_classes
        kept = np.average(is_kept.mean(axis=0), weights=self.sure_weight)
        return self.of_model._replace(inside=kept).assortativity
