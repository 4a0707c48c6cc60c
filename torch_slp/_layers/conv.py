"""The layer that stands where APPNP does."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends.iteration import Iteration
from .._graph.edges import Edges
from .._graph.inputs import WrongSize
from .._inputs.arguments import Array, as_signal, non_negative, share, whole_number
from .._runtime.stored import public
from .._runtime.tracing import lasting, ordinary, readable
from .base import Propagation, on_device_of
from .bipartite import as_one_graph
from .observations import explain_signal, seems_sound
from .smoothing import ByNode, Smoothing, smooth
from .steps import degree_sums, is_plain, steps

_LEAST_DEGREE = 1e-20  # The gradient of 1/s overflows in float32 not far below.
_MOST_KEPT = 8  # settings on one graph, as of the layers of one model
_SKIP = 0.5  # of `alpha`: the share of the input that is mixed into the output


def _last_used(edges: Edges) -> dict[tuple[Any, ...], ByNode]:
    """A graph's values by node for a few settings, which the layers fill in."""
    return {}


@public
class SLPConv(Propagation):
    r"""Total-variation propagation in the place of PyG's ``APPNP``, with the same arguments.

    APPNP lets a neighbour pull on a node in proportion to their difference. Here the pull stops
    growing at about ``jump``, so a few misleading edges cannot outvote the others. It is ``K``
    iterations of :class:`SLPLayer` (`Jung 2018 <https://doi.org/10.3389/fams.2018.00022>`_) on

    .. math::
        \min_z \sum_i \hat d_i \|z_i - x_i / s_i\|^2 + \frac{2(1 - \alpha)}{\alpha} R(z),
        \qquad s_i = \text{jump} \cdot \hat d_i^{1/4},

    where :math:`\hat d` is the degree with a self-loop. The output is
    :math:`(1 - \alpha/2) \, s z + (\alpha/2) \, x`. It is differentiable in ``x`` and
    ``edge_weight``. The graph is undirected, and self-loops that it lists are ignored.

    APPNP scales by the square root of the degree. With the fourth root, a node that has been given
    many edges does not tolerate much greater differences for it.

    Args:
        K: The number of iterations.
        alpha: The teleport probability. 1 returns the input, and less smooths more.
        dropout: The probability with which an edge is dropped in training, once in each call.
        cached: Keep the sort of the last ``edge_index``. Unlike APPNP's, it is never stale.
        add_self_loops: Add 1 to each degree in :math:`\hat d`.
        normalize: Scale by the degrees. Without that :math:`\hat d` is 1, for weights that are
            normalised already.
        jump: About the difference between neighbours from which on they pull no harder. The
            default suits logits. Less tolerates more misleading edges, and smooths less.
        penalty: As in :class:`SLPLayer`.
        backend: Likewise.
        validate: Likewise.
        **kwargs: ``node_dim`` and ``flow``, as for any ``MessagePassing`` module.

    Shapes:
        - **input:** ``x`` :math:`(N, C)` or :math:`(*, N, C)`, ``edge_index`` :math:`(2, E)`,
          ``edge_weight`` :math:`(E)`
        - **output:** the shape and dtype of ``x``
    """

    def __init__(
        self,
        K: int = 10,
        alpha: float = 0.1,
        dropout: float = 0.0,
        cached: bool = False,
        add_self_loops: bool = True,
        normalize: bool = True,
        *,
        jump: float = 1.6,
        penalty: str = "l1",
        backend: str = "auto",
        validate: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(penalty, cached, backend, validate, **kwargs)
        self.K = whole_number(K, "K", 0)
        self.alpha, self.dropout = share(alpha, "alpha"), share(dropout, "dropout")
        self.add_self_loops, self.normalize = bool(add_self_loops), bool(normalize)
        self.jump = non_negative(jump, "jump")
        if self.jump == 0:
            raise ValueError("expected jump > 0, got 0")

    def forward(self, x: Array, edge_index: Any, edge_weight: Array = None) -> Tensor:
        """Smooth ``x``.

        Args:
            x: The signal. A pair ``(x_src, x_dst)``, as in ``to_hetero``, gives the second side.
            edge_index: The graph, in any form that :class:`Graph` takes.
            edge_weight: Its weights. Beside a ``Graph``, they follow ``Graph.edge_index``.
        """
        if isinstance(x, tuple):
            both = self.forward(*as_one_graph(x, edge_index, edge_weight, self.flow, self.node_dim))
            axis = self.node_dim if both.dim() > 1 else 0
            return both.narrow(axis, x[0].size(axis), x[1].size(axis))
        x = as_signal(x, "x")
        signal = self._nodes_last_but_one(x)
        try:
            pairs, weight = on_device_of(signal, self._prepare(signal, edge_index, edge_weight))
        except WrongSize as error:
            rows, _ = self._image_as_rows(x, edge_index, error)
            return self.forward(rows, edge_index, edge_weight).reshape(x.shape)
        if self._checks(signal) and readable(signal) and not seems_sound(signal):
            explain_signal(signal)
        if not self.K:
            return x
        backend = self._backend_for(signal)
        dropped = weight
        if self.dropout and self.training:
            dropped = F.dropout(
                signal.new_ones(pairs.size(1)) if weight is None else weight, self.dropout
            )
        if dropped is None and backend == "fused" and ordinary(signal):
            by_node = self._by_node_if_unweighted(pairs, signal)
        else:
            by_node = self._by_node(pairs, weight, dropped, signal, backend)
        iteration = Iteration(self.K, self.penalty, from_targets=True, average=True)
        how = Smoothing(pairs, dropped, by_node, iteration, _SKIP * self.alpha)
        return self._like(x, smooth(signal, how, backend, self))

    def _by_node_if_unweighted(self, pairs: Tensor, signal: Tensor) -> ByNode:
        """They last as long as the graph does."""
        kept = Edges.holding(pairs, signal.size(-2)).derived(_last_used)
        key = (self.alpha, self.jump, self.normalize, self.add_self_loops, signal.dtype)
        found = kept.get(key)
        if found is None:
            with lasting():
                found = self._by_node(
                    pairs, weight=None, dropped=None, signal=signal, backend="fused"
                )
            if len(kept) >= _MOST_KEPT:
                kept.clear()
            kept[key] = found
        return found

    def _by_node(
        self,
        pairs: Tensor,
        weight: Tensor | None,
        dropped: Tensor | None,
        signal: Tensor,
        backend: str,
    ) -> ByNode:
        sums = degree_sums(pairs, weight, signal, backend)
        node_weight, inward, outward = self._by_degree(sums, backend)
        if dropped is not weight:
            sums = degree_sums(pairs, dropped, signal, backend)
        # Both terms of the objective are taken times alpha, so that it may be 0.
        gamma, beta = steps(
            sums, node_weight, 2 * (1 - self.alpha), normalize=False, backend=backend
        )
        return ByNode(gamma, beta, inward, outward)

    def _by_degree(self, sums: Tensor, backend: str) -> tuple[Tensor, ...]:
        """The node weights, and the factors on the way in and on the way out."""
        plain = is_plain(backend, sums)
        d: Any = sums.numpy(force=True) if plain else sums
        if not self.normalize:
            d = d**0
        elif self.add_self_loops:
            d = d + 1
        else:
            d = d.clip(min=_LEAST_DEGREE)
        scale = self.jump * (d**0.5) ** 0.5
        parts = (self.alpha * d, 1 / scale, (1 - _SKIP * self.alpha) * scale)
        return tuple(map(torch.from_numpy, parts)) if plain else parts

    def __repr__(self) -> str:
        return f"{type(self).__name__}(K={self.K}, alpha={self.alpha}, jump={self.jump})"
