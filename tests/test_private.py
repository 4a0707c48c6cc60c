"""The private names of torch and PyG still do what the package relies on."""

import re
from pathlib import Path

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch_geometric.explain.algorithm.utils import clear_masks, set_masks

from torch_slp import SLPLayer, _private


def test_they_are_used_in_one_file():
    pattern = re.compile(r"torch(_geometric)?(\.\w+)*\._[a-zA-Z]|\._edge_mask")
    sources = Path(_private.__file__).parent.rglob("*.py")
    assert [p.name for p in sources if pattern.search(p.read_text("utf-8"))] == ["_private.py"]


def test_transforms_are_seen_and_seen_through():
    x, seen = torch.arange(6.0).view(2, 3), []

    def look(row):
        inner = _private.unwrapped(row)
        with _private.outside_transforms():
            seen.extend([_private.transformed(), inner.tolist()])
        return row

    torch.func.vmap(look)(x)
    assert seen == [True, x.T.tolist()]
    assert not _private.transformed()
    with torch.autograd.forward_ad.dual_level():
        assert _private.transformed()


def test_fake_tensors_are_told_apart():
    with FakeTensorMode():
        fake = torch.ones(1)
        assert _private.intercepted()
    assert not _private.intercepted()
    assert (_private.is_fake(fake), _private.is_fake(torch.ones(1))) == (True, False)


@pytest.mark.parametrize("stage", ["propagate", "message", "aggregate", "message_and_aggregate"])
@pytest.mark.parametrize("kind", ["pre_hook", "hook"])
def test_hooks_are_seen(stage, kind):
    layer = SLPLayer(1)
    assert not _private.has_hooks(layer)
    getattr(layer, f"register_{stage}_forward_{kind}")(print)
    assert _private.has_hooks(layer)


def test_an_explainers_mask_is_seen():
    layer = SLPLayer(1)
    for sigmoid, expected in ((True, 0.5), (False, 0.0)):
        set_masks(layer, torch.zeros(1), torch.tensor([[0], [1]]), apply_sigmoid=sigmoid)
        assert _private.explainer_mask(layer).tolist() == [expected]
    clear_masks(layer)
    assert _private.explainer_mask(layer) is None
