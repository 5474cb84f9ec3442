"""Behaving like a torch operator: transforms, compilation, autocast, checkpoints and threads."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import func
from torch.utils.checkpoint import checkpoint

from torch_subeig import Operator, apply_h, compact_wy, eigsh, modified_lu, refine, spectral_filter

from ..matrices import DOUBLE, close, csr, grid, noisy, orthogonal, planted, randn

BASE, VECTORS = planted(torch.arange(1.0, 51.0))
START = noisy(VECTORS[:, -3:], 1e-3)


def ours(d):
    values, X = refine(BASE.to(d) + torch.diag(d), START.to(d), method="chebyshev")
    return values.sum() + (X[:5] ** 2).sum()


def dense(d):
    values, X = torch.linalg.eigh(BASE.to(d) + torch.diag(d))
    return values[-3:].sum() + (X[:5, -3:] ** 2).sum()


def value_and_gradient(function, d):
    d = d.clone().requires_grad_()
    value = function(d)
    return torch.cat([value[None], *torch.autograd.grad(value, d)])


@pytest.mark.parametrize(
    "transform",
    [
        func.grad,
        func.jacrev,
        lambda f: lambda d: func.jvp(f, (d,), (d.cos(),))[1],
        lambda f: lambda d: func.vmap(f)(torch.stack([d, 2 * d])),
        lambda f: lambda d: func.vmap(func.grad(f))(torch.stack([d, 2 * d])),
        lambda f: func.grad(lambda d: func.vmap(f)(torch.stack([d, 2 * d])).sum()),
    ],
)
def test_transforms_agree_with_eigh(transform, device):
    d = randn(50).to(device) / 10
    close(transform(ours)(d), transform(dense)(d), 1e-10)


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
def test_hessians_agree_with_eigh(outer):
    d = randn(50) / 10
    expected = func.hessian(lambda p: dense(d * p[0] + d**2 * p[1]))(d[:2])
    for inner in (func.jacrev, func.jacfwd)[: 1 + (outer is func.jacrev)]:
        close(outer(inner(lambda p: ours(d * p[0] + d**2 * p[1])))(d[:2]), expected, 1e-10)


def test_transforms_pass_through_sparse_matrices_and_the_filter():
    L = grid(6, 7)[0]

    def of_mass(m):
        return eigsh(L, 2, M=m).eigenvalues.sum()

    def of_values(v):
        return eigsh(
            torch.sparse_coo_tensor(torch.arange(42).expand(2, -1), v, (42, 42)), 2
        ).eigenvalues.sum()

    def filtered(m):
        return spectral_filter(
            torch.diag(torch.cat([m[:1], m])), torch.eye(43, 2), torch.exp, torch.ones(43)
        ).sum()

    m, layouts = torch.linspace(2, 1, 42, dtype=DOUBLE), []
    func.grad(lambda v: layouts.append(v.to_sparse().layout) or v.sum())(m)
    if layouts == [torch.strided]:
        with pytest.raises(NotImplementedError, match="a later torch"):
            func.grad(of_values)(m)
        of_values = of_mass
    for function in (of_mass, of_values, filtered):
        close(func.grad(function)(m), value_and_gradient(function, m)[1:])


def test_what_cannot_be_differentiated_raises():
    d = randn(50) / 10
    with pytest.raises(NotImplementedError, match="Forward mode over forward mode"):
        func.jacfwd(func.jacfwd(ours))(d)
    with pytest.raises(NotImplementedError, match="closure"):
        func.grad(lambda d: eigsh(Operator(lambda B: d[:, None] * B, 50, d), 1)[0].sum())(d)


def test_a_compiled_model_gives_the_same_result():
    def sparse(d):
        index = torch.arange(51)
        return eigsh(torch.sparse_csr_tensor(index, index[:-1], d.exp(), (50, 50)), 2)[0].sum()

    for function in (ours, sparse):
        compiled = torch.compile(function, backend="aot_eager")
        close(value_and_gradient(compiled, randn(50)), value_and_gradient(function, randn(50)), 0)


@pytest.mark.parametrize("factorization", ["auto", "direct", "lu"])
def test_the_building_blocks_compile_whole(factorization):
    def model(Q):
        Y, T, signs = compact_wy(Q, factorization)
        return (apply_h(Y, T, modified_lu(Q)[0], transpose=True) * signs).sin().sum()

    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    Q, R = (orthogonal(30, 4).requires_grad_() for _ in range(2))
    model(Q).backward()
    compiled(R).backward()
    close(R.grad, Q.grad)


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_the_operators_pass_opcheck(dtype, device, request):
    options = {}
    if "gpu" in request.fixturenames:  # the compiler cannot trace the stand-in's tensors
        options["test_utils"] = ("test_schema", "test_autograd_registration")
    Y, T, B = (
        randn(*s, dtype=dtype).to(device).requires_grad_() for s in [(20, 3), (3, 3), (20, 5)]
    )
    for operator, arguments in (
        ("modified_lu", (Y,)),
        ("apply_h", (Y, T, B, True)),
        ("apply_h", (Y, T, B)),
    ):
        report = torch.library.opcheck(
            getattr(torch.ops.torch_subeig, operator), arguments, **options
        )
        assert set(report.values()) == {"SUCCESS"}


@pytest.mark.filterwarnings("ignore:CUDA is not available")
def test_autocast_changes_nothing(device):
    d = randn(50, dtype=torch.float32).to(device) / 10
    with torch.autocast(device.type, dtype=torch.bfloat16):
        if not torch.is_autocast_enabled(device.type):
            pytest.skip("torch has no autocast on the stand-in")
        inside = value_and_gradient(ours, d)
    assert torch.equal(inside, value_and_gradient(ours, d))


def test_reduced_matmul_precision_does_not_reach_the_result(device):
    A = planted(torch.linspace(0, 1, 300) ** 4)[0].to(device)
    expected = eigsh(A, 3, method="chebyshev")
    torch.set_float32_matmul_precision("medium")
    try:
        result = eigsh(A, 3, method="chebyshev")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert result.info.iterations <= expected.info.iterations + 1
    close(result.eigenvectors, expected.eigenvectors, 1e-11)


def test_inference_mode_and_the_default_dtype_change_nothing():
    d = randn(50) / 10
    expected = ours(d)
    with torch.inference_mode():
        assert ours(d.clone()) == expected
    torch.set_default_dtype(DOUBLE)
    try:
        assert ours(d) == expected
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("layout", ["dense", "csr", "coo"])
def test_checkpointing_changes_nothing(layout, reentrant):
    pattern = csr(torch.ones(50, 50))

    def function(d):
        A = BASE + torch.diag(d)
        if layout == "csr":
            A = torch.sparse_csr_tensor(
                pattern.crow_indices(), pattern.col_indices(), A.flatten(), (50, 50)
            )
        if layout == "coo":
            A = torch.sparse_coo_tensor(torch.ones(50, 50).nonzero().T, A.flatten())
        return refine(A, START).eigenvectors[0].sum()

    d = (randn(50) / 10).requires_grad_()
    checkpoint(function, d, use_reentrant=reentrant).backward()
    assert torch.equal(d.grad, value_and_gradient(function, d.detach())[1:])


def test_python_threads_do_not_disturb_each_other():
    inputs = [randn(50, seed=seed) / 10 for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda d: value_and_gradient(ours, d), inputs))
    for d, result in zip(inputs, results, strict=True):
        close(result, value_and_gradient(dense, d), 1e-11)
