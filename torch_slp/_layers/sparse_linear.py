"""A linear layer with dropout on sparse features, such as bags of words."""

from typing import Any

import scipy.sparse
import torch
import torch.nn.functional as F
from torch import Tensor

from .._runtime.private import transformed
from .._runtime.tracing import readable


def sparse_linear(x: Tensor, linear: torch.nn.Linear, dropout: float) -> Tensor:
    """Dropout on the stored values alone is far cheaper than on the whole matrix."""
    x, weight = x.to_sparse_csr(), linear.weight.T.contiguous()
    values = x.values()
    columns = x.col_indices()
    starts = x.crow_indices()
    if dropout:
        values = values * torch.rand_like(values).ge_(dropout) / ((1 - dropout) or 1)
    plain = readable(x) and not (transformed() or values.requires_grad) and x.is_cpu
    if plain and values.dtype == weight.dtype and weight.dtype in (torch.float32, torch.float64):
        matrix = scipy.sparse.csr_array((values.numpy(), columns.numpy(), starts.numpy()), x.shape)
        return linear.bias + _Product.apply(matrix, weight)
    options: dict[str, Any] = {"per_sample_weights": values, "include_last_offset": True}
    return linear.bias + F.embedding_bag(columns, weight, starts, mode="sum", **options)


class _Product(torch.autograd.Function):
    """SciPy multiplies by the transpose as it stands. Torch first sorts it, which is slow."""

    @staticmethod
    def forward(ctx: Any, matrix: Any, dense: Tensor) -> Tensor:
        ctx.matrix = matrix
        return torch.from_numpy(matrix @ dense.numpy(force=True))

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[None, Tensor]:  # type: ignore[override]
        return None, _Product.apply(ctx.matrix.T, seed)
