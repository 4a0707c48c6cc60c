"""Models built on :class:`~torch_slp.SLPLayer`."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch_geometric.nn import MessagePassing

from ._api.graph import as_prepared, as_public
from ._graph.prepared import Prepared, SortCache, degree
from ._inputs.arguments import Array, describe, non_negative, whole_number
from ._layers.layer import MaskedGraph, SLPLayer
from ._layers.sparse_linear import sparse_linear
from ._runtime.private import explainer_mask
from ._runtime.stored import opened, stamped

__all__ = ["SLPNet"]

_BLOCK = 2**22  # feature values gathered at one time


class SLPNet(torch.nn.Module):
    r"""A two-layer perceptron whose predictions are smoothed by total variation.

    .. math::
        h = \mathrm{MLP}(x), \qquad
        \text{out} = s \, h + \frac{1 - s}{2} S (\mathrm{SLP}_K + \mathrm{SLP}_{0.4 K})(S^{-1} h),
        \qquad S = \text{jump} \cdot \operatorname{diag} \sqrt{1 + d}

    The degree scaling is that of GCN and APPNP. One depth alone would weigh near and far nodes
    alike. The shallow layer and the skip connection :math:`s` favour the near ones, and keep
    gradients alive when the deep layer flattens everything.

    Args:
        in_channels: The number of input features, or −1 to take it from the first input.
        hidden_channels: The width of the hidden layer.
        out_channels: The number of outputs, such as classes.
        num_iters: The iterations :math:`K` of the deep layer.
        lam: The strength of the smoothing, relative to each node's degree.
        penalty: ``"l1"``, ``"l2"`` or ``"squared"``.
        jump: About the difference between neighbours' logits from which on it counts as a
            border. Less suits graphs with many misleading edges.
        skip: The share :math:`s` of the unsmoothed prediction.
        dropout: The dropout on the input of each linear layer.
        learn_edge_weights: Multiply each weight by a learned sigmoid of the cosine similarity of
            the features at its ends. It helps where many edges join unlike nodes.
        cached: Keep the sort of the graph and the similarities while their inputs stay the same.
        backend: As in :class:`~torch_slp.SLPLayer`.
        validate: Likewise.

    Shapes:
        - **input:** ``x`` :math:`(N, F)`, dense or sparse CSR, ``edge_index`` :math:`(2, E)`,
          ``edge_weight`` :math:`(E)`
        - **output:** logits :math:`(N, \text{out\_channels})`
    """

    def __init__(
        self,
        in_channels: int,
        hidden_channels: int,
        out_channels: int,
        num_iters: int = 20,
        lam: float = 10.0,
        *,
        penalty: str = "l1",
        jump: float = 0.5,
        skip: float = 0.1,
        dropout: float = 0.5,
        learn_edge_weights: bool = False,
        cached: bool = False,
        backend: str = "auto",
        validate: bool = True,
    ) -> None:
        super().__init__()
        for name, share in (("skip", skip), ("dropout", dropout)):
            if non_negative(share, name) > 1:
                raise ValueError(f"expected {name} between 0 and 1, got {share}")
        if non_negative(lam, "lam") == 0 or non_negative(jump, "jump") == 0:
            raise ValueError(f"expected lam > 0 and jump > 0, got {lam} and {jump}")
        self.jump = jump
        self.skip = skip
        self.dropout = dropout
        self.cached = cached
        lazy = whole_number(in_channels, "in_channels", -1) == -1
        self.lin1 = (
            torch.nn.LazyLinear(hidden_channels)
            if lazy
            else torch.nn.Linear(in_channels, hidden_channels)
        )
        self.lin2 = torch.nn.Linear(hidden_channels, out_channels)
        options: dict[str, Any] = {"penalty": penalty, "normalize": True, "backend": backend}
        self.deep = SLPLayer(num_iters, lam, validate=validate, **options)
        # It gets the input that the deep layer has checked.
        self.shallow = SLPLayer(math.ceil(2 * num_iters / 5), lam, validate=False, **options)
        self.gate = SimilarityGate(cached) if learn_edge_weights else None
        self._derive()

    def _derive(self) -> None:
        self._cache = SortCache()
        # `to_hetero` copies modules for each type of node, and message passing for each relation.
        self.drop = torch.nn.Dropout(self.dropout).train(self.training)
        self.relation = _Relation(self.deep, self.shallow).train(self.training)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: v for name, v in super().__getstate__().items() if name != "_cache"}
        modules = {name: m for name, m in self._modules.items() if name not in ("drop", "relation")}
        return stamped(state | {"_modules": modules})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(opened(state)[0])
        self._derive()

    def reset_parameters(self) -> None:
        """Draw new weights, and empty the caches."""
        for module in (self.lin1, self.lin2, self.gate):
            if module is not None:
                module.reset_parameters()
        self._cache = SortCache()

    def forward(self, x: Tensor, edge_index: Any, edge_weight: Array = None) -> Tensor:
        """The logits of every node."""
        if isinstance(x, torch.fx.Proxy):
            if self.gate is not None:
                raise ValueError("expected learn_edge_weights=False for to_hetero, got True")
            h = self.lin2(self.drop(self.lin1(self.drop(x)).relu()))
            return self.relation(h, edge_index, edge_weight, self.jump, self.skip)
        if isinstance(self.lin1, torch.nn.LazyLinear) and isinstance(x, Tensor):
            self.lin1(self.lin2.weight.new_zeros((1, x.size(-1))))
        if not isinstance(x, Tensor) or x.dim() != 2 or x.size(1) != self.lin1.in_features:
            raise ValueError(f"expected x of shape [N, {self.lin1.in_features}], got {describe(x)}")
        cache, explanation = self._cache if self.cached else None, explainer_mask(self.deep)
        graph = as_prepared(
            edge_index, edge_weight, x.size(0), cache, explanation, self.deep.validate
        ).to(x.device)
        h = self._encode(x)
        weight = graph.every_weight().to(torch.promote_types(h.dtype, torch.float32))
        if self.gate is not None:
            weight = weight * self.gate(x, graph.pairs)
        return self._smooth(h, graph, weight)

    def _smooth(self, h: Tensor, graph: Prepared, weight: Tensor) -> Tensor:
        return self.relation.smooth(h, graph, weight, self.jump, self.skip)

    def _encode(self, x: Tensor) -> Tensor:
        if x.layout == torch.strided:
            h = self.lin1(F.dropout(x, self.dropout, self.training))
        else:
            h = sparse_linear(x, self.lin1, self.dropout * self.training)
        return self.lin2(F.dropout(h.relu(), self.dropout, self.training))


class _Relation(MessagePassing):
    """The smoothing along one kind of edge, which may join two kinds of node."""

    def __init__(self, deep: SLPLayer, shallow: SLPLayer) -> None:
        super().__init__()
        self.layers = torch.nn.ModuleList([deep, shallow])

    def forward(
        self, h: Any, edge_index: Tensor, weight: Array, jump: float, skip: float
    ) -> Tensor:
        sources = 0
        if isinstance(h, tuple):  # Both sides become one graph, and the targets' rows the result.
            sources, h = h[0].size(0), torch.cat(h)
            edge_index = torch.stack([edge_index[0], edge_index[1] + sources])
        graph = as_prepared(edge_index, weight, h.size(0), None, explainer_mask(self)).to(h.device)
        weight = graph.every_weight().to(torch.promote_types(h.dtype, torch.float32))
        return self.smooth(h, graph, weight, jump, skip)[sources:]

    def smooth(
        self, h: Tensor, graph: Prepared, weight: Tensor, jump: float, skip: float
    ) -> Tensor:
        scale = jump * (1 + degree(graph.pairs, weight, h.size(0))).sqrt().unsqueeze(-1)
        arguments = (h / scale, as_public(Prepared(graph.edges, graph.pairs, weight), MaskedGraph))
        smooth = scale / 2 * (self.layers[0](*arguments) + self.layers[1](*arguments))
        return torch.lerp(smooth.to(h.dtype), h, skip)


class SimilarityGate(torch.nn.Module):
    """sigmoid(slope · cos(xᵢ, xⱼ) + bias) on each edge."""

    def __init__(self, cached: bool) -> None:
        super().__init__()
        self.cached = cached
        self.log_slope = torch.nn.Parameter(torch.empty(()))
        self.bias = torch.nn.Parameter(torch.empty(()))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        torch.nn.init.constant_(self.log_slope, math.log(20))
        torch.nn.init.constant_(self.bias, -3)
        self._last: tuple[list[Tensor], Tensor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def forward(self, x: Tensor, pairs: Tensor) -> Tensor:
        return torch.sigmoid(self.log_slope.exp() * self._similarity(x, pairs) + self.bias)

    def _similarity(self, x: Tensor, pairs: Tensor) -> Tensor:
        if not self.cached or x.requires_grad or torch.compiler.is_compiling():
            return _cosine(x, pairs)
        inputs = [pairs, x]
        if x.layout != torch.strided:
            x = x.to_sparse_csr()
            inputs = [pairs, x.values(), x.col_indices(), x.crow_indices()]
        if self._last is None or not all(map(_same, inputs, self._last[0])):
            with torch.inference_mode(False):
                self._last = [t.clone() for t in inputs], _cosine(x, pairs).clone()
        return self._last[1]


def _same(a: Tensor, b: Tensor) -> bool:
    return a.device == b.device and a.dtype == b.dtype and torch.equal(a, b)


def _cosine(x: Tensor, pairs: Tensor) -> Tensor:
    unit = F.normalize(x if x.layout == torch.strided else x.to_dense(), dim=1)
    blocks = pairs.long().split(max(_BLOCK // x.size(1), 1), dim=1)
    return torch.cat([(unit[block[0]] * unit[block[1]]).sum(1) for block in blocks])


_SimilarityGate = SimilarityGate  # its name in the pickles of the first two releases
