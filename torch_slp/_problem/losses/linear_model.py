"""The squared error of a linear model at each node, whose coefficients are the channels of x.

    f(x) = (t − z·x)² / 2s + ε‖x‖²

The features z are 0 on unobserved nodes. The Hessian is ε and a matrix of rank one, so every
operation has a closed form. `value`, `prox` and `conjugate` serve both arrays and tensors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..operations import Operation
from ..problem import Loss, NodeData

_TINY = 1e-300
_RANK_TOLERANCE = 1e-14  # Eigenvalues below this fraction of the largest are rounding errors.


def _dot(a: Any, b: Any) -> Any:
    return (
        np.einsum("nc,nc->n", a, b)[:, None] if isinstance(a, np.ndarray) else (a * b).sum(1, True)
    )


@dataclass(frozen=True, eq=False)
class LinearModel(Loss):
    name = "linear model"
    operations = Operation.PROX | Operation.HESSIAN
    separable = False

    features: np.ndarray  # [N, P]
    # [N, 1]: the factor of ‖xᵢ‖² in R(x). It is positive on all nodes or on none.
    ridge: np.ndarray

    def channels(self, targets: np.ndarray) -> int:
        return self.features.shape[1]

    def parameters(self, observed: np.ndarray, weight_unit: float) -> tuple[np.ndarray, ...]:
        """Return z, ε, and 1/ε or else 0."""
        ridge = self.ridge / weight_unit
        inverse = np.divide(1, ridge, out=np.zeros_like(ridge), where=ridge > 0)
        return self.features * observed, ridge, inverse

    def value(self, data: NodeData, x: Any) -> Any:
        z, ridge, _ = data.parameters
        error = data.targets - _dot(z, x)
        return error**2 / (2 * data.inverse_data_weight) + ridge * _dot(x, x)

    def prox(self, data: NodeData, step: Any) -> Callable[[Any], Any]:
        z, ridge, _ = data.parameters
        shrink = 1 / (1 + 2 * ridge * step)
        direction = step * shrink * z
        direction = direction / (data.inverse_data_weight + _dot(z, direction))

        def apply(v: Any) -> Any:
            v = shrink * v
            return v + direction * (data.targets - _dot(z, v))

        return apply

    def conjugate(self, data: NodeData, u: Any) -> Any:
        """Split u into rz and a rest in the best way. Where ε is 0, a gradient has no rest."""
        z, ridge, inverse_ridge = data.parameters
        s = data.inverse_data_weight
        r = (_dot(z, u) - 2 * ridge * data.targets) / (_dot(z, z) + 2 * ridge * s + _TINY)
        rest = u - r * z
        return r * (data.targets + s * r / 2) + inverse_ridge / 4 * _dot(rest, rest)

    def balanced_gradient(self, data: NodeData, x: np.ndarray, members: Any) -> np.ndarray:
        """Add to `x` the constant that fits each component best, and return the gradient there."""
        z, ridge, _ = data.parameters
        s = data.inverse_data_weight
        u = z * (_dot(z, x) - data.targets) / s + 2 * ridge * x
        hessian = np.stack([members @ (z * column[:, None] / s) for column in z.T], axis=1)
        hessian += 2 * (members @ ridge)[:, :, None] * np.eye(z.shape[1])
        scale = 1 / np.sqrt(np.einsum("ckk->ck", hessian) + _TINY)
        scaling = scale[:, :, None] * scale[:, None]
        inverse = np.linalg.pinv(hessian * scaling, _RANK_TOLERANCE, hermitian=True) * scaling
        for _ in range(2):  # The second round removes the rounding errors of the first.
            step = members.T @ np.einsum("ckl,cl->ck", inverse, members @ u)
            u = u - z * _dot(z, step) / s - 2 * ridge * step
        return u

    def quadratic_form(self, data: NodeData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        z, ridge, _ = data.parameters
        s = data.inverse_data_weight
        return z / np.sqrt(s), np.broadcast_to(2 * ridge, z.shape), z * (data.targets / s)
