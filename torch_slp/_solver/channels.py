"""Which channels stand for the labels: a signal's own columns, or one for each class."""

from typing import NamedTuple

import numpy as np

from .._backends.peers import Peers
from .labels import Labels, one_hot, present_classes


class Channels(NamedTuple):
    size: int
    observed: np.ndarray  # how many nodes are, in each column of the labels
    classes: np.ndarray | None
    mirrored: bool  # The scores of two classes add up to 1, so the second settles both.

    def targets(self, labels: Labels, dtype: np.dtype) -> np.ndarray:
        """[N, C], NaN where unobserved. Never write to it."""
        complete = labels.observed.all()
        if self.mirrored and self.classes is not None:
            values = (labels.values == self.classes[1]).astype(dtype)
        elif self.classes is not None:
            return one_hot(labels, self.classes, dtype, np.nan)
        elif labels.transposed and complete:
            return labels.values
        else:
            values = labels.values.astype(dtype, order="C")
        if not complete:
            np.putmask(values, ~labels.observed, np.nan)
        return values

    def for_user(self, values: np.ndarray, total: int, flat: bool) -> np.ndarray:
        """Rows in the shape of the labels. Mirrored ones add up to `total`."""
        if self.mirrored:
            both = np.empty((len(values), 2), values.dtype)
            both[:, 1] = values[:, 0]
            np.subtract(total, values[:, 0], out=both[:, 0])
            return both
        return values[:, 0] if flat and self.classes is None else values


def choose_channels(labels: Labels, may_mirror: bool, peers: Peers) -> Channels:
    rows, columns = labels.observed.shape
    complete = labels.observed.all()
    observed = peers.sum(
        [rows] * columns if complete else list(map(np.count_nonzero, labels.observed.T))
    )
    if not observed.all():
        column = f" in column {observed.argmin()} of y" if observed.any() else ""
        raise ValueError(f"expected at least one labelled node{column}, got none")
    if labels.kind != "classes":
        return Channels(len(observed), observed, None, False)
    classes = np.unique(np.concatenate(peers.gather(present_classes(labels))))
    mirrored = may_mirror and len(classes) == 2
    return Channels(len(classes) - mirrored, observed, classes, mirrored)
