import itertools
import pickle

import numpy as np
import pytest
import scipy
import torch
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_flow

from torch_slp import Graph, refine
from torch_slp._jobs.refine.alpha_expansion import expand
from torch_slp._jobs.refine.flow_ascent import build_messages, raise_bound
from torch_slp._jobs.refine.many_classes import ManyClasses
from torch_slp._jobs.refine.trws import decode, shifted_costs
from torch_slp._solver.loop import Options

TRUTH = np.kron([[0, 1], [2, 0]], np.ones((10, 14), int))
LOGITS = 2 * np.eye(3)[TRUTH] + np.random.default_rng(0).normal(size=(20, 28, 3))
GRID = Graph.grid(20, 28)


def random_problem(seed, size, classes):
    rng = np.random.default_rng(seed)
    pairs = rng.integers(0, size, (2, rng.integers(0, 3 * size)))
    graph = Graph(pairs, rng.exponential(size=pairs.shape[1]), size)
    logits = rng.normal(size=(size, classes)) * 10.0 ** rng.integers(-1, 2)
    logits[rng.random(logits.shape) < 0.15 * (seed % 2)] = -np.inf
    logits[np.isinf(logits).all(axis=1), 0] = 0
    return logits, graph, float(rng.choice([0.3, 1, 5]))


def energies(logits, graph, lam, labels):
    cost, (i, j) = logits.max(axis=1, keepdims=True) - logits, graph.edge_index.numpy()
    cut = (labels[..., i] != labels[..., j]) @ graph.edge_weight.double().numpy()
    return cost[np.arange(len(cost)), labels].sum(axis=-1) + lam * cut


def assert_proven(result, logits, graph, lam):
    assert result.objective == pytest.approx(energies(logits, graph, lam, result.labels.numpy()))
    assert (result.dual.abs() <= 1).all()
    push = lam / 2 * (graph.incidence().double().T @ result.dual).numpy()
    bound = (logits.max(axis=1, keepdims=True) - logits + push).min(axis=1).sum()
    rounding = 1e-9 + 1e-12 * result.objective
    assert result.lower_bound == pytest.approx(bound, abs=rounding)
    assert result.gap * result.objective == pytest.approx(result.objective - bound, abs=rounding)


@pytest.mark.parametrize("classes", [2, 3, 4])
def test_against_every_labelling(classes):
    every, optimal = np.array(list(itertools.product(range(classes), repeat=7))), 0
    for seed in range(60):
        problem = random_problem(seed, 7, classes)
        result, least = (
            refine(*problem[:2], lam=problem[2], tol=0, kind="logits"),
            energies(*problem, every).min(),
        )
        assert_proven(result, *problem)
        assert result.lower_bound <= least + 1e-9 and result.objective <= 1.05 * least + 1e-9
        optimal += result.objective <= least + 1e-9 and result.gap < 1e-6
    assert optimal >= (60 if classes == 2 else 54)


@pytest.mark.parametrize("seed", range(0, 20, 2))
def test_the_bound_nears_that_of_the_linear_program(seed):
    logits, graph, lam = random_problem(seed, 30, 4)
    ends = scipy.sparse.kron(lam / 2 * graph.incidence().to_dense().double().numpy(), np.eye(4))
    jumps, cost = scipy.sparse.eye(ends.shape[0]), logits.max(axis=1, keepdims=True) - logits
    sums = np.kron(np.eye(30), np.ones(4))
    best = scipy.optimize.linprog(
        np.r_[cost.ravel(), np.ones(ends.shape[0])],
        scipy.sparse.bmat([[ends, -jumps], [-ends, -jumps]]),
        np.zeros(2 * ends.shape[0]),
        np.pad(sums, [(0, 0), (0, ends.shape[0])]),
        np.ones(30),
    ).fun
    assert 0.995 * best <= refine(logits, graph, lam=lam, tol=0).lower_bound <= best + 1e-7


@pytest.mark.parametrize("seed", range(10))
def test_an_expansion_is_the_best_of_its_moves(seed):
    logits, graph, lam = random_problem(2 * seed, 8, 4)
    edge_cost, cost = (
        lam * graph.edge_weight.double().numpy(),
        logits.max(1, keepdims=True) - logits,
    )
    potts = ManyClasses(graph._prepared.edges, edge_cost, cost, Options())
    potts.advance(seed % 3)
    labels = np.random.default_rng(seed).integers(0, 4, 8)
    moves = np.where(list(itertools.product([0, 1], repeat=8)), 1, labels)
    expand(potts.cuts, potts.model, shifted_costs(potts.model), labels, 1)
    found = energies(logits, graph, lam, labels)
    assert found == pytest.approx(energies(logits, graph, lam, moves).min())


@pytest.mark.parametrize("seed", range(20))
def test_messages_from_flows_give_a_valid_bound_whatever_the_labels(seed):
    logits, graph, lam = random_problem(seed, 7, 4)
    cost, weight = logits.max(axis=1, keepdims=True) - logits, graph.edge_weight.double().numpy()
    potts = ManyClasses(graph._prepared.edges, lam * weight, cost, Options())
    least = energies(logits, graph, lam, np.indices([4] * 7).reshape(7, -1).T).min()
    labels = (cost + 5 * np.random.default_rng(seed).random(cost.shape)).argmin(axis=1)
    build_messages(potts.cuts, potts.model, labels)
    first = decode(potts.model, labels, *potts.scratch)
    raise_bound(potts.cuts, potts.model)
    assert first - 1e-9 <= decode(potts.model, labels, *potts.scratch) <= least + 1e-9
    assert (np.ptp(potts.model.messages, axis=1) <= lam * weight * (1 + 1e-12)).all()


@pytest.mark.filterwarnings("ignore:the classes have collapsed")
@pytest.mark.parametrize("lam", [10.0, 1e4])
def test_large_regions_are_proven_in_few_iterations(lam):
    truth = np.arange(90 * 90) * 4 // 90**2
    logits = np.eye(4)[truth] + np.random.default_rng(0).normal(size=(len(truth), 4))
    result = refine(logits, Graph.grid(90, 90), lam=lam)
    assert_proven(result, logits, result.graph, lam)
    assert result.converged and result.num_iters <= 40


@pytest.mark.filterwarnings("ignore:the classes have collapsed")
def test_a_random_graph_is_proven_without_expansions(monkeypatch):
    """Its decoded labels are far from consistent, which sweeps over single nodes mend."""
    monkeypatch.delattr(ManyClasses, "_expand_classes")
    rng, size = np.random.default_rng(0), 30_000
    graph = Graph(rng.integers(size, size=(2, 4 * size)), num_nodes=size)
    logits = np.eye(5)[np.arange(size) * 5 // size] + rng.normal(size=(size, 5))
    result = refine(logits, graph, lam=1.01)
    assert_proven(result, logits, graph, 1.01)
    assert result.converged and result.num_iters <= 9


def test_one_fraction_among_whole_numbers_makes_a_map_of_probabilities():
    scores = (np.arange(300 * 300) >= 45_000).astype(float)
    scores[1] = 0.6
    assert refine(scores, Graph.grid(300, 300)).labels.sum() == 45_000


def test_two_classes_on_a_long_chain_at_a_great_lam():
    truth = np.arange(20_000) // 10_000
    logits = np.eye(2)[truth] + np.random.default_rng(0).normal(size=(len(truth), 2))
    result = refine(logits, Graph.chain(len(truth)), lam=3000.0)
    assert_proven(result, logits, result.graph, 3000.0)
    assert result.gap < 1e-9 and np.mean(result.labels.numpy() == truth) > 0.999


def test_two_classes_against_scipys_maximum_flow():
    logits = (10 * LOGITS[..., :2]).round().reshape(-1, 2)  # SciPy takes integer capacities.
    cost, (i, j) = logits.max(axis=1, keepdims=True) - logits, GRID.edge_index.numpy()
    source, sink = len(cost), len(cost) + 1
    capacity = np.zeros((sink + 1, sink + 1), np.int32)
    capacity[i, j] = capacity[j, i] = 15
    capacity[source, :source], capacity[:source, sink] = cost.T
    flow = maximum_flow(csr_matrix(capacity), source, sink).flow_value
    result = refine(logits, GRID, lam=15.0)
    assert result.objective == flow > 0 and result.gap < 1e-12


@pytest.mark.parametrize("classes", [2, 3])
def test_a_large_graph_in_any_order(classes):
    rng, edges = np.random.default_rng(0), Graph.grid(130, 130).edge_index.numpy()
    graph = Graph(rng.permutation(130**2)[edges], rng.random(edges.shape[1]))
    logits = rng.normal(size=(130**2, classes))
    result = refine(logits, graph)
    assert_proven(result, logits, graph, 1.0)
    assert result.gap < 2e-3


def test_a_gap_that_cannot_close():
    """Each corner of a triangle forbids its own class: the relaxation has 1.5, and labels 2."""
    result = refine(np.where(np.eye(3), -np.inf, 0), [[0, 1, 2], [1, 2, 0]])
    assert result.objective == 2 and result.lower_bound == pytest.approx(1.5, abs=0.01)
    assert not result.converged and result.num_iters < 50 and "does not close" in repr(result)


FORMS = {
    "rows": (LOGITS.reshape(-1, 3), (560,)),
    "classes first": (LOGITS.transpose(2, 0, 1), (20, 28)),
    "a batch of one": (
        torch.tensor(LOGITS, requires_grad=True).permute(2, 0, 1)[None],
        (1, 20, 28),
    ),
    "probabilities": (scipy.special.softmax(LOGITS, axis=2), (20, 28)),
    "float32": (LOGITS.astype(np.float32) + 7, (20, 28)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_labels(form):
    (scores, shape), given = FORMS[form], LOGITS.copy()
    expected = pickle.loads(pickle.dumps(refine(LOGITS, GRID))).labels
    assert (expected.numpy() == TRUTH).mean() > 0.98 and np.array_equal(LOGITS, given)
    for graph in (GRID, GRID.edge_index):
        assert torch.equal(refine(scores, graph).labels, expected.reshape(shape))


def test_classes_and_single_scores():
    chain = Graph.chain(7)
    result = refine([5, 5, 90, 5, -1, 90, 90], chain, lam=0.8, y=[-1, -1, -1, -1, 90, -1, -1])
    assert result.labels.tolist() == [5, 5, 5, 5, 90, 90, 90]
    assert result.objective == pytest.approx(1.8) and result.classes.tolist() == [5, 90]
    share = np.array([0.1, 0.1, 0.6, 0.1, 0.9, 0.9, 0.9])
    for scores in (share, scipy.special.logit(share), share[:, None]):
        assert refine(scores, chain).objective == pytest.approx(np.log(1.5) + 1)
    assert refine([3, 3, 3], Graph.chain(3)).labels.tolist() == [3, 3, 3]


def test_one_hot_rows_cannot_change():
    with pytest.warns(UserWarning, match="argmax"):
        assert np.array_equal(refine(np.eye(3)[TRUTH], GRID, lam=100).labels, TRUTH)


def test_what_must_stay_is_forbidden_or_unknown():
    scores = [[0.9, 0.1, 0], [np.nan] * 3, [0.5, 0, 0.5], [0.8, 0.1, 0.1]]
    assert refine(scores, Graph.chain(4), lam=1e6).labels.tolist() == [0] * 4
    result = refine(scores, Graph.chain(4), [1, 2, 2.0], y=[1, -1, -1, -1], lam=1e6)
    assert result.labels.tolist() == [1, 0, 0, 0]
    assert result.objective == pytest.approx(1e6 + np.log(9))
    with pytest.warns(UserWarning, match="1 nodes have no path to any evidence"):
        assert refine(scores, [[0], [2]]).labels.tolist() == [0] * 4


@pytest.mark.parametrize(
    ("scores", "options", "message"),
    [
        (LOGITS[1:], {}, r"560 nodes.*\[19, 28, 3\]"),
        (LOGITS.transpose(1, 0, 2), {}, "shape of its grid"),
        (
            np.where(TRUTH[..., None] == 2, -np.inf, LOGITS),
            {},
            "allow a class, got none at node 280",
        ),
        (np.eye(4)[TRUTH + 1][..., :3], {}, "allow a class"),
        (np.where(LOGITS > 4, np.nan, LOGITS), {}, "all of a row or none"),
        (1.0 * TRUTH, {}, "classes as integers"),
        (TRUTH - 2, {}, "classes from 0"),
        (LOGITS, {"y": np.where(TRUTH, 3, -1)}, "below 3 in y"),
        (LOGITS, {"y": TRUTH.T - 1}, r"y of shape \[20, 28\]"),
        (
            np.array([[0.5, 0, 0.5], [0, 1, 0], [0.5, 0, 0.5]])[TRUTH],
            {"y": TRUTH - 1},
            "which they forbid",
        ),
        (LOGITS, {"lam": -1}, "lam"),
        ([], {}, "at least one node"),
    ],
)
def test_bad_input(scores, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        refine(scores, GRID, **options)


def test_progress_and_interruption(capsys, monkeypatch):
    refine(LOGITS, GRID, progress=True)
    assert "it" in capsys.readouterr().err

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ManyClasses, "record", interrupt)
    with pytest.raises(KeyboardInterrupt):
        refine(LOGITS, GRID)
