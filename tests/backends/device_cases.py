"""What crosses to the host from an accelerator. `test_device.py` runs this in a new process."""

from functools import partial

import mock_device
import numpy as np
import pytest
import scipy.sparse
import torch
from graphs import PENALTIES, assert_close, make_graph, make_signal
from mock_device import DEVICE, reads
from torch_geometric.data import Data

from torch_slp import Graph, SLPLayer, classify, solve, total_variation
from torch_slp._runtime.devices import has_float64
from torch_slp.models import SLPNet

RNG = np.random.default_rng(0)
EDGES = torch.from_numpy(RNG.integers(0, 30, (2, 200)))  # with repeats, loops and both directions
WEIGHTS = torch.from_numpy(RNG.random(200, np.float32))
X, MASK = make_signal(3)
X = X.float()


@pytest.fixture(autouse=True)
def device():
    mock_device.settings["float64"] = True
    has_float64.cache_clear()
    with mock_device.Factories(), torch.autograd.set_multithreading_enabled(False):
        yield


def there(value):
    return value.to(DEVICE) if isinstance(value, torch.Tensor | Graph) else value


def step(model, *arguments, **options):
    """The output and the gradient of x on the host, and the reads of both passes."""
    x = arguments[0].detach().requires_grad_()
    reads.clear()
    out = model(x, *arguments[1:], **options)
    gradient, seen = torch.autograd.grad(out.sin().sum(), x)[0], list(reads)
    return torch.cat([out.detach().cpu(), gradient.cpu()], dim=1), seen


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize("weight", [None, WEIGHTS, (9 * WEIGHTS).long()])
@pytest.mark.parametrize("mask", [None, MASK, MASK.nonzero()[:, 0]])
def test_a_raw_edge_index_stays_on_its_device(weight, mask, cached):
    layer, arguments = SLPLayer(3, 1.0, cached=cached), (X, EDGES, weight, mask, X[:, 0].abs())
    remote = list(map(there, arguments))
    for _ in range(2):
        found, seen = step(layer, *remote)
        assert len(seen) <= 2
        assert max(seen) <= 4
        assert_close(found, step(layer, *arguments)[0], 1e-5)
    remote[1].copy_(there(EDGES.flip(1)))
    assert_close(step(layer, *remote)[0], step(layer, X, EDGES.flip(1), *arguments[2:])[0], 1e-5)


def test_the_graph_is_that_of_the_host():
    for ends in (EDGES, EDGES.int(), torch.tensor([[1], [1]])):
        ours, theirs = Graph(there(ends), num_nodes=30), Graph(ends, num_nodes=30)
        assert torch.equal(ours.edge_index.cpu(), theirs.edge_index)
        assert torch.equal(ours.edge_weight.cpu(), theirs.edge_weight)


def test_the_model_waits_twice_and_a_prepared_graph_never():
    model = SLPNet(3, 4, 2, 3).eval()
    expected = step(model, X, EDGES, WEIGHTS)[0]
    quiet = SLPNet(3, 4, 2, 3, validate=False).eval()
    state = {name: there(value) for name, value in model.state_dict().items()}
    for module in (model, quiet):
        module.load_state_dict(state, assign=True)
    found, seen = step(model, *map(there, (X, EDGES, WEIGHTS)))
    assert len(seen) <= 2
    assert_close(found, expected, 1e-5)
    graph = there(Graph(EDGES, WEIGHTS))
    found, seen = step(quiet, there(X), graph, graph.edge_weight)
    assert_close(found, expected, 1e-5)
    assert seen == []
    for penalty in PENALTIES:
        layer = SLPLayer(3, 1.0, penalty=penalty, validate=False)
        assert step(layer, there(X), graph, graph.edge_weight, there(MASK))[1] == []


def test_the_layout_of_the_triton_kernels_needs_no_wait():
    rows = pytest.importorskip("torch_slp._backends.gpu.rows")
    star = torch.stack([torch.zeros(999, dtype=int), torch.arange(1, 1000)])
    for graph in (there(Graph(star)), Graph(there(star))):
        reads.clear()
        assert len(rows.Rows.holding(graph._prepared.pairs, 1000).stages) == 2
        assert reads == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edge_index": EDGES + 1}, r"node indices in \[0, 30\)"),
        ({"edge_weight": WEIGHTS - 0.5}, "finite edge weights >= 0"),
        ({"x": X / MASK[:, None]}, "finite x on observed nodes"),
        ({"mask": torch.tensor([3, 30])}, "mask indices"),
        ({"node_weight": X[:, 0]}, "node_weight >= 0"),
    ],
)
def test_bad_values_are_still_named(change, message):
    arguments = {"x": X, "edge_index": EDGES} | change
    with pytest.raises(ValueError, match=message):
        SLPLayer(2, 1.0)(**{name: there(value) for name, value in arguments.items()})


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("method", ["restarted", "paper"])
def test_a_check_moves_only_sums(method, offset):
    call, large = partial(solve, lam=1.0, method=method, tol=0, backend="torch"), []
    for count in (40, 200):
        reads.clear()
        found = call(there(X + offset), there(EDGES), max_iter=count)
        large.append(sum(size >= 30 for size in reads))
    assert large[0] == large[1]
    assert_close(found.x.cpu(), call(X + offset, EDGES, max_iter=200).x, 1e-4)


def test_a_device_without_float64():
    mock_device.settings["float64"] = False
    graph, weight = make_graph("grid"), WEIGHTS.double().numpy()
    matrix = scipy.sparse.coo_array((weight, EDGES.numpy()), shape=(30, 30))
    classes = torch.where(MASK, torch.arange(30) // 15, -1)
    calls = [
        (SLPLayer(3, 1.0), X),
        (SLPLayer(None, 1.0), X),
        (partial(SLPLayer(3, 1.0), node_weight=np.ones(30)), X),
        (total_variation, X),
        (lambda *a: solve(*a, lam=1.0).x, X),
        (lambda *a: solve(*a, lam=1.0, backend="torch", tol=1e-6).x, X),
        (lambda *a: solve(*a, penalty="squared").x, classes),
        (lambda *a: classify(*a).scores, classes),
    ]
    for call, x in calls:
        for form in ((EDGES, weight), (matrix,), (graph,), (graph, graph.edge_weight.numpy())):
            found = call(there(x), *map(there, form))
            assert found.device == DEVICE
            assert_close(found.cpu(), call(x, *form), 5e-3)
    assert_close(*(step(SLPLayer(None, 1.0), x, EDGES)[0] for x in (there(X), X)), 1e-6)


def test_a_graph_moves_with_its_data():
    data = Data(graph=Graph(EDGES, WEIGHTS)).to(DEVICE)
    assert data.graph.edge_index.device.type == data.graph.edge_weight.device.type != "cpu"
