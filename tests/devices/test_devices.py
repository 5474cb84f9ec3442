"""What users meet on a GPU: default devices, factorizations, TF32, memory, and Apple's MPS."""

import sys
import warnings
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
import torch

import torch_subeig
from benchmarks.problems import by_products
from torch_subeig import Operator, SubsetEigRefiner, eigsh, graph, nn, refine, svds
from torch_subeig._checkup import races, report
from torch_subeig._checkup.peers import top_by_eigh
from torch_subeig._checkup.problems import kernel_matrices, network, subspace_loss
from torch_subeig._checkup.race import Entrant, Race
from torch_subeig._kernels import dispatch
from torch_subeig._kernels.costs import DeviceCosts, costs_for
from torch_subeig._kernels.graphs import sum_at
from torch_subeig._operators import factoring

from ..matrices import assert_eigenpairs, close, csr, grid, line, line_values, planted, randn, read
from ..optional import imported
from ..stand_in import CUDA, MPS, stand_in
from ..stand_in.operators import allows_tf32

N = 144
SPARSE = sp.csr_matrix(network(N) + sp.diags(np.r_[6.0, 4, 2, np.zeros(N - 3)]))
DENSE, START = torch.from_numpy(SPARSE.toarray()), torch.eye(N, 3)
RING = torch.stack([torch.arange(20), torch.arange(20).roll(1)])
RINGS = torch.cat([RING, RING.flip(0), RING + 20, RING.flip(0) + 20], 1)
OWNERS = torch.arange(40) // 20
LAYER = nn.SpectralConv(1, 2, 3)


def refined_twice(A, **options):
    refiner = SubsetEigRefiner(3, **options)
    refiner(A.detach() * 1.01)
    refiner.load_state_dict(refiner.state_dict())
    return refiner(A)


def on_rings(function):
    def run(A):
        edges = RINGS.to(A.device)
        return function(
            edges, A.diagonal()[edges].sum(0).add(edges.sum(0).to(A) / 9), OWNERS.to(A.device)
        )

    return run


def convolved(edges, weights, batch, given=False):
    state = {name: value.to(weights) for name, value in LAYER.state_dict().items()}
    x = batch.cumsum(0).to(weights).cos()[:, None]
    pairs = {"pairs": graph.laplacian_eigenpairs(edges, 4, weights, batch=batch)}
    arguments = ((x,), {"batch": batch, **pairs}) if given else ((x, edges, weights, batch),)
    return [torch.func.functional_call(LAYER, state, *arguments)]


def encoded(edges, weights, batch):
    geometric = imported("torch_geometric").data
    data = geometric.Data(edge_index=edges[:, :40], edge_weight=weights[:40], num_nodes=20)
    both = geometric.Batch.from_data_list([data] * 2)
    return [torch_subeig.pyg.AddLaplacianEigenvectorPE(3)(both).laplacian_eigenvector_pe]


def orthonormal(A):
    return A[:, :1] / A[:, :1].norm()


ENTRY_POINTS = {
    "refine": lambda A: refine(A, START.to(A)),
    "refine by a filter": lambda A: refine(A, START.to(A), method="chebyshev"),
    "wy": lambda A: refine(A, START.to(A), method="wy"),
    "eigsh": lambda A: eigsh(A, 3),
    "sparse": lambda A: eigsh(A.to_sparse(), 3, which="LA", method="preconditioned"),
    "mass": lambda A: eigsh(A, 2, M=(A * A).diagonal() + 1, orthogonal_to=START[:, 0].to(A)),
    "batch": lambda A: eigsh(torch.stack([A, 2 * A])[:, :30, :30], 3),
    "operator": lambda A: eigsh(Operator(lambda B: (A + A.T) @ B, N, params=A), 2),
    "hessian": lambda A: eigsh(Operator.hessian(lambda: (w**4).sum(), w := A.diagonal() + 1), 1),
    "refiner": lambda A: refined_twice(A, method="chebyshev"),
    "spectral_filter": lambda A: [
        torch_subeig.spectral_filter(A, START.to(A), lambda t: (t * A[0, :3]).sin(), A[0])
    ],
    "svds": lambda A: svds(A[:, :50], 2),
    "modified_lu": lambda A: torch_subeig.modified_lu(orthonormal(A))[:2],
    "compact_wy": lambda A: torch_subeig.compact_wy(orthonormal(A))[:2],
    "apply_h": lambda A: [torch_subeig.apply_h(A[:, :2], A[:2, :2], A[:, :3] / 9)],
    "laplacian": on_rings(lambda edges, weights, _: [graph.laplacian(edges, weights).values()]),
    "laplacian_eigenpairs": on_rings(
        lambda edges, weights, batch: graph.laplacian_eigenpairs(edges, 2, weights, batch=batch)[:2]
    ),
    "SpectralConv": on_rings(convolved),
    "SpectralConv on pairs": on_rings(lambda *given: convolved(*given, given=True)),
    "AddLaplacianEigenvectorPE": on_rings(encoded),
}
entry_points = pytest.mark.parametrize("name", ENTRY_POINTS)


def outcome(name, device, dtype=torch.float64):
    """The results, and a gradient."""
    A = DENSE.to(dtype).to(device).clone().requires_grad_()
    results = list(ENTRY_POINTS[name](A))
    results += torch.autograd.grad(sum(part.sin().sum() for part in results), A)
    assert {(part.device, part.dtype) for part in results} == {(A.device, dtype)}
    return torch.cat([part.detach().flatten().cpu() for part in results])


@entry_points
def test_every_entry_point_agrees_with_the_cpu(name, device):
    close(outcome(name, device), outcome(name, "cpu"), 1e-9)


@entry_points
@pytest.mark.parametrize("where", ["cpu", CUDA])
def test_the_default_device_changes_nothing(name, where, gpu):
    expected = outcome(name, "cpu")
    with torch.device(gpu.device):
        found = outcome(name, where)
    close(found, expected, 1e-9)


@entry_points
def test_mps_tensors_are_solved_on_the_cpu_and_come_back(name):
    with stand_in(MPS):
        close(outcome(name, MPS, torch.float32), outcome(name, "cpu", torch.float32), 2e-3)


def test_mps_results_are_float32_at_most():
    with stand_in(MPS):
        X = START.to(MPS)
        assert refine(SPARSE, X).eigenvectors.dtype == torch.float32
        with pytest.raises(TypeError, match="mps:0 has no float64"):
            refine(SPARSE, X, dtype=torch.float64)


@pytest.mark.parametrize("A", [SPARSE, SPARSE.tocoo(), SPARSE.toarray(), "operator"], ids=type)
def test_a_matrix_without_a_device_goes_to_that_of_the_start(A, device):
    A = by_products(SPARSE) if isinstance(A, str) else A
    X, refiner = START.to(device), SubsetEigRefiner(3)
    results = refine(A, X, M=np.ones(N)), refiner(A, X), refiner(A)
    for result in results:
        assert result.eigenvectors.device == result.eigenvalues.device == device
        close(result.eigenvalues, torch.linalg.eigvalsh(DENSE)[-3:].flip(0))
    assert svds(SPARSE, 3, start=X.T).S.device == device


@pytest.mark.parametrize("solver", ["on the host", "on the device", "failing", "wrong"])
@pytest.mark.parametrize("mass", [False, True])
def test_sparse_matrices_are_factored_on_the_host(gpu, solver, mass, monkeypatch):
    n, real = 3000, torch.triangular_solve
    if solver != "on the host":
        monkeypatch.setattr(DeviceCosts, "substitution", lambda *_: (2e-5, 1e-5))

    def faulty(B, A, upper):
        if solver == "failing":
            raise RuntimeError("CUDA error: operation not supported when calling cusparseSpSM")
        return SimpleNamespace(solution=real(B, A, upper=upper).solution * 1.001)

    if solver in ("failing", "wrong"):
        monkeypatch.setattr(factoring.torch, "triangular_solve", faulty)
    M = csr(sp.identity(n) - line(n) / 6, gpu.device) if mass else None
    gpu.clear()
    result, values = eigsh(csr(line(n), gpu.device), 4, which="smallest", M=M), line_values(n, 4)
    close(result.eigenvalues, values / (1 - mass * values / 6), 1e-14)
    assert result.info.method == "preconditioned"
    solves = sum(name == "triangular_solve" for name, *_ in gpu.operators)
    assert (solves > 10) == (solver == "on the device")


def test_the_lowest_pairs_of_bcsstk13(device, data):
    A = read(data, "bcsstk13")
    result = eigsh(csr(A, device), 6, which="smallest")
    assert_eigenpairs(A, result, scipy.sparse.linalg.norm(A, 1))
    expected = np.sort(scipy.sparse.linalg.eigsh(A, 6, sigma=0)[0])
    assert result.eigenvalues.tolist() == pytest.approx(expected, rel=1e-8)
    assert result.info.method == "preconditioned"
    assert result.info.products < (10_000 if device.type == "cpu" else 15_000)  # in wider blocks


@pytest.mark.parametrize("batch", [(), (3,)])
def test_tf32_does_not_reach_the_filter_and_one_matrix_is_widened_once(gpu, batch, allow_tf32):
    A = kernel_matrices(3, 300)[0 if not batch else slice(None)].float().to(gpu.device)
    options = {"tol": 1e-6} if batch else {"method": "chebyshev"}
    expected = eigsh(A, 3, **options)
    allow_tf32()
    gpu.clear()
    result = eigsh(A, 3, **options)
    wide = [shape for _, dtype, shape in gpu.operators if dtype == torch.float64]
    assert batch or sum(shape == (300, 300) for shape in wide) == 1
    assert result.info.products <= 1.1 * expected.info.products
    close(result.eigenvectors, expected.eigenvectors, 1e-4)
    assert allows_tf32()


def test_costs_follow_the_card_and_its_free_memory():
    def costs(**properties):
        with stand_in(**properties):
            return costs_for(CUDA), costs_for(CUDA).largest_diagonalization()

    (consumer, order), host = costs(), costs_for(torch.device("cpu"))
    assert consumer.dense_step(8192, 16) < host.dense_step(8192, 16) / 20
    assert costs(major=9, minor=0)[0].diagonalization(8192) < consumer.diagonalization(8192) / 5
    assert costs(memory_bus_width=64)[0].sparse_entry == pytest.approx(5 * consumer.sparse_entry)
    assert costs(free_memory=1 << 27)[1] < order / 7


def test_direct_diagonalises_on_the_device(gpu):
    A = planted(torch.linspace(0, 1, 150))[0]
    result = eigsh(A.to(gpu.device), 100, method="chebyshev")
    assert_eigenpairs(A, result, 1)
    assert ("_linalg_eigh", torch.float64, (1, 150, 150)) in gpu.operators


@pytest.mark.parametrize("kernels", ["cuda", "torch"])
def test_deterministic_mode_repeats_the_bits(gpu, kernels, request, monkeypatch):
    if kernels == "torch":
        monkeypatch.setattr(dispatch, "cuda_choice", lambda device: dispatch.REFERENCE)

    def run():
        A = csr(grid(19, 13)[0] / 3, gpu.device).requires_grad_()
        values, X = result = eigsh(A, 3, which="largest", method="chebyshev")
        assert result.info.backend == kernels
        (values.sum() + X[0].sum()).backward()
        return torch.cat([X.flatten(), A.grad.values()])

    usual = run()
    assert torch.equal(usual, run()) == (kernels == "cuda")  # only cuSPARSE varies
    request.getfixturevalue("deterministic")
    assert torch.equal(run(), run())
    close(run(), usual)


def test_missing_cuda_kernels_warn_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_subeig._cuda", None)
    monkeypatch.setattr(dispatch, "_checked", {})
    dispatch._cuda_module.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chosen = [dispatch.cuda_choice(torch.device("cuda", i)) for i in range(3)]
    dispatch._cuda_module.cache_clear()
    assert chosen == [dispatch.REFERENCE] * 3
    assert ["were not built" in str(each.message) for each in caught] == [True]


def test_a_first_use_under_capture_puts_off_the_check(monkeypatch):
    monkeypatch.setattr(dispatch, "_checked", {})
    monkeypatch.setattr(dispatch, "_cuda_module", mock.Mock())
    monkeypatch.setattr(dispatch, "first_disagreement", check := mock.Mock(return_value=None))
    with mock.patch("torch.cuda.is_current_stream_capturing", lambda: True):
        assert dispatch.cuda_choice(CUDA).name == "cuda" and not check.called
    assert dispatch.cuda_choice(CUDA) is dispatch.cuda_choice(CUDA) and check.call_count == 1


def test_long_sums_by_place(device):
    places, terms = (randn(40_000) > 2).long() * 2, randn(40_000, 2, seed=1)
    expected = torch.stack([terms[places == place].sum(0) for place in range(3)])
    close(sum_at(places.to(device), terms.to(device), 3), expected, 1e-10)


def test_the_checkup_passes_and_reports(gpu, capsys, monkeypatch):
    def cupy_eigsh(A, k, which, v0, maxiter, tol):
        return None, torch.linalg.eigh(A.to_dense())[1][:, -k:]

    def csr_matrix(parts, shape):
        return torch.sparse_csr_tensor(*parts[::-1], shape)

    fakes = {"from_dlpack": torch.clone, "csr_matrix": csr_matrix, "eigsh": cupy_eigsh}
    monkeypatch.setattr(races, "captured", lambda step: (step(), step)[1])
    monkeypatch.setattr(races, "find_spec", lambda name: name == "cupy")
    for name in ("cupy", "cupyx.scipy.sparse", "cupyx.scipy.sparse.linalg"):
        monkeypatch.setitem(sys.modules, name, SimpleNamespace(__spec__=True, **fakes))
    monkeypatch.setattr(torch, "from_dlpack", torch.clone)
    status = report.main(["--size", "0.0005", "--repeats", "1"])
    text = capsys.readouterr().out
    assert status == 0 and "Stand-in (sm_86, 10 GiB)" in text, text
    rows = [line.split(" | ")[1:] for line in text.splitlines() if line.count("|") == 7][2:]
    names = {"refine", "torch.lobpcg", "CuPy eigsh", "laplacian_eigenpairs", "apply_h"}
    assert names < {row[0] for row in rows}
    for name, _, speed_up, error, waits in rows:
        assert "lobpcg" in name or float(error) < 1e-4, text
        assert bool(speed_up) == (waits != " |"), text
        assert (waits == "0 |") == any(w in name for w in ("steps", "_lu", "_h")), text


def test_only_peers_that_finish_count_and_a_failure_stops_no_other(capsys, monkeypatch):
    seconds = {1e-3: 2.0, 2e-3: 6.0, 3e-3: 8.0, 0.5: 1.0}
    ours, fast, slow, rough = (Entrant(lambda error=error: error, float) for error in seconds)
    peers = {"slow": slow, "fast": fast, "rough": rough, "broken": Entrant(lambda: 1 / 0, float)}
    listed = {"unset": lambda: [][0], "title": lambda: Race("title", {"ours": ours}, peers, 1e-2)}
    monkeypatch.setattr("torch_subeig._checkup.race.call_seconds", lambda run: seconds[run()])
    monkeypatch.setattr(report, "CHECKS", {})
    monkeypatch.setattr(report, "races", lambda *_: listed)
    assert report.main(["--device", "cpu"]) == 1
    text = capsys.readouterr().out
    assert "| ours | 2,000.000 | 3.00 |" in text
    assert all(word in text for word in ("IndexError", "only 5.0e-01", "ZeroDivision"))
    assert report.main(["--device", "cpu", "--only", "title"]) == 0


def test_the_checkup_shows_a_faulty_device(gpu, capsys, monkeypatch):
    kernels = dispatch.kernels_for(gpu.device)
    gradient = kernels.sparse_gradient
    monkeypatch.setattr(kernels, "sparse_gradient", lambda *given: gradient(*given) * 1.001)
    monkeypatch.setattr(kernels, "diagonalize", lambda *_: 1 / 0)
    monkeypatch.setattr(report, "races", lambda *_: {})
    assert report.main([]) == 1
    failed = [line for line in capsys.readouterr().out.splitlines() if "| FAILED" in line]
    assert "a refiner step" in failed[0] and "ZeroDivisionError" in failed[1]


@pytest.mark.parametrize("arguments", [["--device", "cuda:99"], ["--device", "x"], ["--size", "0"]])
def test_the_checkup_refuses_bad_arguments(arguments, capsys):
    with pytest.raises(SystemExit):
        report.main(arguments)
    assert arguments[0] in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("shift", [0, 1e4])
def test_the_filter_takes_float16_only_where_that_resolves_the_gap(gpu, shift, monkeypatch):
    monkeypatch.setattr(DeviceCosts, "float16_pays", lambda *_: True)
    A = kernel_matrices(1, 400)[0] + shift * torch.eye(400)
    result, values = eigsh(A.to(gpu.device), 9, method="chebyshev"), torch.linalg.eigvalsh(A)
    assert ("narrow_step" in gpu.launches) == (shift == 0)
    assert_eigenpairs(A, result, values[-1])
    close(result.eigenvalues / values[-1], values[-9:] / values[-1], 1e-14)


def test_block_lanczos_on_a_batch_agrees_with_eigh(device, monkeypatch):
    monkeypatch.setattr("torch_subeig._solve.batch._lanczos_steps", lambda *_: 40)
    exact, gradients = kernel_matrices(2, 200).float().double().requires_grad_(), []
    A = exact.detach().float().to(device).requires_grad_()
    result = eigsh(A, 2)
    assert result.info.method == "lanczos"
    for given, pairs in ((A, result), (exact, top_by_eigh(exact, 2))):
        gradients.append(torch.autograd.grad(subspace_loss(*pairs), given)[0].cpu())
    assert (gradients[0] - gradients[1]).norm() < 1e-4 * gradients[1].norm()
