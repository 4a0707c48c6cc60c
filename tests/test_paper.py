"""Algorithm 1 against the NumPy reference, and against what the paper proves."""

import numpy as np
import oracles
import pytest
import torch
from graphs import KINDS, PENALTIES, assert_close, make_graph, make_signal

from torch_slp import Graph, SLPLayer, reference, solve, theory, total_variation


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("num_iters", [1, 2, 45])
def test_backends_agree_with_both_algorithms(kind, num_iters, backend):
    graph, (x, mask) = make_graph(kind), make_signal(3)
    problem = (graph.edge_index.numpy(), graph.edge_weight.numpy(), x.numpy(), mask.numpy())
    average = reference.algorithm1(*problem, num_iters)
    assert_close(reference.algorithm2(*problem, num_iters, "average"), average)
    assert_close(SLPLayer(num_iters, backend=backend)(x, graph, mask=mask), average)
    last = SLPLayer(num_iters, output="last", backend=backend)(x, graph, mask=mask)
    assert_close(last, reference.algorithm2(*problem, num_iters))
    options = {"method": "paper", "tol": 0, "max_iter": num_iters, "backend": backend}
    solution = solve(x, graph, mask=mask, **options)
    assert_close(solution.x, average)
    assert solution.num_iters == num_iters


def test_every_backend_takes_the_steps_of_the_reference(any_backend):
    graph, (x, mask) = make_graph("grid"), make_signal(3)
    problem = (graph.edge_index.numpy(), graph.edge_weight.numpy(), x.numpy(), mask.numpy())
    expected, options = reference.algorithm1(*problem, 4), {"mask": mask, "backend": any_backend}
    assert_close(SLPLayer(4, backend=any_backend)(x, graph, mask=mask), expected)
    assert_close(solve(x, graph, method="paper", tol=0, max_iter=4, **options).x, expected)


@pytest.mark.parametrize("channels", [1, 2, 7, 19])
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-10), (torch.float32, 1e-5)])
def test_any_number_of_channels(channels, dtype, atol, backend):
    graph, (x, mask) = make_graph("grid"), make_signal(channels)
    problem = (graph.edge_index.numpy(), graph.edge_weight.numpy(), x.numpy(), mask.numpy())
    out = SLPLayer(20, backend=backend)(x.to(dtype), graph, mask=mask)
    assert out.dtype == dtype
    assert_close(out, reference.algorithm1(*problem, 20), atol)


@pytest.mark.parametrize("channels", [1, 2])
def test_a_large_grid_takes_the_contiguous_loads(channels):
    graph, (x, mask) = Graph.grid(100, 90), make_signal(channels, size=9000)
    fused, eager = (SLPLayer(9, backend=b)(x, graph, mask=mask) for b in ("fused", "torch"))
    assert_close(fused, eager)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_solver_and_the_layer_take_the_same_soft_steps(penalty, backend):
    graph, (x, mask) = make_graph("clustered"), make_signal(3)
    c = torch.tensor([0, 0.5, torch.inf] * 10).double()
    expected = SLPLayer(31, 0.7, penalty=penalty, backend="torch")(x, graph, None, mask, c)
    options = {"lam": 0.7, "node_weight": c, "penalty": penalty, "backend": backend}
    solution = solve(x, graph, mask=mask, method="paper", tol=0, max_iter=31, **options)
    assert_close(solution.x, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_theorem_1_holds_at_every_step(kind):
    graph, (x, mask) = make_graph(kind), make_signal(1)
    y = x[:, 0].where(mask, torch.nan)
    minimiser = oracles.highs(graph, y.numpy())
    optimum = total_variation(minimiser, graph)
    for k in range(1, 151):
        average = SLPLayer(k)(y, graph, mask=mask)
        bound = theory.theorem1_bound(average, minimiser, graph, num_iters=k)
        assert -1e-9 <= total_variation(average, graph) - optimum <= bound
        assert theory.guaranteed_iterations(y, graph, accuracy=bound) >= k
    enough = theory.guaranteed_iterations(y, graph, accuracy=0.05)
    assert total_variation(SLPLayer(enough)(y, graph, mask=mask), graph) - optimum <= 0.05


def test_guaranteed_iterations_by_hand():
    # Two classes, three edges. Each edge counts 1 + the squares at its ends, in each channel.
    assert theory.guaranteed_iterations([0, -1, -1, 1], Graph.chain(4), accuracy=0.5) == 32


@pytest.mark.parametrize(
    ("k", "error", "bound"),
    [
        (1, 0.99899900, 15.968),
        (10, 0.43438934, 1.7897),
        (100, 0.07939898, 0.20155),
        (10000, 0.00114310, 0.0022452),
    ],
)
def test_the_chain_table(k, error, bound, backend):
    chain = theory.chain_example(1000)
    solution = solve(chain.y, chain.graph, method="paper", tol=0, max_iter=k, backend=backend)
    assert solution.objective - chain.optimum == pytest.approx(error, abs=5e-9)
    found = theory.theorem1_bound(solution.x, chain.minimiser, chain.graph, num_iters=k)
    assert found == pytest.approx(bound, rel=5e-5)


def test_the_chain_lower_bound_holds_and_the_papers_does_not():
    chain = theory.chain_example(60)
    assert_close(oracles.highs(chain.graph, chain.y.numpy()), chain.minimiser)
    outputs = [SLPLayer(k)(chain.y, chain.graph, mask=[0, 59]) for k in range(1, 60)]
    errors = [total_variation(x, chain.graph).item() - chain.optimum for x in outputs]
    assert all(error >= chain.lower_bound(k) - 1e-15 for k, error in enumerate(errors, 1))
    assert errors[0] == pytest.approx(chain.lower_bound(1))
    assert errors[0] < 1 - 1 / 60


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("penalty", PENALTIES)
def test_renumbering_and_flipping_change_nothing(seed, penalty, backend):
    rng, graph, (x, mask) = np.random.default_rng(seed), make_graph("random", seed), make_signal(2)
    new, order = rng.permutation(30), rng.permutation(len(graph.edge_weight))
    edges = new[graph.edge_index.numpy()]
    edges = np.where(rng.random(len(order)) < 0.5, edges, edges[::-1])[:, order]
    old, weights = np.argsort(new), graph.edge_weight[order]
    layer = SLPLayer(15, seed % 2, penalty=penalty, backend=backend)
    assert_close(layer(x[old], edges, weights, mask[old])[new], layer(x, graph, mask=mask))
    options = {"lam": seed % 2, "penalty": penalty, "backend": backend, "tol": 0, "max_iter": 60}
    moved = solve(x[old], edges, weights, mask[old], **options)
    assert moved.objective == pytest.approx(solve(x, graph, mask=mask, **options).objective)
