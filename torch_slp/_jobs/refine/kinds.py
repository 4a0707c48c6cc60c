"""Telling logits, probabilities and labels apart, and converting scores to logits.

The majority of the nodes decides, so one odd entry cannot change how all the others are read. A
reading that is in doubt gets a warning.
"""

import numpy as np

from ..._inputs.arguments import first_true
from ..._runtime.messages import warn

KINDS = ("logits", "probabilities", "labels")
_TOLERANCE = 0.02  # Probabilities may have been resampled, or stored in 16 bits.
_ROUNDING, _MAX_ROUNDING = 0.005, 0.3  # Rounding to two digits moves a row's sum by up to this.
_TOTALS = (1, 100, 255, 65535)  # Image files and tables hold probabilities on these scales.
_MOST, _MANY = 0.9, 0.6  # as fractions of the nodes
_MANY_CLASSES = 50
SAMPLE = 2**14  # A sample of this size shows what kind the scores are, and any collapse.


def recognise(rows: np.ndarray) -> str:
    """Return the kind of the scores `rows` [N, K]."""
    sample = rows[:: rows.size // SAMPLE | 1]
    if rows.shape[1] == 1 and rows.dtype.kind != "f":
        if sample.max() <= 255 and len(np.unique(sample)) >= _MANY_CLASSES:
            _warn_doubtful("labels", "they have as many values as a map from 0 to 255 has")
        return "labels"
    known = _known_rows(sample)
    # The sample may have missed the few nodes with evidence, or with a fraction.
    if not len(known) or (rows.shape[1] == 1 and (known == np.floor(known)).all()):
        known = _known_rows(rows)
    if not len(known):
        return "logits"
    return _recognise_column(known[:, 0]) if rows.shape[1] == 1 else _recognise_rows(known)


def _known_rows(rows: np.ndarray) -> np.ndarray:
    """Return the rows without NaN. They are stored by column, which makes sums over a row fast."""
    columns = np.array(rows.T, np.float64, order="C")
    return columns.compress(~np.isnan(columns).any(axis=0), axis=1).T


def _recognise_column(values: np.ndarray) -> str:
    if (values == np.floor(values)).all() and 0 <= values.min() < values.max() < np.inf:
        raise TypeError(
            "expected probabilities or logits as floats, got only whole numbers. Pass classes as "
            "integers, or state their kind=..."
        )
    inside = np.mean(abs(values - 0.5) <= 0.5 + _TOLERANCE)
    if inside >= _MOST:
        if inside < 1:
            _warn_doubtful("probabilities", "some lie outside [0, 1] and are clipped")
        return "probabilities"
    if inside >= _MANY:
        _warn_doubtful("logits", "most lie in [0, 1]")
    elif values.min() >= 0 and values.max() < np.inf:
        _warn_doubtful("logits", "none is negative. Scale a percentage to [0, 1] first")
    return "logits"


def _recognise_rows(rows: np.ndarray) -> str:
    with np.errstate(invalid="ignore", over="ignore"):
        totals, smallest = rows.sum(axis=1), rows.min(axis=1)
    counted = (totals != 0) | (smallest != 0)  # Rows of zeros say nothing about the kind.
    if not (count := np.count_nonzero(counted)):
        return "logits"
    tolerance = min(max(_TOLERANCE, _ROUNDING * rows.shape[1]), _MAX_ROUNDING)
    for total in _TOTALS:
        fits = (abs(totals / total - 1) <= tolerance) & (smallest >= -_TOLERANCE * total)
        if 2 * np.count_nonzero(fits) > count:
            if total > 1:
                _warn_doubtful("probabilities", f"their rows add up to {total}")
            elif np.count_nonzero(fits) < count:
                _warn_doubtful("probabilities", "some of their rows do not add up to 1")
            return "probabilities"
    outside = np.count_nonzero((rows < -_TOLERANCE * min(rows.max(), 1)) | (rows > 1 + _TOLERANCE))
    if count * rows.shape[1] - outside >= _MOST * count * rows.shape[1]:
        _warn_doubtful("logits", "they lie in [0, 1], as those of a sigmoid for each class do")
    return "logits"


def _warn_doubtful(kind: str, doubt: str) -> None:
    other = "logits" if kind == "probabilities" else "probabilities"
    warn(f'scores are read as {kind}, although {doubt}. Pass kind="{kind}" or kind="{other}".')


def as_logits(scores: np.ndarray, kind: str) -> np.ndarray:
    """Convert `scores` [N, K]. A row of NaN becomes 0, and a single column refers to class 1."""
    rows = scores.astype(np.float64, order="C")
    unknown = np.isnan(rows)
    blank = unknown[:, 0]
    if unknown.any() and (partly := unknown != blank[:, None]).any():
        node = first_true(partly)[0]
        raise ValueError(
            f"expected all of a row or none to be NaN, got {rows[node]} at node {node}"
        )
    single = rows.shape[1] == 1
    if kind == "logits":
        rows = np.c_[np.zeros_like(rows), rows] if single else rows
    else:
        if single and scores.dtype in (np.uint8, np.uint16) and scores.max() > 1:
            rows /= np.iinfo(scores.dtype).max
        # A row's sum has no effect on the costs, so only a single column has an upper limit.
        rows = np.c_[1 - rows.clip(0, 1), rows.clip(0, 1)] if single else rows.clip(min=0)
        if not single and len(rows) == np.count_nonzero(rows) and not blank.any():
            warn("each row of scores allows only one class. Pass their argmax to change any.")
        with np.errstate(divide="ignore"):
            np.log(rows, out=rows)
    rows[blank] = 0
    return rows


def check_probabilities(scores: np.ndarray) -> None:
    """Refuse scores [N, K] that the user has declared probabilities, and that cannot be."""
    scaled = scores.shape[1] > 1 or scores.dtype in (np.uint8, np.uint16)
    bad = (scores < -_TOLERANCE) | (scores > (np.float64(1e300) if scaled else 1 + _TOLERANCE))
    if bad.any():
        raise ValueError(
            f'expected scores from 0 to 1 under kind="probabilities", got {scores[bad][0]:g} at '
            f"node {first_true(bad)[0]}. Scale or clip them."
        )
