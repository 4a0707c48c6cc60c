import copy

import pytest
import torch
from graphs import assert_close, make_graph
from torch_geometric.data import Batch, Data
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.nn import to_hetero
from torch_geometric.utils import to_undirected

from torch_slp import SLPLayer
from torch_slp.models import SLPNet

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
GRAPH = make_graph("clustered")
EDGES, WEIGHTS = to_undirected(GRAPH.edge_index, GRAPH.edge_weight.float())


def features():
    return torch.rand(30, 5) * (torch.rand(30, 5) < 0.6)


def test_the_formula():
    model, x = SLPNet(5, 8, 3, 7, 4.0, jump=0.5, skip=0.25).eval(), features()
    h, scale = model.lin2(model.lin1(x).relu()), (1 + GRAPH.degree.float()[:, None]).sqrt() / 2
    smooth = sum(SLPLayer(k, 4.0, normalize=True)(h / scale, GRAPH) for k in (7, 3))
    expected = 0.375 * scale * smooth + 0.25 * h
    assert_close(model(x, EDGES, WEIGHTS), expected, 1e-6)


@pytest.mark.parametrize("learned", [False, True])
def test_sparse_features_and_batches(learned, backend):
    model = SLPNet(5, 8, 3, learn_edge_weights=learned, backend=backend).eval()
    xs = [features(), features()]
    apart = torch.cat([model(x, EDGES) for x in xs])
    batch = Batch.from_data_list([Data(x, EDGES) for x in xs])
    for x in (batch.x, batch.x.to_sparse_csr(), batch.x.to_sparse()):
        out = model(x, batch.edge_index)
        assert_close(out, apart, 1e-5)
        gradients = (
            torch.autograd.grad(o.sin().sum(), model.lin1.weight, retain_graph=True)[0]
            for o in (out, apart)
        )
        assert_close(*gradients, 1e-4)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_caches_are_never_stale(sparse):
    cached, x = SLPNet(5, 8, 3, learn_edge_weights=True, cached=True).eval(), features()
    plain = SLPNet(5, 8, 3, learn_edge_weights=True).eval()
    plain.load_state_dict(cached.state_dict())
    x = x.to_sparse_csr() if sparse else x
    with torch.inference_mode():
        cached(x, EDGES)
    cached(x, EDGES).sum().backward()
    (x.values() if sparse else x).uniform_()
    for edges in (EDGES, make_graph("grid").edge_index):
        assert torch.equal(cached(x, edges), plain(x, edges))
    assert torch.equal(copy.deepcopy(cached)(x, EDGES), plain(x, EDGES))


def test_the_stored_names_and_their_gradients():
    model = SLPNet(5, 8, 3, learn_edge_weights=True)
    names = ["lin1.weight", "lin1.bias", "lin2.weight", "lin2.bias", "gate.log_slope", "gate.bias"]
    assert list(model.state_dict()) == names
    model(features(), EDGES).square().sum().backward()
    assert all(0 < p.grad.abs().sum() < torch.inf for p in model.parameters())


def test_the_defaults_learn_where_the_edges_say_nothing():
    y = torch.arange(200) % 4
    x, edges = torch.eye(4)[y] + 0.2 * torch.randn(200, 4), torch.randint(200, (2, 3000))
    model = SLPNet(4, 32, 4, cached=True)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(100):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(x, edges)[:100], y[:100]).backward()
        optimiser.step()
    assert (model.eval()(x, edges).argmax(1) == y)[100:].float().mean() > 0.85


def test_an_explainer_sees_the_listed_edges():
    config = {"mode": "multiclass_classification", "task_level": "node", "return_type": "raw"}
    model, edges = SLPNet(5, 8, 3), torch.tensor([[0, 1, 2, 3], [1, 0, 3, 2]])
    explainer = Explainer(model, GNNExplainer(3), "model", config, edge_mask_type="object")
    assert (explainer(torch.rand(4, 5), edges, index=0).edge_mask > 0).tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("sparse", [False, True])
def test_the_width_can_come_from_the_input(sparse):
    lazy, plain, x = SLPNet(-1, 8, 3).eval(), SLPNet(5, 8, 3).eval(), features()
    lazy.reset_parameters()
    out = lazy(x.to_sparse_csr() if sparse else x, EDGES)
    plain.load_state_dict(lazy.state_dict())
    assert_close(out, plain(x, EDGES), 1e-5)


def test_to_hetero():
    across = torch.stack([torch.arange(30), torch.arange(30) % 4])
    edges = {("a", "knows", "a"): EDGES, ("a", "in", "b"): across}
    x = {"a": features(), "b": torch.rand(4, 2)}
    model = to_hetero(SLPNet(-1, 8, 3), (list(x), list(edges))).eval()
    out = model(x, edges)
    plain = SLPNet(5, 8, 3).eval()
    plain.lin1, plain.lin2 = model.lin1["a"], model.lin2["a"]
    assert_close(out["a"], plain(x["a"], EDGES), 1e-6)
    out["b"].square().sum().backward()
    assert all(model.lin1[kind].weight.grad.abs().sum() > 0 for kind in x)


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"\[N, 5\], got float32 of shape \[30, 4\]"):
        SLPNet(5, 8, 3)(torch.ones(30, 4), EDGES)
    with pytest.raises(ValueError, match="skip between 0 and 1"):
        SLPNet(5, 8, 3, skip=2)
