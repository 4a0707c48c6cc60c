import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import rank_jobs
import torch
from graphs import PENALTIES, assert_close, make_graph, make_signal
from ranks import Ranks

from torch_slp import Graph, distributed, solve

pytestmark = [pytest.mark.filterwarnings("ignore:.*no path"), pytest.mark.xdist_group("ranks")]

# Three components of ten nodes, which these blocks cut across. Nodes 20 to 29 have no labels.
GRAPH = make_graph("scattered")
EDGES = np.hstack([GRAPH.edge_index, GRAPH.edge_index.flip(0)[:, ::3], GRAPH.edge_index[:, ::4]])
WEIGHTS = np.random.default_rng(0).uniform(0, 2, EDGES.shape[1]) * (np.arange(EDGES.shape[1]) != 5)
X, MASK = (values.numpy() for values in make_signal(2))
Y = np.where((MASK & (np.arange(30) < 17))[:, None], X, np.nan)
BLOCKS = {
    "one rank": [0, 30],
    "two ranks": [0, 13, 30],
    "a rank without labels": [0, 4, 17, 30],
    "a rank without nodes": [0, 15, 15, 30],
}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    with Ranks(3, tmp_path_factory.mktemp("ranks") / "store") as running:
        yield running


def split(bounds, y=Y, edges=EDGES, weights=WEIGHTS):
    """Edges go to ranks at random, and of three ranks the first gets none."""
    size = len(bounds) - 1
    holder = np.random.default_rng(1).integers(size == 3, size, edges.shape[1])
    return [
        {
            "y": y[first:last] if last > first else np.empty(0),
            "edge_index": edges[:, holder == rank],
            "edge_weight": weights[holder == rank] if (holder == rank).any() else None,
        }
        for rank, (first, last) in enumerate(itertools.pairwise(bounds))
    ]


def run(ranks, parts, **options):
    results = ranks.run(rank_jobs.solve, parts, options)[: len(parts)]
    for result in results:
        if isinstance(result, Exception):
            raise result
    for name in ("objective", "lower_bound", "gap", "num_iters", "converged", "warnings"):
        assert all(result[name] == results[0][name] for result in results)
    joined = [name for name in ("x", "reachable", "labels") if results[0][name] is not None]
    merged = {name: np.concatenate([result[name] for result in results]) for name in joined}
    return results[0] | merged | {"each": results}


@pytest.mark.parametrize("blocks", BLOCKS)
def test_the_paper_method_gives_the_same_iterates(ranks, blocks, backend):
    options = {"method": "paper", "tol": 0, "max_iter": 47, "backend": backend}
    alone, shared = (
        solve(Y, EDGES, WEIGHTS, **options),
        run(ranks, split(BLOCKS[blocks]), **options),
    )
    assert_close(shared["x"], alone.x, 1e-13)
    assert shared["objective"] == pytest.approx(alone.objective, rel=1e-12)
    assert shared["lower_bound"] == pytest.approx(alone.lower_bound, rel=1e-12)
    duals = dict(
        zip(map(tuple, alone.graph.edge_index.T.tolist()), alone.dual.numpy(), strict=True)
    )
    for part in shared["each"]:
        expected = np.array([duals[tuple(edge)] for edge in part["edges"].T]).reshape(-1, 2)
        assert_close(part["dual"], expected, 1e-13)


@pytest.mark.parametrize("blocks", BLOCKS)
@pytest.mark.parametrize(("penalty", "lam"), list(zip(PENALTIES, (0, 0.5, 0.5), strict=True)))
def test_the_default_method_gives_the_same_objective(ranks, blocks, penalty, lam, backend):
    options = {"penalty": penalty, "lam": lam, "tol": 1e-9, "backend": backend}
    alone, shared = (
        solve(Y, EDGES, WEIGHTS, **options),
        run(ranks, split(BLOCKS[blocks]), **options),
    )
    assert (shared["converged"], shared["warm"]) == (True, 0)
    assert shared["objective"] == pytest.approx(alone.objective, rel=2e-9)
    assert shared["reachable"].tolist() == alone.reachable.tolist()
    assert_close(shared["x"][20:], alone.x[20:])
    assert shared["warnings"][0].startswith(f"{(~alone.reachable).sum()} nodes have no path")


@pytest.mark.parametrize("classes", [[7, 3, 3], [7, 3, 1000]])
def test_classes_that_only_some_ranks_know(ranks, classes):
    y = np.full(30, -1)
    y[[0, 9, 28]] = classes
    alone, shared = solve(y, EDGES, WEIGHTS), run(ranks, split([0, 4, 17, 30], y))
    assert shared["labels"].tolist() == alone.labels.tolist()
    assert shared["objective"] == pytest.approx(alone.objective, rel=1e-4)


def test_iterations_talk_only_to_neighbours(ranks):
    y, grid = np.random.default_rng(0).normal(size=300), Graph.grid(30, 10)
    parts = split([0, 100, 200, 300], y, grid.edge_index.numpy(), grid.edge_weight.numpy())
    short, long = (
        ranks.run(rank_jobs.count_messages, parts, {"lam": 1.0, "tol": 0, "max_iter": count})
        for count in (5, 15)
    )
    for (peers, _), neighbours in zip(long, ({1}, {0, 2}, {1}), strict=True):
        assert set(peers) >= {(peer, 10) for peer in neighbours}
    assert [{peer for peer, _ in peers} for peers, _ in long] == [{1}, {0, 2}, {1}]
    assert (len(long[0][0]) - len(short[0][0]), long[0][1]) == (20, short[0][1])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"edge_index": [[0], [30]], "edge_weight": None}, ValueError, "rank 1: expected node ind"),
        ({"edge_index": [[0], [1]], "edge_weight": [-1.0]}, ValueError, "rank 1: expected finite"),
        ({"y": np.full((13, 2), np.inf)}, ValueError, "at node 4"),
        ({"y": None}, TypeError, "rank 1"),
        ({"y": np.ones(13)}, ValueError, "same columns on all ranks"),
        ({"lam": 1.0}, ValueError, "same lam on all ranks, got 0.0 on rank 0 and 1.0 on rank 1"),
        ({"penalty": "tv"}, ValueError, "rank 1: expected penalty"),
        ({"callback": rank_jobs.fail}, ZeroDivisionError, "rank 1: in the callback"),
    ],
)
def test_bad_input_on_one_rank_raises_on_all(ranks, change, error, message):
    parts = split([0, 4, 17, 30])
    parts[1] |= change
    results = ranks.run(rank_jobs.solve, parts, {})
    assert [type(result) for result in results] == [error] * 3
    assert len({str(result) for result in results}) == 1
    assert message in str(results[0])


def test_one_callback_stops_all(ranks):
    parts = split([0, 4, 17, 30])
    parts[2]["callback"] = rank_jobs.stop
    assert run(ranks, parts, lam=1.0, tol=1e-14)["num_iters"] == 20


def test_without_a_process_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        distributed.solve(Y, EDGES)


def test_a_dead_rank_ends_the_others(tmp_path):
    with Ranks(3, tmp_path / "store") as doomed:
        options = {"tol": 0, "max_iter": 10**9}
        results = doomed.run(rank_jobs.die_while_iterating, split([0, 4, 17, 30]), options)
    assert results[0] is None
    assert all(isinstance(result, RuntimeError) for result in results[1:])


@pytest.mark.parametrize("method", ["restarted", "paper"])
def test_kill_restart_and_resume(ranks, tmp_path, method):
    parts, folder = split([0, 4, 17, 30]), tmp_path / "saves"
    options = {"lam": 0.5, "method": method, "tol": 0, "max_iter": 130}
    saving = options | {"checkpoint": folder, "checkpoint_every": 0}
    with Ranks(3, tmp_path / "store") as doomed:
        assert doomed.run(rank_jobs.die_while_saving, parts, saving)[1] is None
    assert (folder / "rank1-of-3.partial").exists()
    resumed, unbroken = run(ranks, parts, **saving), run(ranks, parts, **options)
    assert resumed["_history"] == unbroken["_history"][1:]
    assert resumed["_history"][0][0] == 40
    assert np.array_equal(resumed["x"], unbroken["x"])
    names = [f"rank{rank}-of-3-iteration130.pt" for rank in range(3)]
    assert sorted(path.name for path in folder.iterdir()) == names
    assert torch.load(folder / names[0], weights_only=True)["format"] == 1


def test_resuming_with_a_stricter_tolerance(ranks, tmp_path):
    parts, options = split([0, 13, 30]), {"lam": 0.5, "checkpoint": tmp_path}
    rough = run(ranks, parts, tol=1e-2, **options)
    assert np.array_equal(run(ranks, parts, tol=1e-2, **options)["x"], rough["x"])
    fine = run(ranks, parts, tol=1e-10, backend="torch", **options)
    assert fine["_history"][0][0] == rough["num_iters"]
    assert fine["objective"] == pytest.approx(
        solve(Y, EDGES, WEIGHTS, lam=0.5, tol=1e-10).objective
    )


def test_other_checkpoints_are_refused_and_left_alone(ranks, tmp_path):
    parts, options = split([0, 13, 30]), {"tol": 0, "max_iter": 20, "checkpoint": tmp_path}
    run(ranks, parts, **options)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for other, change in (
        (parts, {"lam": 1.0}),
        (split([0, 13, 30], y=Y + 1), {}),
        (split([0, 13, 30], weights=WEIGHTS * 2), {}),
        (split([0, 14, 30]), {}),
    ):
        with pytest.raises(ValueError, match="another problem"):
            run(ranks, other, **options | change)
    with pytest.raises(ValueError, match="Resume with 2 ranks"):
        run(ranks, split([0, 30]), **options)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}
    path = min(files)
    torch.save({"format": 2}, path)
    with pytest.raises(ValueError, match="upgrade"):
        run(ranks, parts, **options)
    path.write_bytes(files[path][:100])
    with pytest.raises(ValueError, match="cannot be read"):
        run(ranks, parts, **options)


def test_a_stored_checkpoint_of_format_1_still_resumes(ranks, tmp_path):
    """The files hold iteration 20 of this problem. They must never be written again."""
    shutil.copytree(
        Path(__file__).parents[1] / "data" / "checkpoint-1", tmp_path, dirs_exist_ok=True
    )
    y, edges = np.repeat([0.0, 1], 20), np.stack([np.arange(39), np.arange(1, 40)])
    parts = [{"y": y[:15], "edge_index": edges}, {"y": y[15:], "edge_index": edges[:, :0]}]
    resumed = run(ranks, parts, lam=4.0, tol=1e-12, checkpoint=tmp_path)
    assert resumed["_history"][0][0] == 20
    assert_close(resumed["x"], np.repeat([0.1, 0.9], 20), 1e-5)


def test_ranks_fall_back_together(ranks):
    parts, options = split(BLOCKS["a rank without labels"]), {"tol": 0, "max_iter": 3}
    assert ranks.run(rank_jobs.solve_after_a_fallback, parts, options) == [["TorchEngine"]] * 3


@pytest.mark.parametrize("blocks", ["two ranks", "a rank without nodes"])
@pytest.mark.parametrize(
    "loss",
    [
        {"loss": "poisson"},
        {"loss": "binomial"},
        {"loss": "absolute"},
        {"loss": "absolute", "quantile": 0.8},
    ],
)
def test_each_loss(ranks, loss, blocks):
    y = np.clip(Y, 0, 1)
    expected = solve(y, EDGES, WEIGHTS, lam=0.3, tol=1e-10, **loss).objective
    for part in run(ranks, split(BLOCKS[blocks], y), lam=0.3, tol=1e-7, **loss)["each"]:
        assert part["converged"]
        assert part["lower_bound"] - 1e-9 <= expected <= part["objective"] + 1e-9


def test_a_checkpoint_belongs_to_its_loss(ranks, tmp_path):
    parts, options = (
        split(BLOCKS["two ranks"], np.clip(Y, 0, 1)),
        {"lam": 0.3, "checkpoint": tmp_path},
    )
    first = run(ranks, parts, **options, loss="absolute", tol=0, max_iter=10)
    again = run(ranks, parts, **options, loss="absolute", tol=1e-7)
    assert again["converged"] and again["num_iters"] > first["num_iters"]
    for other in ({}, {"loss": "poisson"}, {"loss": "absolute", "quantile": 0.4}):
        assert "another problem" in str(ranks.run(rank_jobs.solve, parts, options | other)[0])
