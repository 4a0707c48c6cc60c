"""The scripts in `examples/` and the code in the docs run, with no download."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from torch_geometric import datasets, typing

from torch_slp._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text("utf-8")
]

pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:the optimum has collapsed")


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: plt.savefig("shown.png"))
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(command):
        name, *flags = command.split()
        monkeypatch.setattr(sys, "argv", [name, *flags])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    yield run
    plt.close("all")


@pytest.mark.parametrize(
    ("command", "pattern", "least"),
    [
        ("demo.py", r"classify +accuracy ([\d.]+)%", 90),
        ("solve_cora.py --dataset Karate --output k.png", r"(?s).*accuracy ([\d.]+)%", 55),
        ("node_classification.py --dataset Karate --epochs 30", r"test accuracy ([\d.]+)%", 50),
        ("mini_batches.py --epochs 3 --seed 1 --device cpu", r"accuracy ([\d.]+)%", 70),
        ("denoising.py --dataset Steps --epochs 1 --root here", r"denoised ([\d.]+) dB", 27),
        ("exact_steps.py", r"error is ([\d.]+) times less", 2),
        ("gallery/photograph.py", r"PSNR ([\d.]+) dB", 26),
    ],
)
def test_examples_reach_their_accuracy(example, command, pattern, least):
    assert float(re.search(pattern, example(command))[1]) >= least


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("chain", "error 0.001143 after 10000 iterations, bound 0.002245"),
        ("series", r"(?s)28  1899    1098    850.*steps at \[300, 450, 800, 860\]"),
        ("segmentation", r"alone: [1-9]\.\d% wrong\nWith the head: 0\.[0-5]% wrong"),
        ("suggesting", r"with 20 labels: (8[5-9]|9\d) % if suggested, [67]\d % if random"),
        ("refining", "160000 nodes, 4 classes"),
        ("coefficients", r"mean error 1\d{4}, and [5-9]\d{4} with one"),
        ("deblurring", r"PSNR 1\d\.\d dB when blurred, and (2[6-9]|3\d)\.\d dB"),
        ("strokes", "covers 3[0-4]%"),
        ("rates", r"raw 1\.4\d, fitted 0\.1"),
        ("mesh", r"squared: error 0\.2\d at lam=[1-8].*\nl1: error 0\.1[0-5] at lam=[1-8]"),
        ("misleading_edges", r"SLPConv: [6-8]\d %.*\nAPPNP: [2-4]\d %"),
    ],
)
def test_the_gallery_shows_what_it_says(example, name, expected):
    assert re.search(expected, example(f"gallery/{name}.py"))
    assert plt.imread("shown.png").std() > 0.05


def test_each_loss_beats_the_squared_one_on_its_own_data(example):
    output = example("gallery/losses.py")
    errors = np.array(re.findall(r"error ([\d.]+), squared ([\d.]+)", output), float)
    assert len(errors) == 3 and (errors[:, 0] < 0.7 * errors[:, 1]).all()


def test_sampled_batches(example):
    command = "node_classification.py --dataset Karate --batch-size 4"
    if typing.WITH_PYG_LIB or typing.WITH_TORCH_SPARSE:
        assert float(re.search(r"test accuracy ([\d.]+)%", example(command))[1]) >= 50
    else:
        with pytest.raises(SystemExit, match="needs pyg-lib, or torch_sparse"):
            example(command)


def test_the_distributed_example(tmp_path):
    clean = np.kron(np.eye(2), np.ones((20, 30)))
    np.save(tmp_path / "noisy.npy", np.random.default_rng(0).normal(clean, 0.2).astype(np.float32))
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    torchrun += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    script = [ROOT / "examples" / "distributed_denoising.py", "noisy.npy"]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(
        [sys.executable, *torchrun, *script], cwd=tmp_path, env=env, check=True, timeout=200
    )
    denoised = np.vstack([np.load(tmp_path / f"denoised-{rank}.npy") for rank in range(2)])
    assert np.abs(denoised - clean).mean() < 0.04


def small_planetoid(root, name):
    """A data set that needs no download, in the place of Cora."""
    data = datasets.KarateClub()[0]
    data.test_mask = ~data.train_mask
    return [data]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_docs_runs(page, monkeypatch):
    monkeypatch.setattr(datasets, "Planetoid", small_planetoid)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)
    assert blocks
    exec(compile("\n".join(blocks), page.name, "exec"), {})


def test_the_session_in_the_commands_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    session = re.search(
        r"```console\n(.*?)```", (ROOT / "docs/command.md").read_text("utf-8"), re.S
    )
    *files, (command, expected) = re.findall(r"\$ (.*)\n([^$]*)", session[1])
    for cat, content in files:
        Path(cat.split()[1]).write_text(content)
    assert main(shlex.split(command)[1:]) == 0
    assert capsys.readouterr().out == expected
