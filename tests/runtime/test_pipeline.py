"""Our shortcuts through Numba's compiler give what Python gives."""

import gc
import os
from typing import NamedTuple

import numpy as np
import pytest
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from processes import python

from torch_slp._runtime import cache
from torch_slp._runtime import compile as compiling
from torch_slp._runtime.cache import KernelCache
from torch_slp._runtime.compile import inlined, kernel, uint64
from torch_slp._runtime.intrinsics import constant


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(cache, "KernelCache", lambda *_, **__: NullCache())


def shuffle(table, flags, out):
    for i in range(len(table)):
        out[i, 0] = table[i, -1] + table[-1 - i, uint64(1)]
        out[i, 1] = min(table[i, 0], 2) + max(0.5 * flags[i], table[i, 2])
        out[i, 2] = min(table[i, 1], np.nan) + max(table[i][0], table[:, 1][i])
        flags[i] = table[i, 0] > 1


@pytest.mark.parametrize("tested", [True, False])
@pytest.mark.parametrize("order", ["C", "F"])
def test_indices_and_extremes(tested, order, monkeypatch):
    monkeypatch.setattr(compiling, "CUSTOM_PIPELINE", tested and compiling.CUSTOM_PIPELINE)
    table = np.random.default_rng(0).normal(1, 2, (6, 4)).astype(np.float32, order=order)
    expected, found = ((np.arange(6) % 2 == 0, np.zeros((6, 3))) for _ in range(2))
    shuffle(table, *expected)
    kernel(shuffle, interpret=False)(table, *found)
    assert np.array_equal(found[0], expected[0])
    assert np.allclose(found[1], expected[1], atol=1e-6)


class Pair(NamedTuple):
    values: np.ndarray
    offset: int


@inlined
def entry(pair, i):
    return pair.values[i] + pair.offset


def loops(pair, start, stop, out):
    for i in range(start, stop):
        out[0] += entry(pair, i)
    for i in range(stop, start, -2):
        out[1] += i
    for i in range(stop) if start > 0 else range(3, 0, -1):
        if i == 4:
            break
        last = i  # This is assigned once, in a block that does not dominate its use.
        out[2] += i
    for _ in range(np.uint32(max(stop, 0))):
        out[3] += 1
    out[4] = last if stop > 0 else -1


@pytest.mark.parametrize("tested", [True, False])
def test_ranges_and_records(tested, monkeypatch):
    monkeypatch.setattr(compiling, "CUSTOM_PIPELINE", tested and compiling.CUSTOM_PIPELINE)
    compiled, pair = kernel(loops, interpret=False), Pair(np.arange(8.0) ** 2, 3)
    for start, stop in [(0, 5), (2, 7), (3, 3), (5, 2), (-3, 2), (1, -4)]:
        expected, found = np.zeros((2, 5))
        loops(pair, start, stop, expected)
        compiled(pair, start, stop, found)
        assert found.tolist() == expected.tolist()


@pytest.mark.parametrize("tested", [True, False])
def test_a_constant_gets_a_variant_of_its_own(tested, monkeypatch):
    monkeypatch.setattr(compiling, "CUSTOM_PIPELINE", tested and compiling.CUSTOM_PIPELINE)
    times = kernel(lambda value, factor: value * factor, interpret=False)
    assert [times(2.0, constant(factor)) for factor in (3, 0, 3)] == [6, 0, 6]
    assert len(times.signatures) == 2


@inlined
def halve(value):
    return value / 2


@pytest.mark.parametrize("collects", [True, False])
def test_compiling_leaves_the_collector_as_it_was(collects):
    (gc.enable if collects else gc.disable)()
    try:
        assert kernel(lambda value: halve(value), interpret=False)(3.0) == 1.5
        assert gc.isenabled() == collects and gc.get_freeze_count() == 0
    finally:
        gc.enable()


def test_a_kernel_runs_though_its_code_could_not_be_kept(monkeypatch):
    def lost(_):
        raise RuntimeError("no compiled object yet")

    monkeypatch.setattr(cache, "KernelCache", KernelCache)
    monkeypatch.setattr(JITCodeLibrary, "serialize_using_object_code", lost)
    assert kernel(lambda value: 3 * value, interpret=False)(2.0) == 6


@pytest.mark.parametrize(
    "module", ["numba.core.typed_passes", "numba.core.codegen", "numba.core.caching"]
)
def test_a_numba_without_a_private_module_still_compiles(module, tmp_path):
    code = f"""
import sys, numba, numpy as np, torch
hidden, sys.modules["{module}"] = sys.modules["{module}"], None
from torch_slp._runtime import compile
sys.modules["{module}"] = hidden
from torch_slp import Graph, solve
x = solve(np.repeat([0.0, 1.0], 500), Graph.chain(1000), lam=100.0).x
print(None in (compile.cache, compile.pipeline), f"{{x[0]:.3f}} {{x[-1]:.3f}}")"""
    assert python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}) == "True 0.100 0.900"
