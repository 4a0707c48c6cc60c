"""Exact changes of unit, so that the certificate holds for the numbers that the user sees."""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .peers import Peers

_Values = TypeVar("_Values", np.ndarray, Tensor)


class Units(NamedTuple):
    shift: np.ndarray | None  # [components, C]: what was subtracted from the targets
    objective: float  # the user's objective over the methods'
    span: np.ndarray  # [C]: the widest range of targets in a component
    magnitude: np.ndarray  # [C]: the greatest size of a target that matters, before the shift
    dtype: torch.dtype  # of the user's `x`
    mirrored: bool  # The scores of two classes add up to 1, so only the second is solved for.

    @property
    def output_rounds(self) -> bool:
        """Whether an iterate can change on its way to the user."""
        return self.shift is not None or self.dtype.itemsize < 4

    def rounded(self, x: _Values, shift: Any) -> _Values:
        """The point that the user would get for `x`, an array or a tensor like `shift`."""
        x = x + shift
        if self.dtype.itemsize < 4:
            tensor = torch.as_tensor(x)
            tensor.copy_(tensor.to(self.dtype))
        return x - shift


def exact_shift(low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    """What to subtract from the targets so that their offset costs no precision.

    The difference of two floats within a factor of two is exact (Sterbenz), and targets further
    apart than that have no offset worth removing.
    """
    shift = np.where((high / 2 <= low) & (low < high), low, 0)
    shift = np.where((low / 2 >= high) & (low < high), high, shift)
    return shift if shift.any() else None


def scaled_weights(
    weight: np.ndarray | None, count: int, peers: Peers
) -> tuple[np.ndarray | None, float]:
    """Weights near 1, and the power of two that they were divided by."""
    greatest = float(peers.max(min(count, 1) if weight is None else weight.max(initial=0)))
    exponent = math.frexp(greatest)[1] - 1
    if abs(exponent) < 10:
        return weight, 1.0
    return np.ldexp(np.ones(count) if weight is None else weight, -exponent), 2.0**exponent


def check_span(span: np.ndarray, dtype: np.dtype) -> None:
    """Steps hold the span and its inverse, and the sums its square."""
    limit, spans = 1e20 if dtype == np.float32 else 1e140, span[span > 0]
    if len(spans) and not 1 / limit <= spans.min() <= spans.max() <= limit:
        came = spans.max() if spans.max() > limit else spans.min()
        raise ValueError(
            f"expected {dtype} targets that span between {1 / limit:g} and {limit:g}, got a "
            f"span of {came:g}. Rescale them."
        )
