"""The squared loss, Σ cᵢ(xᵢ − tᵢ)²."""

from .loss import Loss


class Squared(Loss):
    name = "squared"


SQUARED_LOSS = Squared()
