"""A linear layer with dropout on sparse features, such as bags of words."""

from typing import Any

import scipy.sparse
import torch
import torch.nn.functional as F
from torch import Tensor

from .._runtime.torch_internals import in_function_transform
from .._runtime.tracing import has_values


def sparse_linear(x: Tensor, linear: torch.nn.Linear, dropout: float) -> Tensor:
    """Apply dropout only to the stored values, which is far cheaper, and then the linear layer."""
    x, weight = x.to_sparse_csr(), linear.weight.T.contiguous()
    values = x.values()
    columns = x.col_indices()
    starts = x.crow_indices()
    if dropout:
        values = values * torch.rand_like(values).ge_(dropout) / ((1 - dropout) or 1)
    plain = has_values(x) and not (in_function_transform() or values.requires_grad) and x.is_cpu
    if plain and values.dtype == weight.dtype and weight.dtype in (torch.float32, torch.float64):
        matrix = scipy.sparse.csr_array((values.numpy(), columns.numpy(), starts.numpy()), x.shape)
        return linear.bias + _Product.apply(matrix, weight)
    options: dict[str, Any] = {"per_sample_weights": values, "include_last_offset": True}
    return linear.bias + F.embedding_bag(columns, weight, starts, mode="sum", **options)


class _Product(torch.autograd.Function):
    """A sparse product in SciPy. For the backward pass, torch would first sort the transpose."""

    @staticmethod
    def forward(ctx: Any, matrix: Any, dense: Tensor) -> Tensor:
        ctx.matrix = matrix
        return torch.from_numpy(matrix @ dense.numpy(force=True))

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[None, Tensor]:  # type: ignore[override]
        return None, _Product.apply(ctx.matrix.T, grad_output)
