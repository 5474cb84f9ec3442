"""Living in a user's process: imports, fallbacks, interrupts, workers and memory."""

import _thread
import contextlib
import gc
import os
import signal
import subprocess
import sys
import threading
import weakref

import pytest
import torch

import torch_subeig
from torch_subeig import Operator, SubsetEigRefiner, eigsh

from ..matrices import DOUBLE, close, grid, path


def run(code, **environment):
    command = [sys.executable, "-W", "always", "-c", code]
    done = subprocess.run(
        command, env={**os.environ, **environment}, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done


def test_importing_and_solving_pull_in_nothing_optional():
    code = """
import sys, torch, torch_subeig
torch_subeig.eigsh(torch.diag(torch.arange(9.0)), 2)
optional = "scipy", "matplotlib", "torch_geometric", "torch._dynamo", "torch_subeig._cuda"
print([name for name in optional if name in sys.modules])
"""
    assert run(code).stdout.strip() == "[]"


SOLVE = """
import torch, torch_subeig
A = torch.diag(torch.linspace(0, 1, 400).double() ** 3).to_sparse().requires_grad_()
for method in ("chebyshev", "preconditioned"):
    result = torch_subeig.eigsh(A, 2, method=method, extended=True)
    result.eigenvectors.sum().backward()
    assert result.info.status == "converged" and abs(result.eigenvalues[1] - 1) < 1e-14
print(result.info.backend, torch_subeig.config()["cpu_isa"])
"""


def test_without_the_extension_the_reference_kernels_serve_with_one_warning():
    done = run("import sys; sys.modules['torch_subeig._cpu'] = None" + SOLVE)
    assert done.stdout.split() == ["torch", "torch"]
    assert done.stderr.count("could not be loaded") == 1


def test_the_instruction_set_can_be_named():
    assert run(SOLVE, TORCH_SUBEIG_CPU_ISA="portable").stdout.split() == ["cpu", "portable"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_process_holds_one_openmp_runtime():
    code = SOLVE + "print(len({l.split()[-1] for l in open('/proc/self/maps') if 'libgomp' in l}))"
    assert run(code).stdout.split()[-1] == "1"


def test_an_interrupt_ends_a_long_solve():
    def interrupt(*_):
        raise KeyboardInterrupt

    A, before = path(300_000), signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.5)
    try:
        with pytest.raises(KeyboardInterrupt):
            eigsh(A, 4, which="smallest", method="chebyshev", max_iter=8, on_failure="ignore")
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def test_an_interrupt_does_not_wait_for_a_factorization(monkeypatch):
    released, finished = threading.Event(), threading.Event()

    def stuck(*arguments, **options):
        """Like compiled code, it is deaf to the interrupt."""
        with contextlib.suppress(KeyboardInterrupt):
            _thread.interrupt_main()
            released.wait(20)
        finished.set()
        raise RuntimeError("Factor is exactly singular")

    monkeypatch.setattr("scipy.sparse.linalg.splu", stuck)
    monkeypatch.setattr("torch_subeig._operators.cholmod.is_installed", lambda: False)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            eigsh(path(30_000), 2, which="smallest", method="preconditioned")
        assert not finished.is_set()
    finally:
        released.set()
        signal.signal(signal.SIGINT, before)


def test_the_interpreter_outlasts_an_interrupted_factorization():
    code = """
import _thread, signal, threading, time, scipy.sparse as sp, scipy.sparse.linalg, torch_subeig
def stuck(*arguments, **options):
    _thread.interrupt_main()
    threading.main_thread().join()
    time.sleep(0.5)
    print("factored")
scipy.sparse.linalg.splu = stuck
torch_subeig._operators.cholmod.is_installed = lambda: False
signal.signal(signal.SIGINT, signal.default_int_handler)
A = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (30_000, 30_000))
try:
    torch_subeig.eigsh(A, 2, which="smallest", method="preconditioned")
except KeyboardInterrupt:
    print("interrupted")
"""
    done = run(code)
    assert done.stdout.split() == ["interrupted", "factored"] and "Ctrl-C" in done.stderr


def top_values(sizes):
    return eigsh(grid(*sizes[0])[0], 2).eigenvalues


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_dataloader_workers_can_solve(context):
    sizes = [(60, 50), (40, 70)]
    top_values(sizes)  # the parent's threads exist before the fork
    loader = torch.utils.data.DataLoader(
        sizes, num_workers=1, collate_fn=top_values, multiprocessing_context=context, timeout=100
    )
    for size, values in zip(sizes, loader, strict=True):
        close(values, grid(*size)[1][-2:])


@pytest.mark.parametrize("method", ["chebyshev", "preconditioned", "wy"])
def test_a_training_step_leaves_nothing_for_the_garbage_collector(method, monkeypatch):
    """A reference cycle would hold whole blocks, on a GPU too, until a collection happened."""
    blocks, empty = [], torch_subeig._operators.rows.Rows.empty

    def watched(*arguments):
        block = empty(*arguments)
        blocks.append(weakref.ref(block))
        return block

    monkeypatch.setattr(torch_subeig._operators.rows.Rows, "empty", watched)
    d = (0.8 ** torch.arange(300, dtype=DOUBLE)).requires_grad_()
    A = torch.diag(d) if method == "preconditioned" else Operator(lambda B: d[:, None] * B, 300, d)
    gc.disable()
    try:
        refiner = SubsetEigRefiner(2, method=method)
        for _ in range(2):  # cold, then warm
            refiner(A).eigenvectors.square().sum().backward()
        del refiner
        assert blocks and not any(block() is not None for block in blocks)
    finally:
        gc.enable()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on the address space")
def test_a_request_beyond_ulimit_is_refused_before_it_starts():
    program = """
import resource, scipy.sparse, torch_subeig
resource.setrlimit(resource.RLIMIT_AS, (5 * 10**9,) * 2)
torch_subeig.eigsh(scipy.sparse.identity(20_000), 6000)"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "MemoryError: 6,000 eigenvectors" in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_forked_child_solves_after_its_parent():
    code = """
import os, signal, torch, torch_subeig
torch.set_num_threads(2)
A = torch.linspace(0, 1, 700).double().diag()
torch_subeig.eigsh(A, 1)
if not os.fork():
    signal.alarm(20)
    os._exit(int(abs(torch_subeig.eigsh(A, 1).eigenvalues - 1) > 1e-12))
print(os.wait()[1])
"""
    assert run(code).stdout.strip() == "0"
