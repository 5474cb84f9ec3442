"""Fixed work: `steps` in refine and the refiner, against LAPACK."""

import copy
import pickle
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

from torch_subeig import (
    WY,
    Operator,
    SubsetEigRefiner,
    eigsh,
    graph,
    refine,
    spectral_filter,
    svds,
)
from torch_subeig._kernels.dispatch import kernels_for

from ..matrices import DOUBLE, close, noisy, planted, randn, sine
from .fixed_work import (
    BASE,
    FORMS,
    SPECTRUM,
    TOP,
    VECTORS,
    assert_sound,
    dtypes,
    loss,
    methods,
    top_by_eigh,
)


@methods
@dtypes
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sign", [1, -1])
def test_more_steps_come_nearer(sign, form, dtype, method):
    A, start = FORMS[form]((sign * BASE).to(dtype)), noisy(TOP, 0.05).to(dtype)
    which = "largest" if sign > 0 else "smallest"
    found = [refine(A, start, which=which, steps=m, method=method) for m in (1, 8, 128)]
    first, second, last = (sine(X, TOP) for _, X in found)
    assert last < second < first / 2 and first < sine(start, TOP)
    tol = 3e-6 if dtype == torch.float32 else 1e-12
    close(found[-1].eigenvalues, sign * SPECTRUM[-3:].flip(0), tol)
    close(found[-1].eigenvectors, TOP, 10 * tol)
    assert found[-1].eigenvectors.dtype == dtype


@dtypes
@pytest.mark.parametrize("form", FORMS)
def test_the_gradient_is_that_of_eigh(form, dtype, device):
    d, base = (randn(120) / 100).requires_grad_(), BASE.to(device, dtype)
    (expected,) = torch.autograd.grad(loss(*top_by_eigh(BASE + d.diag())), d)
    d = d.detach().to(device, dtype).requires_grad_()
    found = refine(FORMS[form](base + d.diag()), TOP.to(device, dtype), which="LA", steps=96)
    close(torch.autograd.grad(loss(*found), d)[0], expected, 1e-3 if dtype != DOUBLE else 1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_a_diagonal_mass_and_its_gradient(form):
    d, m = (randn(120) / 100).requires_grad_(), (randn(120, seed=1) / 50).exp().requires_grad_()
    values, Y = top_by_eigh((BASE + d.diag()) / m.sqrt().outer(m.sqrt()))
    X = Y / m.sqrt()[:, None]
    found = refine(FORMS[form](BASE + d.diag()), noisy(X, 0.01), M=m, which="LA", steps=128)
    close(found.eigenvectors, X.detach(), 1e-10)
    for ours, theirs in zip(
        *(torch.autograd.grad(loss(*pairs), (d, m)) for pairs in (found, (values, X))), strict=True
    ):
        close(ours, theirs, 1e-8)


@methods
@pytest.mark.parametrize("layout", ["dense", "coo"])
def test_a_batch_is_solved_member_by_member(layout, method, device):
    scales = torch.tensor([[1.0, 1e-3], [40.0, 2.0]], dtype=DOUBLE)[..., None, None]
    d, m = (randn(2, 2, 120) / 100).requires_grad_(), (randn(120, seed=1) / 50).exp()
    values, Y = top_by_eigh(scales * (BASE + d.diag_embed()) / m.sqrt().outer(m.sqrt()))
    (expected,) = torch.autograd.grad(loss(values, X := Y / m.sqrt()[:, None]), d)
    A = FORMS[layout]((scales * (BASE + d.diag_embed())).to(device))
    found = refine(A, TOP.to(device), M=m.to(device), which="LA", steps=128, method=method)
    close(found.eigenvectors.abs(), X.detach().abs(), 1e-8)
    close(torch.autograd.grad(loss(*found), d)[0], expected, 1e-6)
    assert found.info.residuals.shape == (2, 2, 3)


def test_columns_come_from_the_end_with_the_signs_of_the_start():
    start = noisy(TOP[:, [2, 0, 1]] * torch.tensor([-1.0, 1e6, -1e-6]), 1e-9)
    close(refine(BASE, start, which="LA", steps=128).eigenvectors, TOP * torch.tensor([1, -1, -1]))
    close(refine(BASE, start, k=1, which="LA", steps=128).eigenvectors, TOP[:, :1])


@dtypes
def test_the_report_claims_nothing_and_tells_the_true_residuals(dtype, recwarn):
    A = BASE.to(dtype, copy=True)
    values, X = result = refine(A, noisy(TOP, 0.3).to(dtype), which="LA", steps=3)
    true = (BASE @ X.double() - X * values).norm(dim=0)
    A.zero_()  # as an optimizer may, before the report is read
    for info in (result.info, pickle.loads(pickle.dumps(result)).info):
        assert info.status == "stopped" and not info.converged.any() and "stopped" in repr(info)
        close(info.residuals * values[0], true, 1e-5)
        assert ((values - SPECTRUM[-3:].flip(0)).abs() < info.value_bounds).all()
    assert not recwarn


@pytest.mark.parametrize("steps", [1, 5, 16, 60])
def test_the_work_is_as_asked(steps):
    A, widths = BASE.clone().requires_grad_(), []
    counting = Operator(lambda B: widths.append(B.shape[1]) or A @ B, 120, A, DOUBLE)
    refiner = SubsetEigRefiner(3, which="LA", steps=steps)
    refiner(counting)
    widths.clear()
    result = refiner(counting)
    assert steps < len(widths) <= steps + 3 and sum(widths) == result.info.products
    widths.clear()
    loss(*result).backward()
    assert steps < len(widths) <= steps + 3


def test_the_papers_steps_run_on_its_kernels_in_float32():
    kernels = kernels_for(torch.device("cpu"))
    with mock.patch.object(kernels, "modified_lu", wraps=kernels.modified_lu) as factored:
        result = refine(BASE.float(), noisy(TOP, 1e-3).float(), which="LA", steps=9, method="wy")
    assert [call.args[0].dtype for call in factored.call_args_list] == [torch.float32] * 9
    assert result.info.method == "wy" and sine(result.eigenvectors, TOP) < 1e-3 * (1.1 / 1.2) ** 9


@given(
    n=st.sampled_from([1, 2, 5, 9, 17, 40, 90]),
    k=st.integers(1, 6),
    steps=st.sampled_from([1, 2, 7, 16, 50, 300]),
    dtype=st.sampled_from([torch.float32, DOUBLE]),
    method=st.sampled_from(["auto", "wy"]),
    form=st.sampled_from(["dense", "csr"]),
    which=st.sampled_from(["LA", "SA"]),
    seed=st.integers(0, 1000),
)
def test_no_degree_jump_or_repeated_value_breaks_the_block(
    n, k, steps, dtype, method, form, which, seed
):
    random, k = np.random.default_rng(seed), min(k, n)
    spectra = [
        np.zeros(n),
        np.ones(n),
        random.integers(0, 3, n) * 1e5,
        10.0 ** random.uniform(-8, 8, n),
        random.standard_normal(n) * 1e-6,
        np.r_[-1e7, np.linspace(0, 1, n)][:n],
    ]
    options = {"which": which, "steps": steps, "method": method}
    refiner = SubsetEigRefiner(k, **options, on_failure="ignore")
    refiner(torch.diag(torch.arange(n, dtype=dtype)))
    for place in random.permutation(len(spectra))[:3]:
        A = (
            planted(spectra[place], seed + int(place))[0]
            if seed % 2
            else torch.tensor(spectra[place]).diag()
        )
        A = A.to(dtype).requires_grad_()
        for found in (refiner(FORMS[form](A)), refine(A, torch.ones(n, k, dtype=dtype), **options)):
            assert_sound(*found)
            assert torch.autograd.grad(loss(*found), A)[0].isfinite().all()


@methods
@pytest.mark.parametrize("form", ["dense", "csr"])
@pytest.mark.parametrize("place", [5, 150, 299])
def test_a_pair_enters_that_the_block_is_orthogonal_to(place, form, method):
    d = torch.cat([torch.arange(1.0, 11), torch.linspace(20, 40, 290)]).double()
    refiner = SubsetEigRefiner(3, which="smallest", steps=16, method=method)
    refiner(FORMS[form](d.diag()))
    d[place] = 0.5
    values = [
        refiner(FORMS[form](d.diag())).eigenvalues for _ in range(5 if method == "auto" else 40)
    ]
    close(values[-1], [0.5, 1, 2], 1e-3)


@pytest.mark.parametrize("jump", ["scale", "far outlier", "shift"])
def test_the_window_follows_a_jump(jump):
    change = {
        "scale": 1e4 * BASE,
        "far outlier": BASE - 3 * torch.outer(VECTORS[:, 50], VECTORS[:, 50]),
        "shift": BASE - 100 * torch.eye(120),
    }
    refiner, A = SubsetEigRefiner(3, which="LA", steps=16), change[jump]
    refiner(BASE + torch.diag(randn(120)) / 20)
    errors = [sine(refiner(A).eigenvectors, TOP) for _ in range(5)]
    assert errors[-1] < 1e-7


def test_a_loss_of_a_repeated_values_subspace_has_its_gradient():
    base, Q = planted(torch.cat([torch.linspace(0, 1, 57), torch.tensor([2.0, 2, 2])]))
    A, W = base.float().requires_grad_(), randn(60, 60)
    X = refine(A, Q[:, -3:].float(), which="LA", steps=40).eigenvectors
    (X @ X.T * W.float()).sum().backward()
    rest, V = Q[:, :-3], Q[:, -3:]
    half = rest @ (rest.T @ (W + W.T) @ V / (2 - torch.linspace(0, 1, 57))[:, None]) @ V.T
    close(A.grad, (half + half.T) / 2, 1e-4)


def network_training(solve, count=12):
    n = 400
    edges = torch.stack([torch.arange(3 * n) % n, (37 * randn(3 * n).cumsum(0)).long() % n])
    logits, target = torch.zeros(3 * n, requires_grad=True), randn(n, 2).float()
    optimizer, losses = torch.optim.Adam([logits], 0.02), []
    for _ in range(count):
        optimizer.zero_grad()
        X = solve(graph.laplacian(edges, logits.exp(), symmetrize=True)).eigenvectors
        losses.append(-(X.T @ target).square().sum())
        losses[-1].backward()
        optimizer.step()
    return losses[0].item(), losses[-1].item()


def test_it_trains_as_exact_solves_do():
    first, exact = network_training(lambda L: eigsh(L, 4, which="smallest"))
    fixed = network_training(SubsetEigRefiner(4, which="smallest", steps=16))[1]
    assert exact < 2 * first and fixed == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("sort", [False, True])
def test_the_first_call_is_a_full_solve_in_the_order_of_the_later_ones(sort):
    refiner = SubsetEigRefiner(3, which="LA", steps=4, sort=sort)
    first, second = (refiner(BASE, None if j else -noisy(TOP, 0.1)) for j in range(2))
    assert (first.info.status, second.info.status) == ("converged", "stopped")
    for _, X in (first, second):
        close(X, eigsh(BASE, 3, which="LA").eigenvectors if sort else -TOP, 1e-10)
    assert refiner(BASE[:50, :50]).info.status == "converged"


@dtypes
def test_a_stored_refiner_goes_on_to_the_bit(dtype):
    matrices = [(BASE + torch.diag(randn(120, seed=j)) / 50).to(dtype) for j in range(3)]
    refiner, loaded = (SubsetEigRefiner(3, which="LA", steps=4) for _ in range(2))
    refiner(matrices[0]), refiner(matrices[1])
    loaded.load_state_dict(state := refiner.state_dict())
    others = loaded, copy.deepcopy(refiner), pickle.loads(pickle.dumps(refiner))
    expected = refiner(matrices[2]).eigenvectors
    assert all(torch.equal(other(matrices[2]).eigenvectors, expected) for other in others)
    checked = SubsetEigRefiner(3, which="LA")
    checked.load_state_dict(state)
    assert sine(checked(BASE).eigenvectors, TOP) < 1e-12
    loaded.load_state_dict(state | {"basis": state["basis"].abs()})  # no longer orthonormal
    assert_sound(*loaded(matrices[2]))


def test_a_state_from_inference_mode_serves_in_training():
    refiner, A = SubsetEigRefiner(3, which="LA", steps=30), BASE.clone().requires_grad_()
    for _ in range(2):
        with torch.inference_mode():
            refiner(BASE)
        found = torch.autograd.grad(loss(*refiner(A)), A)[0]
        close(found, torch.autograd.grad(loss(*top_by_eigh(A)), A)[0], 1e-6)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_call_is_repeated_from_its_first_state(reentrant):
    def gradient(wrap):
        refiner, d = SubsetEigRefiner(3, which="LA", steps=2), (randn(120) / 20).requires_grad_()

        def part(d):
            return refiner(BASE + d.diag()).eigenvectors[0].sum()

        sum(wrap(part, scale * d) for scale in (1, -1, 2)).backward()
        return d.grad

    expected = gradient(lambda f, d: f(d))
    close(gradient(lambda f, d: checkpoint(f, d, use_reentrant=reentrant)), expected)


def test_autocast_changes_no_bit():
    def run():
        A = torch.stack([BASE, 2 * BASE]).float().requires_grad_()
        values, X = refine(A, noisy(TOP, 0.1).float(), which="LA", steps=6)
        return torch.autograd.grad(values.sum() + X[:, 0].sum(), A)[0]

    with torch.autocast("cpu", torch.bfloat16):
        inside = run()
    assert torch.equal(inside, run())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "auto"}, "one end"),
        ({"which": "LM"}, "one end"),
        ({"which": "auto", "sigma": 1.0}, "one end"),
        ({"steps": 0}, "at least 1"),
        ({"steps": 2.0}, "integer"),
        ({"method": "davidson"}, "method"),
        ({"method": WY(accelerate=True)}, "without options"),
        ({"tol": 1e-3}, "no tol"),
        ({"max_iter": 0}, "no max_iter"),
        ({"extended": True}, "no extended"),
        ({"callback": print}, "no callback"),
        ({"orthogonal_to": TOP}, "no orthogonal_to"),
        ({"M": BASE}, "diagonal"),
        ({"dtype": torch.complex128}, "real"),
        ({"k": 4}, "exceeds"),
    ],
)
def test_other_combinations_get_a_clear_error(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        refine(BASE, TOP, **{"which": "LA", "steps": 2, **options})


def test_what_has_no_fixed_form_says_so():
    def solved(A):
        return refine(A, TOP, which="LA", steps=2).eigenvalues.sum()

    A = BASE.clone().requires_grad_()
    with pytest.raises(NotImplementedError, match="leave steps out"):
        torch.autograd.grad(solved(A), A, create_graph=True)
    with pytest.raises(NotImplementedError, match="leave steps out"):
        torch.func.grad(solved)(BASE)
    with pytest.raises(ValueError, match="neither steps"):
        spectral_filter(BASE, TOP, torch.exp, TOP, which="LA", steps=2)
    with pytest.raises(ValueError, match="a start"):
        svds(BASE, 2, steps=2)
    with pytest.raises(ValueError, match="out of range"):
        solved(sp.csr_matrix((np.ones(120), np.arange(1, 121), np.arange(121)), (120, 120)))


def test_backward_notices_a_changed_matrix_or_product():
    A, scale = BASE.clone().requires_grad_(), [1.0]
    results = [
        refine(each, TOP, which="LA", steps=2)
        for each in (A, Operator(lambda B: scale[0] * A @ B, 120, A, DOUBLE))
    ]
    scale[0] = 2.0
    with pytest.raises(RuntimeError, match="no longer gives"):
        loss(*results[1]).backward()
    A.detach().mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        loss(*results[0]).backward()
