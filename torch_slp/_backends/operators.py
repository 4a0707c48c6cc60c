"""The fused iteration as `torch.library` operators, for autograd and torch.compile."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._graph.edges import Edges, degrees
from .._problem.penalties import PENALTIES
from .._runtime.private import has_storage
from .._runtime.tracing import WAITS, ordinary
from .fused import swept
from .fused.unrolled import Unrolled
from .iteration import Iteration


class Call(NamedTuple):
    """The arguments of the forward operator, which the backward one takes again."""

    targets: Tensor
    weight: Tensor | None
    gamma: Tensor
    beta: Tensor
    pairs: Tensor
    num_iters: int
    penalty: str
    from_targets: bool
    average: bool
    record: bool
    triton: bool = False

    @property
    def differentiable(self) -> tuple[Tensor | None, ...]:
        return self.targets, self.weight, self.gamma, self.beta

    @property
    def iteration(self) -> Iteration:
        return Iteration(self.num_iters, self.penalty, self.from_targets, self.average)


_ARGUMENTS = (
    "Tensor targets, Tensor? weight, Tensor gamma, Tensor beta, Tensor pairs, "
    "int num_iters, str penalty, bool from_targets, bool average, "
    "bool record, bool triton=False"
)
torch.library.define("torch_slp::unroll", f"({_ARGUMENTS}) -> (Tensor, Tensor)", tags=WAITS)
torch.library.define(
    "torch_slp::unroll_backward",
    f"(Tensor seed, Tensor tape, bool coefficients, {_ARGUMENTS})"
    " -> (Tensor, Tensor, Tensor, Tensor)",
    tags=WAITS,
)
torch.library.define(
    "torch_slp::degree",
    "(Tensor pairs, Tensor? weight, SymInt size, bool triton=False) -> Tensor",
    tags=WAITS,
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
    pairs, weight, *_ = inputs
    ctx.save_for_backward(pairs)
    ctx.dtype = weight.dtype


def _differentiate_degree(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
    (pairs,), seed = ctx.saved_tensors, seed.to(ctx.dtype)
    return None, seed.index_select(0, pairs[0]) + seed.index_select(0, pairs[1]), None, None


torch.library.register_autograd(
    "torch_slp::degree", _differentiate_degree, setup_context=_save_pairs
)
degree = torch.ops.torch_slp.degree


def host_launcher(
    edges: Edges,
    targets: np.ndarray,
    weight: np.ndarray | None,
    gamma: np.ndarray,
    beta: np.ndarray,
    iteration: Iteration,
) -> swept.Swept | Unrolled:
    kind = swept.Swept if swept.suits(edges, targets.shape[1], iteration.penalty) else Unrolled
    return kind(edges, targets, weight, gamma, beta, iteration)


class _OnTensors:
    """The launcher of the CPU's kernels, which takes NumPy arrays."""

    def __init__(self, call: Call) -> None:
        edges = Edges.holding(call.pairs, len(call.targets))
        self.inner = host_launcher(
            edges,
            call.targets.numpy(force=True),
            None if call.weight is None else call.weight.numpy(force=True),
            call.gamma.numpy(force=True),
            call.beta.numpy(force=True),
            call.iteration,
        )
        self.tape_size = self.inner.tape_size

    def forward(self, record: bool) -> tuple[Tensor, ...]:
        return tuple(map(torch.from_numpy, self.inner.forward(record)))

    def backward(self, seed: Tensor, tape: Tensor, coefficients: bool) -> tuple[Tensor, ...]:
        gradients = self.inner.backward(seed.numpy(force=True), tape.numpy(), coefficients)
        return tuple(map(torch.from_numpy, gradients))


def _launcher(call: Call) -> Any:
    if not call.triton:
        return _OnTensors(call)
    from .gpu import rows, unrolled

    layout = rows.Rows.holding(call.pairs, len(call.targets))
    return unrolled.Unrolled(
        layout, call.targets, call.weight, call.gamma, call.beta, call.iteration
    )


def _forward(*args: Any) -> tuple[Tensor, ...]:
    call = Call(*args)
    return _launcher(call).forward(call.record)


def _backward(seed: Tensor, tape: Tensor, coefficients: bool, *args: Any) -> tuple[Tensor, ...]:
    launcher = _launcher(Call(*args))
    if len(tape) != launcher.tape_size:
        _, tape = launcher.forward(record=True)
    return launcher.backward(seed, tape, coefficients)


torch.library.impl("torch_slp::unroll", "default", _forward)
torch.library.impl("torch_slp::unroll_backward", "default", _backward)


@torch.library.register_fake("torch_slp::unroll")
def _forward_shapes(*args: Any) -> tuple[Tensor, ...]:
    call = Call(*args)
    size = torch.library.get_ctx().new_dynamic_size() if call.record else 0
    tape = call.targets.new_empty((size,), dtype=torch.uint8)
    return call.targets.new_empty(call.targets.shape), tape


@torch.library.register_fake("torch_slp::unroll_backward")
def _backward_shapes(
    seed: Tensor, tape: Tensor, coefficients: bool, *args: Any
) -> tuple[Tensor, ...]:
    sizes = (Call(*args).pairs.size(1), seed.size(0), seed.size(0)) if coefficients else (0, 0, 0)
    return seed.new_empty(seed.shape), *(seed.new_empty(size) for size in sizes)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    call, (_, tape) = Call(*inputs), output
    ctx.save_for_backward(tape, *call.differentiable, call.pairs)
    ctx.options = (*call.iteration, call.record, call.triton)
    ctx.set_materialize_grads(False)
    # Not while tracing, this keeps the layouts alive.
    if type(call.pairs) is Tensor and not call.triton:
        ctx.edges = Edges.holding(call.pairs, len(call.targets))


def _differentiate(ctx: Any, seed: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
    tape, *tensors = ctx.saved_tensors
    call = Call(*tensors, *ctx.options)
    needed = ctx.needs_input_grad[: len(call.differentiable)]
    gradients: Any
    if seed is None:
        gradients = [None] * len(needed)
    elif torch.is_grad_enabled():  # A graph of the backward pass is wanted; only torch has one.
        gradients = _differentiate_in_torch(seed, call, needed)
    else:
        direct = ordinary(seed, tape) and has_storage(seed)
        run = _backward if direct else torch.ops.torch_slp.unroll_backward
        _, *of_coefficients = needed
        gradients = run(seed, tape, any(of_coefficients), *call)
    wanted = [g if need else None for g, need in zip(gradients, needed, strict=True)]
    return *wanted, *[None] * (len(call) - len(wanted))


def _differentiate_in_torch(
    seed: Tensor, call: Call, needed: tuple[bool, ...]
) -> list[Tensor | None]:
    from .torch import passing  # as late as possible, like all of PyG

    # Views make these partial derivatives: γ and β themselves depend on the weights.
    inputs: list[Any] = [None if t is None else t.view_as(t) for t in call.differentiable]
    targets, weight, gamma, beta = inputs
    incidence = passing.Incidence(passing.IncidencePassing(), call.pairs, weight, targets)
    output = passing.unroll(incidence, targets, gamma, beta, call.iteration)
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
    learning: bool,
) -> Tensor:
    """What `passing.unroll` computes, in the kernels of the CPU or of Triton."""
    # The tape's size depends on the layout, which a compiled graph cannot know. There the
    # backward operator records the tape itself.
    record = learning and not torch.compiler.is_compiling()
    rest = (weight, gamma, beta, pairs, *iteration, record, triton)
    run = _Direct.apply if ordinary(targets, weight, gamma, beta) else torch.ops.torch_slp.unroll
    if targets.dim() == 2:
        return run(targets, *rest)[0]
    *batches, num_nodes, channels = targets.shape
    signals = targets.flatten(0, -3)
    if len(signals) and not PENALTIES[iteration.penalty].separable:
        return torch.stack([run(signal, *rest)[0] for signal in signals]).view(targets.shape)
    output = run(signals.transpose(0, 1).flatten(1), *rest)[0]
    return output.view(num_nodes, *batches, channels).movedim(0, -2).contiguous()
