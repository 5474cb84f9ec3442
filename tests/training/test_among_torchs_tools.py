"""Solves and results under the compiler, hooks, selective checkpoints and `eval()`."""

import functools
import io

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from torch_subeig import SubsetEigRefiner, _checkpoints, eigsh, graph, svds

from ..matrices import close, randn
from .test_tracing import needs_whole

A = randn(24, 24) + randn(24, 24).T


class Top(torch.nn.Module):
    def forward(self, B):
        return eigsh(B + B.T, 2, which="largest")


@pytest.mark.parametrize("strict", [False, pytest.param(True, marks=needs_whole)])
def test_a_saved_program_returns_a_result_and_refuses_other_derivatives(strict):
    torch.export.save(torch.export.export(Top(), (A,), strict=strict), file := io.BytesIO())
    file.seek(0)
    program, B = torch.export.load(file).module(), A.clone().requires_grad_()
    close(program(A).eigenvalues, torch.linalg.eigvalsh(2 * A)[-2:])
    (gradient,) = torch.autograd.grad(program(B)[0].sum(), B, create_graph=True)
    with pytest.raises(NotImplementedError, match="only a first derivative"):
        gradient.square().sum().backward()
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="only a first"):
        program(forward_ad.make_dual(A, A))


def test_make_fx_records_the_solve_and_not_its_result():
    traced = make_fx(lambda B: Top()(B).eigenvalues)(A)
    close(traced(A @ A), torch.linalg.eigvalsh(2 * A @ A)[-2:], 1e-11)
    with pytest.raises(NotImplementedError, match="make_fx"):
        make_fx(lambda B: eigsh(B, 2, callback=print).eigenvalues)(A)


def test_a_compiled_step_may_hold_its_backward():
    edges = torch.arange(200).unfold(0, 2, 1).T

    def step(w):
        L = graph.laplacian(edges, w, normalization=None, symmetrize=True)
        (value := eigsh(L, 1).eigenvalues.sum()).backward()
        return value

    w = randn(199).exp().requires_grad_()
    value = torch.compile(step, backend="aot_eager")(w)
    close(w.grad @ w, value.detach(), 1e-10)  # the value is homogeneous in the weights


@pytest.mark.parametrize("steps", [None, 16])
def test_a_refiner_under_a_selective_checkpoint_and_a_backward_hook(steps):
    contexts = functools.partial(create_selective_checkpoint_contexts, [torch.ops.aten.mm.default])
    refiner, seen = SubsetEigRefiner(2, which="largest", steps=steps), []
    refiner.register_full_backward_hook(lambda *_: seen.append(1))
    for _ in range(2):
        B = A.clone().requires_grad_()
        values = checkpoint(
            lambda B: refiner(B @ B.T)[0], B, use_reentrant=False, context_fn=contexts
        )
        values.sum().backward()
        close((B.grad * A).sum(), 2 * torch.linalg.eigvalsh(A @ A)[-2:].sum(), 1e-8)
    assert len(seen) == 2


@pytest.mark.parametrize("solve", [eigsh, svds])
def test_a_result_is_rebuilt_from_its_items(solve):
    result = solve(A, 2)
    copy = type(result)(part.float() for part in result)
    assert [part.dtype for part in copy] == [torch.float32] * len(result) and "shape" in repr(copy)
    with pytest.raises(AttributeError, match="rebuilt"):
        _ = copy.info


@pytest.mark.parametrize("which", ["smallest", "largest"])
def test_fixed_steps_give_way_to_a_checked_solve_in_eval_mode(which):
    d, refiner = torch.linspace(1, 2, 300).double(), SubsetEigRefiner(3, which=which, steps=2)
    refiner(
        d.diag(), -torch.eye(300).double()[:, [0, 1, 2] if which == "smallest" else [-1, -2, -3]]
    )
    (values, X), state = refiner(d.diag()), refiner.state_dict()
    close(refiner.eval()(d.diag()).eigenvectors, X, 1e-9)
    close(refiner(d.roll(150).diag()).eigenvalues, values)
    assert all(torch.equal(entry, state[key]) for key, entry in refiner.state_dict().items())


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("scale", [1e-9, 1.0])
def test_fixed_steps_keep_vectors_that_are_exact(scale, batch):
    C = torch.block_diag(A @ A / 100, torch.zeros(4, 4)).float().expand(*batch, 28, 28) * scale
    refiner = SubsetEigRefiner(2, which="smallest", steps=16)
    assert max(refiner(C).eigenvalues.abs().max() for _ in range(60)) < 1e-6 * scale


def test_fixed_steps_of_svds_stay_orthonormal_beyond_the_rank():
    G = (randn(90, 3) @ randn(3, 70)).float().requires_grad_()
    U, S, _ = result = svds(G, 8, start=svds(G, 8).Vh, steps=4)
    close(U.T @ U, torch.eye(8), 1e-5)
    close(S, torch.linalg.svdvals(G.detach().double())[:8], 1e-3)
    assert result.info.residuals.max() < 1e-2
    assert torch.autograd.grad(U[:9, :3].square().sum(), G)[0].isfinite().all()


def test_a_misspelt_keyword_names_the_refiner():
    with pytest.raises(TypeError, match=r"SubsetEigRefiner .* 'step'"):
        SubsetEigRefiner(2, step=4)


def test_the_calls_kept_for_checkpoints_count_their_blocks(monkeypatch):
    monkeypatch.setattr(_checkpoints, "_MOST_BYTES", most := 1 << 19)
    refiner, B = SubsetEigRefiner(1, which="largest", steps=1), torch.arange(200.0).diag()
    for _ in range(200):
        with torch.autograd.graph.save_on_cpu():
            refiner(B)
    kept = refiner._repeatable._records[1:]
    assert most / 2 < sum(call.state.basis.nbytes + call.vectors.nbytes for call in kept) <= most
