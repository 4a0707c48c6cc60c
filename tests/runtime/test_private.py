"""The private names of torch and PyG still do what the package relies on."""

import re
from pathlib import Path

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch_geometric.explain.algorithm.utils import clear_masks, set_masks

from torch_slp import SLPLayer
from torch_slp._runtime import torch_internals


def test_they_are_used_in_one_file():
    pattern = re.compile(r"torch(_geometric)?(\.\w+)*\._[a-zA-Z]|\._edge_mask")
    sources = Path(torch_internals.__file__).parents[1].rglob("*.py")
    assert [p.name for p in sources if pattern.search(p.read_text("utf-8"))] == [
        "torch_internals.py"
    ]


def test_transforms_are_seen_and_seen_through():
    x, seen = torch.arange(6.0).view(2, 3), []

    def look(row):
        inner = torch_internals.unwrapped(row)
        with torch_internals.outside_transforms():
            seen.extend([torch_internals.in_function_transform(), inner.tolist()])
        return row

    torch.func.vmap(look)(x)
    assert seen == [True, x.T.tolist()]
    assert not torch_internals.in_function_transform()
    with torch.autograd.forward_ad.dual_level():
        assert torch_internals.in_function_transform()


def test_fake_tensors_are_told_apart():
    with FakeTensorMode():
        fake = torch.ones(1)
        assert torch_internals.in_dispatch_mode()
    assert not torch_internals.in_dispatch_mode()
    assert (torch_internals.is_fake(fake), torch_internals.is_fake(torch.ones(1))) == (True, False)


@pytest.mark.parametrize("stage", ["propagate", "message", "aggregate", "message_and_aggregate"])
@pytest.mark.parametrize("kind", ["pre_hook", "hook"])
def test_hooks_are_seen(stage, kind):
    layer = SLPLayer(1)
    assert not torch_internals.has_hooks(layer)
    getattr(layer, f"register_{stage}_forward_{kind}")(print)
    assert torch_internals.has_hooks(layer)


def test_an_explainers_mask_is_seen():
    layer = SLPLayer(1)
    for sigmoid, expected in ((True, 0.5), (False, 0.0)):
        set_masks(layer, torch.zeros(1), torch.tensor([[0], [1]]), apply_sigmoid=sigmoid)
        assert torch_internals.explainer_mask(layer).tolist() == [expected]
    clear_masks(layer)
    assert torch_internals.explainer_mask(layer) is None
