"""Every variant of every Triton kernel compiles for sm_80 and sm_90, with no spills or atomics."""

import itertools
import os
import re
import subprocess
import sys

import pytest

pytest.importorskip("triton")


def variants():
    """The kernels with the types that their launchers really pass."""
    import torch
    from triton.runtime.jit import JITFunction, mangle_type

    from torch_slp import Graph, SLPLayer, solve
    from torch_slp._backends import choice
    from torch_slp._backends.gpu.tiles import TILES

    found = {}

    def note(kernel, *args, ROWS, WIDTH, **_):
        found[kernel, tuple(map(mangle_type, args)), ROWS, WIDTH] = None
        for array in args[6:]:
            if torch.is_tensor(array) and array.dim() == 3:
                array.zero_()  # sums, which must be finite for the solve to go on

    JITFunction.run, choice._interprets = note, lambda: True
    for dtype, (_, width) in itertools.product((torch.float32, torch.float64), TILES.values()):
        x, graph = torch.rand(3, width, dtype=dtype, requires_grad=True), Graph.chain(3)
        SLPLayer(1, 1.0, learn_lam=True, backend="triton")(x, graph).sum().backward()
        solve(x, graph, lam=1.0, backend="triton", tol=0, max_iter=1)
    return list(found)


def build(arch):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from torch_slp._backends.gpu.rows import OPTIONS

    for kernel, types, *tile in variants():
        signature = dict(zip(kernel.arg_names, (*types, "constexpr", "constexpr"), strict=True))
        source = ASTSource(kernel, signature, dict(zip(("ROWS", "WIDTH"), tile, strict=True)))
        built = triton.compile(source, GPUTarget("cuda", arch, 32), OPTIONS)
        assert not re.search(r"\b(atom|red)\.", built.asm["ptx"])
        print("built", kernel.__name__)


@pytest.mark.parametrize("arch", [80, 90])
def test_every_variant_builds(arch, tmp_path):
    settings = {
        "TRITON_INTERPRET": "0",
        "TRITON_DUMP_PTXAS_LOG": "1",
        "TRITON_CACHE_DIR": str(tmp_path),
    }
    command = [sys.executable, __file__, str(arch)]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    kernels = re.findall(r"built (\w+)", done.stdout)
    assert len(kernels) == 1 + 3 + 4 * 6  # Degrees have one variant, and `variation` is in float64.
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", done.stdout)
    assert len(spills) >= len(kernels)
    assert set(spills) == {("0", "0")}


if __name__ == "__main__":
    build(int(sys.argv[1]))
