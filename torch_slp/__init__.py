"""Total-variation propagation on graphs for PyTorch and PyG."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._old_names import install as _install_old_names

_install_old_names()

__version__ = "0.3.0"
__all__ = [
    "ChangePoints",
    "Classification",
    "Graph",
    "Refinement",
    "Regression",
    "SLPConv",
    "SLPLayer",
    "Solution",
    "change_points",
    "classify",
    "refine",
    "regress",
    "solve",
    "suggest",
    "total_variation",
]

if _TYPE_CHECKING:
    from ._api.graph import Graph
    from ._api.solution import Solution
    from ._api.solve import solve
    from ._api.variation import total_variation
    from ._changes.change_points import change_points
    from ._changes.result import ChangePoints
    from ._classify.classify import Classification, classify
    from ._classify.suggest import suggest
    from ._layers.conv import SLPConv
    from ._layers.layer import SLPLayer
    from ._refine.refine import Refinement, refine
    from ._regress.regress import Regression, regress

# Names load on first use, so that `torch-slp --help` does not wait for torch.
_HOMES = {
    "ChangePoints": "._changes.result",
    "Classification": "._classify.classify",
    "Graph": "._api.graph",
    "Refinement": "._refine.refine",
    "Regression": "._regress.regress",
    "SLPConv": "._layers.conv",
    "SLPLayer": "._layers.layer",
    "Solution": "._api.solution",
    "change_points": "._changes.change_points",
    "classify": "._classify.classify",
    "refine": "._refine.refine",
    "regress": "._regress.regress",
    "solve": "._api.solve",
    "suggest": "._classify.suggest",
    "total_variation": "._api.variation",
}
_SUBMODULES = ("distributed", "models", "plot", "reference", "sklearn", "theory", "transforms")


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return _import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
