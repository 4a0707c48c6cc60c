"""What docs/architecture.md promises about the package's shape."""

import ast
import graphlib
import re
from pathlib import Path

import pytest
import torch

import torch_slp
from torch_slp import Graph, SLPLayer, solve
from torch_slp._problem.penalties import PENALTIES
from torch_slp._solver.dispatch import METHODS

PACKAGE = Path(torch_slp.__file__).parent
LAYERS = [
    ["_runtime", "_old_names"],
    ["_inputs"],
    ["_graph"],
    ["_problem"],
    ["_backends"],
    ["_solver"],
    ["_api"],
    ["_layers", "_classify", "_changes", "_refine"],
    ["models", "transforms", "sklearn", "plot", "theory", "reference", "distributed"],
    ["_cli"],
]
LAYER = {part: height for height, parts in enumerate(LAYERS) for part in parts}
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def imports(module):
    """The package's modules that `module` imports, also inside functions."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            found = {base, *((*base, alias.name) for alias in node.names)}
            yield from found & MODULES.keys()


IMPORTS = {module: set(imports(module)) for module in MODULES if module != ("__init__",)}


def test_imports_only_go_down():
    assert sum(map(len, IMPORTS.values())) > 300
    upward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if module[0] != other[0] and LAYER[module[0]] <= LAYER[other[0]]
    ]
    assert upward == []


def test_there_is_no_cycle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_the_oldest_versions_are_those_that_the_project_allows():
    root = Path(__file__).parents[1]
    pins = re.findall(r"^([\w-]+)==(.+)\.\d+$", (root / "constraints-oldest.txt").read_text(), re.M)
    assert len(pins) == 6
    assert all(
        f'"{name}>={least}"' in (root / "pyproject.toml").read_text() for name, least in pins
    )


@pytest.fixture
def unknown(monkeypatch):
    monkeypatch.setitem(PENALTIES, "new", PENALTIES["l1"]._replace(name="new"))
    return torch.randn(5, 6), Graph.chain(5)


@pytest.mark.parametrize("method", METHODS)
def test_no_method_takes_a_penalty_that_it_has_not_declared(unknown, method):
    with pytest.raises(NotImplementedError, match="penalty 'new'"):
        solve(*unknown, lam=1.0, penalty="new", method=method)


def test_no_kernel_takes_a_new_penalty_for_an_old_one(unknown, any_backend):
    layer = SLPLayer(2, 1.0, penalty="new", backend=any_backend)
    if any_backend == "torch":  # It runs the penalty's own functions.
        assert torch.equal(layer(*unknown), SLPLayer(2, 1.0, backend="torch")(*unknown))
        return
    with pytest.raises(NotImplementedError, match="got 'new'"):
        layer(*unknown)
