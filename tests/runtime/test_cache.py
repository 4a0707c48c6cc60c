"""Whatever has happened to the cache, a kernel gives the right value."""

import errno
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from processes import python

import torch_slp
from torch_slp._runtime import cache
from torch_slp._runtime.compile import kernel


def first_doubled(values):
    return 2 * values[0]


def call(dtype=float):
    """The value from a kernel that no process has in memory, and whether it came from disk."""
    doubled = kernel(first_doubled, interpret=False)
    return doubled(np.full(1, 3, dtype)), bool(doubled.stats.cache_hits)


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: b"",
        lambda stored: stored[: len(stored) // 2],
        lambda stored: stored[:-300] + bytes([stored[-300] ^ 1]) + stored[-299:],
        lambda stored: bytes(len(stored)),
    ],
)
def test_a_damaged_file_is_compiled_again_and_mended(folder, damage):
    assert [call(), call()] == [(6, False), (6, True)]
    (path,) = folder.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [call(), call()] == [(6, False), (6, True)]


def test_a_file_is_loaded_only_for_its_own_key(folder):
    call(float), call(np.int32)
    one, other = folder.rglob("*.nbc")
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1]), other.write_bytes(contents[0])
    assert [call(float), call(np.int32)] == [(6, False), (6, False)]


def test_a_full_disk(folder, monkeypatch):
    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    assert [call(), call()] == [(6, False), (6, False)]
    assert not [path for path in folder.rglob("*") if path.is_file()]


def test_a_folder_in_the_place_of_a_file(folder):
    call()
    (path,) = folder.rglob("*.nbc")
    path.unlink(), path.mkdir()
    assert call() == (6, False)


def test_a_terminal_is_told_once_about_compiling(folder, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    cache._announce.cache_clear()
    call(float), call(int)
    assert capsys.readouterr().err.count("compiling kernels") == 1


@pytest.fixture
def package(tmp_path):
    """The package's compiler alone, with one kernel whose helper lies in another file."""
    source, copy = Path(torch_slp.__file__).parent, tmp_path / "torch_slp"
    shutil.copytree(source / "_runtime", copy / "_runtime", ignore=lambda *_: ["__pycache__"])
    (copy / "__init__.py").touch()
    (copy / "outer.py").write_text(
        "from ._runtime.compile import kernel\nfrom .inner import helper\n"
        "@kernel\ndef outer(values):\n    return helper() * values[1]\n"
    )

    def run(code, factor=None):
        if factor is not None:
            helper = f"@inlined\ndef helper():\n    return {factor}\n"
            (copy / "inner.py").write_text("from ._runtime.compile import inlined\n" + helper)
        imports = "import os, time, numpy as np; from torch_slp.outer import outer\n"
        return python(imports + code, cwd=tmp_path, env={"PYTHONDONTWRITEBYTECODE": "1"})

    return run


def test_a_changed_helper_is_compiled_again(package):
    code = "print(outer(np.ones(999, int)), len(outer.stats.cache_hits))"
    assert [package(code, factor) for factor in (1, 1, 2)] == ["1 0", "1 1", "2 0"]


def test_sources_that_change_between_the_import_and_the_first_call(package):
    upgrade = """
from pathlib import Path
helper = Path("torch_slp/inner.py")
helper.write_text(helper.read_text().replace("return 1", "return 2"))
"""
    call = "print(outer(np.ones(999, int)))"
    assert [package(upgrade + call, factor=1), package(call)] == ["1", "2"]


def test_processes_that_compile_at_once(package):
    """They wait for each other before each save, so that all of them write at the same moment."""
    dtypes = ["f8", "i4", "f4", "f8"]
    code = """
saving = outer._cache._cache_file.save
def together(*args):
    open(f"ready-{os.getpid()}", "w").close()
    deadline = time.monotonic() + 100
    while sum(name.startswith("ready") for name in os.listdir()) < 4:
        assert time.monotonic() < deadline
        time.sleep(0.001)
    saving(*args)
outer._cache._cache_file.save = together
print(int(outer(np.arange(999, dtype="%s"))))"""
    package("", factor=7)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(package, (code % dtype for dtype in dtypes))) == ["7"] * 4
    later = f"print(*(int(outer(np.arange(999, dtype=d))) for d in {dtypes}))\n"
    later += "print(len(outer.stats.cache_hits))"
    assert package(later).split() == ["7", "7", "7", "7", "3"]
