"""Every snippet of the manual and every example runs."""

import doctest
import gzip
import inspect
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from ..optional import imported
from ..public import public

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), flags=re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p, "python")], ids=lambda p: p.name)
def test_the_snippets_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    torch.manual_seed(0)
    program = "\n".join(snippets(page, "python"))
    if torch.__version__ < "2.7":  # as the manual says
        program = program.replace("fullgraph=True", "fullgraph=False")
    exec(compile(program, page.name, "exec"), {})


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    assert {*re.findall(r"::: torch_subeig\.(\S+)", page), "Operator.hessian"} == set(public())
    assert {*re.findall(r"`([\w.]+)`", page)} >= set(public())


@pytest.mark.parametrize("name", ["refine", "eigsh", "SubsetEigRefiner"])
def test_help_describes_every_argument(name):
    item, names = public()[name], {*inspect.signature(public()["eigsh"]).parameters}
    if name == "SubsetEigRefiner":
        names = names - {"A"} | {"steps"}
    own = {*inspect.signature(item).parameters} - {"options"}
    described = {*re.findall(r"^    (\w+): ", inspect.getdoc(item), flags=re.M)}
    assert described == own | (names if name == "SubsetEigRefiner" else own)


def test_the_examples_in_the_docstrings_hold():
    names = {"torch": torch, **public()}
    names |= {
        name.partition(".")[2]: item
        for name, item in public().items()
        if name.startswith(("graph", "nn", "pyg"))
    }
    text = "\n\n".join(inspect.getdoc(item) for item in public().values())
    examples = doctest.DocTestParser().get_doctest(text, names, "api", None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted > 20 and not failed


def test_the_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def output(name, *arguments, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return capsys.readouterr().out


@pytest.fixture
def example(capsys, monkeypatch):
    return lambda *arguments: output(*arguments, capsys=capsys, monkeypatch=monkeypatch)


def test_the_quickstart_reaches_full_accuracy(example):
    before, after = map(float, (text := example("quickstart")).split()[-2:])
    assert after < 1e-14 and before > 1e-9
    slope, quotient = map(float, re.findall(r"(\S+) by ", text))
    assert slope == pytest.approx(quotient, 1e-3)


MATRIX = "%%MatrixMarket matrix coordinate real symmetric\n% é\n2 2 3\n1 1 2.5\n2 1 1.0\n2 2 2.5\n"


@pytest.mark.parametrize(
    "content",
    [
        MATRIX.encode(),
        gzip.compress(MATRIX.encode()),
        MATRIX.replace("\n", "\r\n").encode("utf-16"),
        MATRIX.encode("utf-8-sig"),
    ],
    ids=["plain", "gzip", "utf-16", "byte-order mark"],
)
def test_the_quickstart_reads_files_as_editors_save_them(content, example, tmp_path):
    (tmp_path / "A.mtx").write_bytes(content)
    assert float(example("quickstart", tmp_path / "A.mtx").split()[-3]) == pytest.approx(3.5)


def test_the_quickstart_refuses_a_decimal_comma(example, tmp_path):
    (tmp_path / "A.mtx").write_text(MATRIX.replace(".", ","), encoding="utf-8")
    with pytest.raises(SystemExit):
        example("quickstart", tmp_path / "A.mtx")


def test_the_spectral_loss_falls(example):
    ours, theirs = (line.split() for line in example("learn_edge_weights").splitlines())
    assert float(ours[-1]) < min(float(ours[-3]) / 4, 1.2 * float(theirs[-1]))


def test_the_sharpness_rises_beyond_the_edge_of_stability(example, tmp_path):
    words = example("sharpness", "--steps", 70, "--plot", tmp_path / "plot.png").split()
    assert float(words[3]) < float(words[10].rstrip(".")) < float(words[5].rstrip(";"))
    assert float(words[-9].rstrip(",")) == pytest.approx(float(words[-1].rstrip(".")), 1e-3)
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def test_the_node_classifier_learns(example):
    assert float(example("node_classification", "--epochs", 15, "--seeds", 1).split()[-3]) > 0.7


def test_three_spectral_layers_learn(example):
    imported("torch_geometric")
    assert float(example("molecules", "--epochs", 8).split()[-1]) > 0.85


def test_the_mesh_is_drawn(example, tmp_path):
    assert "converged" in example("mesh_eigenfunctions", "--output", tmp_path / "modes.png")
    assert (tmp_path / "modes.png").stat().st_size > 50_000


@pytest.mark.slow
def test_the_sharded_example_runs_under_torchrun():
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
    ]
    run = subprocess.run(
        [
            *command,
            "--master-port",
            str(20_000 + os.getpid() % 10_000),
            ROOT / "examples" / "sharded.py",
        ],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert run.stdout.count(f"{(2.95**2 + 4) ** 0.5:.6f}") == 2, run.stderr  # the deepest well
