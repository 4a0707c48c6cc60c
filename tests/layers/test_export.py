"""Tracing and exporting models."""

from functools import partial

import onnxruntime
import pytest
import torch
from graphs import PENALTIES, assert_close, make_graph
from torch.fx.experimental.proxy_tensor import make_fx

from torch_slp import SLPLayer
from torch_slp.models import SLPNet

pytestmark = pytest.mark.filterwarnings("ignore")
GRAPH = make_graph("clustered")


class Holder(torch.nn.Module):
    def __init__(self, inner, graph=GRAPH, **options):
        super().__init__()
        self.inner, self.graph, self.options = inner, graph, options

    def forward(self, x):
        return self.inner(x, self.graph, **self.options)


MODELS = {
    **{p: lambda p=p: Holder(SLPLayer(3, 1.0, penalty=p)) for p in PENALTIES},
    "mask": lambda: Holder(SLPLayer(3), mask=torch.arange(30) % 4 == 0),
    "SLPNet": lambda: Holder(SLPNet(5, 8, 3, 3, learn_edge_weights=True)),
}


@pytest.mark.parametrize(
    ("name", "dynamo"), [*((name, False) for name in MODELS), ("mask", True), ("SLPNet", True)]
)
def test_onnxruntime_gives_the_same_output(name, dynamo, tmp_path):
    model, (example, x), path = MODELS[name]().eval(), torch.randn(2, 30, 5), tmp_path / "m.onnx"
    torch.onnx.export(model, (example,), path, input_names=["x"], dynamo=dynamo, verbose=False)
    assert_close(onnxruntime.InferenceSession(path).run(None, {"x": x.numpy()})[0], model(x), 1e-5)


@pytest.mark.parametrize("record", [torch.jit.trace, lambda *a: torch.export.export(*a).module()])
def test_tracing_needs_a_prepared_graph(record):
    model, (example, x) = MODELS["SLPNet"]().eval(), torch.randn(2, 30, 5)
    assert_close(record(model, (example,))(x), model(x), 1e-5)
    if record is not torch.jit.trace:  # A strict export, as old torch has it, hides the message.
        record = partial(torch.export.export, strict=False)
    for inner in (model.inner, SLPLayer(3, 1.0)):
        with pytest.raises(TypeError, match="prepared Graph"):
            record(inner, (example, GRAPH.edge_index))


def test_a_recording_of_operators_has_the_fused_ones():
    graph, (example, x) = make_graph("random"), torch.randn(2, 30, 5)
    layer = SLPLayer(3, 1.0, validate=False)
    recorded = make_fx(lambda x: layer(x, graph))(example)
    assert "torch_slp.unroll" in recorded.code
    assert torch.equal(recorded(x), layer(x, graph))
