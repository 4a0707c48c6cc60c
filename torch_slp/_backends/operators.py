"""The fused iteration as `torch.library` operators, for autograd and torch.compile."""

from typing import Any

import torch
from torch import Tensor

from .._arguments import ordinary
from .._graph.edges import Edges, degrees
from .._penalties import PENALTIES
from .._private import has_storage
from .fused import swept
from .fused.unrolled import Unrolled
from .iteration import Iteration, learns

Inputs = tuple[Tensor, Tensor | None, Tensor, Tensor]  # the targets, w, γ and β
_ARGUMENTS = (
    "Tensor targets, Tensor? weight, Tensor gamma, Tensor beta, Tensor pairs, "
    "int num_iters, str penalty, bool from_targets, bool average"
)
torch.library.define(
    "torch_slp::unroll", f"({_ARGUMENTS}, bool record, bool triton=False) -> (Tensor, Tensor)"
)
torch.library.define(
    "torch_slp::unroll_backward",
    f"(Tensor seed, Tensor tape, bool coefficients, {_ARGUMENTS}, bool triton=False)"
    " -> (Tensor, Tensor, Tensor, Tensor)",
)
torch.library.define(
    "torch_slp::degree", "(Tensor pairs, Tensor? weight, SymInt size, bool triton=False) -> Tensor"
)


@torch.library.impl("torch_slp::degree", "default")
def _degree(pairs: Tensor, weight: Tensor | None, size: int, triton: bool = False) -> Tensor:
    if triton:
        from .gpu import unrolled

        weight = pairs.new_ones(pairs.size(1)) if weight is None else weight
        return unrolled.degrees(pairs, weight.double(), size)
    values = None if weight is None else weight.contiguous().numpy(force=True)
    return torch.from_numpy(degrees(pairs.numpy(), values, size))


@torch.library.register_fake("torch_slp::degree")
def _degree_shape(pairs: Tensor, weight: Tensor | None, size: int, triton: bool = False) -> Tensor:
    return pairs.new_empty((size,), dtype=torch.float64)


def _save_pairs(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0])
    ctx.dtype = inputs[1].dtype


def _differentiate_degree(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
    (pairs,), seed = ctx.saved_tensors, seed.to(ctx.dtype)
    return None, seed.index_select(0, pairs[0]) + seed.index_select(0, pairs[1]), None, None


torch.library.register_autograd(
    "torch_slp::degree", _differentiate_degree, setup_context=_save_pairs
)
degree = torch.ops.torch_slp.degree


class _OnTensors:
    """The launcher of the CPU's kernels, which takes NumPy arrays."""

    def __init__(self, pairs: Tensor, tensors: Inputs, iteration: Iteration) -> None:
        targets, weight, gamma, beta = tensors
        edges = Edges.holding(pairs, len(targets))
        sweeps = swept.suits(edges, targets.size(1), iteration.penalty)
        self.inner = (swept.Swept if sweeps else Unrolled)(
            edges,
            targets.numpy(force=True),
            None if weight is None else weight.numpy(force=True),
            gamma.numpy(force=True),
            beta.numpy(force=True),
            iteration,
        )
        self.tape_size = self.inner.tape_size

    def forward(self, record: bool) -> tuple[Tensor, ...]:
        return tuple(map(torch.from_numpy, self.inner.forward(record)))

    def backward(self, seed: Tensor, tape: Tensor, coefficients: bool) -> tuple[Tensor, ...]:
        gradients = self.inner.backward(seed.numpy(force=True), tape.numpy(), coefficients)
        return tuple(map(torch.from_numpy, gradients))


def _launcher(args: tuple[Any, ...], triton: bool = False) -> Any:
    targets, weight, gamma, beta, pairs, *plan = args
    tensors, iteration = (targets, weight, gamma, beta), Iteration(*plan)
    if not triton:
        return _OnTensors(pairs, tensors, iteration)
    from .gpu import rows, unrolled

    return unrolled.Unrolled(rows.Rows.holding(pairs, len(targets)), *tensors, iteration)


def _forward(*args: Any) -> tuple[Tensor, ...]:
    return _launcher(args[:9], *args[10:]).forward(record=args[9])


def _backward(seed: Tensor, tape: Tensor, coefficients: bool, *args: Any) -> tuple[Tensor, ...]:
    launcher = _launcher(args[:9], *args[9:])
    if len(tape) != launcher.tape_size:
        tape = launcher.forward(record=True)[1]
    return launcher.backward(seed, tape, coefficients)


torch.library.impl("torch_slp::unroll", "default", _forward)
torch.library.impl("torch_slp::unroll_backward", "default", _backward)


@torch.library.register_fake("torch_slp::unroll")
def _forward_shapes(targets: Tensor, *args: Any) -> tuple[Tensor, ...]:
    size = torch.library.get_ctx().new_dynamic_size() if args[8] else 0
    return targets.new_empty(targets.shape), targets.new_empty((size,), dtype=torch.uint8)


@torch.library.register_fake("torch_slp::unroll_backward")
def _backward_shapes(
    seed: Tensor, tape: Tensor, coefficients: bool, *args: Any
) -> tuple[Tensor, ...]:
    sizes = (args[4].size(1), seed.size(0), seed.size(0)) if coefficients else (0, 0, 0)
    return seed.new_empty(seed.shape), *(seed.new_empty(size) for size in sizes)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(output[1], *inputs[:5])
    ctx.iteration, ctx.triton = Iteration(*inputs[5:9]), inputs[10]
    ctx.set_materialize_grads(False)
    # Not while tracing, this keeps the layouts alive.
    if type(inputs[4]) is Tensor and not ctx.triton:
        ctx.edges = Edges.holding(inputs[4], len(inputs[0]))


def _differentiate(ctx: Any, seed: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
    tape, *tensors = ctx.saved_tensors
    needed = ctx.needs_input_grad[:4]
    gradients: Any
    if seed is None:
        gradients = [None] * 4
    elif torch.is_grad_enabled():  # A graph of the backward pass is wanted; only torch has one.
        gradients = _differentiate_in_torch(seed, tensors, needed, ctx.iteration)
    else:
        direct = ordinary(seed, tape) and has_storage(seed)
        run = _backward if direct else torch.ops.torch_slp.unroll_backward
        gradients = run(seed, tape, any(needed[1:]), *tensors, *ctx.iteration, ctx.triton)
    return *(g if need else None for g, need in zip(gradients, needed, strict=True)), *[None] * 7


def _differentiate_in_torch(
    seed: Tensor, tensors: list[Any], needed: tuple[bool, ...], iteration: Iteration
) -> list[Tensor | None]:
    from . import passing  # as late as possible, like all of PyG

    # Views make these partial derivatives: γ and β themselves depend on the weights.
    targets, weight, gamma, beta = (None if t is None else t.view_as(t) for t in tensors[:4])
    inputs: list[Any] = [targets, weight, gamma, beta]
    incidence = passing.Incidence(passing.IncidencePassing(), tensors[4], weight, inputs[0])
    output = passing.unroll(incidence, inputs[0], inputs[2], inputs[3], iteration)
    wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
    found = iter(torch.autograd.grad(output, wanted, seed, create_graph=True, allow_unused=True))
    return [next(found) if need else None for need in needed]


torch.library.register_autograd("torch_slp::unroll", _differentiate, setup_context=_save)


class _Direct(torch.autograd.Function):
    """The operator without the dispatcher, which takes as long as iterating on a small graph."""

    @staticmethod
    def forward(ctx: Any, *args: Any) -> tuple[Tensor, ...]:
        output = _forward(*args)
        _save(ctx, args, output)
        return output

    backward = staticmethod(_differentiate)


def unroll(
    pairs: Tensor,
    weight: Tensor | None,
    targets: Tensor,
    gamma: Tensor,
    beta: Tensor,
    iteration: Iteration,
    triton: bool,
) -> Tensor:
    """What `passing.unroll` computes, in the kernels of the CPU or of Triton."""
    # The tape's size depends on the layout, which a compiled graph cannot know. There the
    # backward operator records the tape itself.
    record = learns(targets, weight, gamma, beta) and not torch.compiler.is_compiling()
    rest = (weight, gamma, beta, pairs, *iteration, record, triton)
    run = _Direct.apply if ordinary(targets, weight, gamma, beta) else torch.ops.torch_slp.unroll
    if targets.dim() == 2:
        return run(targets, *rest)[0]
    batch, num_nodes, channels = targets.shape
    if batch and not PENALTIES[iteration.penalty].separable:
        return torch.stack([run(signal, *rest)[0] for signal in targets])
    side_by_side = targets.transpose(0, 1).reshape(num_nodes, batch * channels)
    output = run(side_by_side, *rest)[0]
    return output.view(num_nodes, batch, channels).transpose(0, 1).contiguous()
