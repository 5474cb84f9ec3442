"""Every form of A and X is read rightly and left untouched; bad input gets a clear error."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import by_products
from torch_subeig import WY, Chebyshev, Operator, Preconditioned, eigsh, refine

from ..matrices import DOUBLE, assert_eigenpairs, close, csr, grid, noisy, operator, planted, randn

GRID, GRID_VALUES = grid(11, 13)
DENSE = torch.from_numpy(GRID.toarray())
VECTORS = torch.linalg.eigh(DENSE).eigenvectors
START = noisy(VECTORS[:, -3:], 1e-4)


def frozen(array):
    array.flags.writeable = False
    return array


FORMS = {
    "transposed": DENSE.T,
    "strided": DENSE.repeat_interleave(2, 1)[:, ::2],
    "parameter": torch.nn.Parameter(DENSE.clone()),
    **{
        str(t): DENSE.to(t)
        for t in (torch.int8, torch.int64, torch.half, torch.bfloat16, torch.float32)
    },
    "csr": DENSE.to_sparse_csr(),
    "csr32": csr(GRID),
    "csc": DENSE.to_sparse_csc(),
    "coo": DENSE.to_sparse(),
    "integer csr": DENSE.long().to_sparse_csr(),
    "numpy": frozen(GRID.toarray()),
    "reversed big-endian": GRID.toarray().astype(">f8")[::-1, ::-1],
    **{
        f"scipy {f}": sp.csr_array(GRID).asformat(f)
        for f in ("csr", "csc", "coo", "lil", "dia", "bsr")
    },
    "linear operator": by_products(GRID),
    "aslinearoperator": sla.aslinearoperator(GRID),
    "operator": operator(DENSE),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_gives_the_same_pairs(form):
    result = refine(FORMS[form], START)
    close(result.eigenvalues, GRID_VALUES[-3:])
    close(result.eigenvectors, VECTORS[:, -3:])


@pytest.mark.parametrize(
    "X",
    [
        START.float(),
        START.half(),
        START.numpy()[::-1].copy()[::-1],
        START.T.contiguous().T,
        START * 1e-200,
        START * 1e200,
    ],
)
def test_every_form_of_x_gives_the_same_pairs(X):
    before = X.copy() if isinstance(X, np.ndarray) else X.clone()
    close(refine(GRID, X).eigenvectors, VECTORS[:, -3:])
    assert (before == X).all()


@given(
    n=st.integers(1, 130),
    share=st.floats(0, 1),
    seed=st.integers(0, 999),
    layout=st.sampled_from(["dense", "coo", "csr", "csc", "scipy"]),
    dtype=st.sampled_from([torch.float32, DOUBLE]),
    index=st.sampled_from([torch.int32, torch.int64]),
    which=st.sampled_from(["smallest", "largest"]),
    method=st.sampled_from(["auto", "chebyshev", "preconditioned"]),
)
def test_messy_storage_means_what_it_sums_to(n, share, seed, layout, dtype, index, which, method):
    """Unsorted and duplicate indices, explicit zeros, empty rows, n = 1 and k = n."""
    random, k = np.random.default_rng(seed), 1 + int(share**3 * (n - 1))
    pairs = torch.from_numpy(random.integers(0, n, (2, random.integers(0, 3 * n))))
    order = torch.from_numpy(random.permutation(2 * pairs.shape[1]))
    i, j = torch.cat([pairs, pairs.flip(0)], 1)[:, order]
    values = torch.from_numpy(random.integers(-3, 4, pairs.shape[1])).to(dtype).repeat(2)[order]
    dense = torch.zeros(n, n, dtype=dtype).index_put((i, j), values, accumulate=True)
    by_row = i.argsort(stable=True)
    offsets = torch.nn.functional.pad(torch.bincount(i, minlength=n).cumsum(0), (1, 0))
    parts = offsets.to(index), j[by_row].to(index), values[by_row]
    A = {
        "dense": lambda: dense.clone(),
        "coo": lambda: torch.sparse_coo_tensor(torch.stack([i, j]), values, (n, n)),
        "csr": lambda: torch.sparse_csr_tensor(*parts, (n, n), check_invariants=False),
        "csc": lambda: torch.sparse_csc_tensor(*parts, (n, n), check_invariants=False),
        "scipy": lambda: sp.csr_matrix(tuple(part.numpy() for part in parts[::-1]), (n, n)),
    }[layout]()
    stored = [part.clone() for part in parts]
    result = eigsh(A, k, which=which, method=method, dtype=DOUBLE)
    expected = torch.linalg.eigvalsh(dense.double())
    close(result.eigenvalues, expected[:k] if which == "smallest" else expected[-k:])
    assert_eigenpairs(dense.double(), result, expected.abs().max())
    assert all(map(torch.equal, stored, parts))


@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e-30, 1e30, 1e150, 1e300])
@pytest.mark.parametrize("form", [lambda A: A, csr, operator])
@pytest.mark.parametrize("method", ["auto", "wy"])
def test_any_scale_works(scale, form, method):
    A, V = planted([9, 8, *np.linspace(-1, 4, 118)])
    result = refine(form(A * scale), noisy(V[:, :2], 1e-4), method=method)
    close(result.eigenvalues / scale, [9, 8])
    close(result.eigenvectors, V[:, :2])
    assert (result.info.value_bounds < 1e-10 * scale).all()


@pytest.mark.parametrize("form", [lambda A: A, csr])
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_asymmetry_of_rounding_is_averaged_away(form, dtype, device):
    Q = planted(range(200))[1].to(dtype)
    A = Q * torch.linspace(-1, 2, 200, dtype=dtype) ** 3 @ Q.T
    assert not torch.equal(A, A.T)
    assert_eigenpairs((A.double() + A.T) / 2, eigsh(form(A).to(device), 3, dtype=DOUBLE), 8)


@pytest.mark.parametrize("method", ["auto", "wy"])
@pytest.mark.parametrize("fault", ["copy", "zero"])
def test_a_rank_deficient_start_is_repaired(fault, method):
    A, V = planted([9, 8, 7, *np.linspace(0, 4, 147)])
    X = noisy(V[:, :3], 1e-5)
    X[:, 2] = X[:, 0] * (fault == "copy")
    result = refine(A, X, method=method)
    close(result.eigenvalues, [9, 8, 7])
    assert_eigenpairs(A, result, 9)


def test_the_result_has_the_wider_type():
    for A, X, options, expected in [
        (DENSE.float(), START.float(), {}, torch.float32),
        (DENSE.half(), START.half(), {}, torch.float32),
        (DENSE.float(), START, {}, DOUBLE),
        (DENSE, START.float(), {}, DOUBLE),
        (DENSE.long(), START.float(), {}, torch.float32),
        (DENSE, START, {"dtype": torch.float32}, torch.float32),
    ]:
        values, vectors = refine(A, X, **options)
        assert values.dtype == vectors.dtype == expected
        close(vectors, VECTORS[:, -3:], 3e-8)
    assert eigsh(DENSE != 0, 1).eigenvalues.dtype == DOUBLE


def test_a_float32_operator_converges_to_what_it_can_hold():
    result = eigsh(operator(DENSE.float()), 3)
    assert result.info.status == "converged" and result.eigenvalues.dtype == torch.float32
    close(result.eigenvalues, GRID_VALUES[-3:], 1e-5)


def test_each_member_of_a_dense_batch_gets_its_pairs(device):
    A = (DENSE * torch.arange(1.0, 7.0).view(2, 3, 1, 1)).to(device).requires_grad_()
    for X in (START, START.expand(2, 3, -1, -1)):
        result = refine(A, X)
        close(result.eigenvalues, GRID_VALUES[-3:] * torch.arange(1.0, 7.0).view(2, 3, 1))
        assert result.info.residuals.shape == (2, 3, 3)
    result.eigenvalues[1, 2, 0].backward()
    close(A.grad[1, 2], VECTORS[:, -3].outer(VECTORS[:, -3]))
    assert not A.grad[0].any()


def with_entry(i, j, value):
    A = DENSE.clone()
    A[i, j] = value
    return A


def raw_csr(offsets, columns):
    parts = torch.tensor(offsets), torch.tensor(columns), torch.ones(len(columns))
    return torch.sparse_csr_tensor(*parts, (2, 2), check_invariants=False)


ring = torch.eye(143).roll(1, 0) * 1j
BAD = [
    ({"A": DENSE[:5]}, ValueError, "square"),
    ({"A": DENSE[:0, :0]}, ValueError, "not empty"),
    ({"A": "matrix.mtx"}, TypeError, "A must be a tensor"),
    ({"A": DENSE.to_sparse_bsr(1)}, TypeError, "CSR, CSC or COO"),
    *[
        ({"A": form(DENSE.triu())}, ValueError, "not symmetric")
        for form in (torch.clone, csr, operator)
    ],
    (
        {"A": csr(with_entry(3, 90, 1e-9))},
        ValueError,
        r"A\[3, 90\] = 1e-09 but A\[90, 3\] = 0.*both triangles",
    ),
    *[
        ({"A": form(with_entry(4, 4, torch.nan)), "check": False}, ValueError, r"A\[4, 4\] = nan")
        for form in (torch.clone, csr)
    ],
    *[
        ({"A": form(DENSE.triu() + with_entry(4, 4, 1e20) - DENSE)}, ValueError, "not symmetric")
        for form in (torch.clone, csr)
    ],
    ({"A": DENSE + 1e-10 * DENSE.triu(1)}, ValueError, r"= -1.0000000001 but A\S+ \S+ = -1.0\."),
    ({"A": Operator(DENSE.float().matmul, 143)}, TypeError, "dtype=torch.float32"),
    ({"A": Operator(DENSE.mv, 143)}, TypeError, "take an n x m block"),
    ({"A": Operator(DENSE.diagonal().mul, 143)}, TypeError, "take an n x m block"),
    ({"A": operator(with_entry(4, 4, torch.inf))}, ValueError, "not finite"),
    *[
        ({"A": form(ring + ring.mT)}, ValueError, "not Hermitian")
        for form in (torch.clone, csr, torch.Tensor.numpy, sp.csr_matrix)
    ],
    ({"A": by_products(ring.numpy())}, ValueError, "not Hermitian"),
    ({"A": Operator(lambda B: B * 1j, 143)}, TypeError, "real tensor"),
    ({"A": Operator(lambda B: B[1:], 143)}, ValueError, "must have that shape"),
    ({"A": raw_csr([0, 1, 2], [0, 2]), "check": False}, ValueError, "out of range"),
    ({"A": raw_csr([0, 1, 2], [0, -1]), "check": False}, ValueError, "out of range"),
    ({"A": raw_csr([0, 9, 2], [0, 1]), "check": False}, ValueError, "out of range"),
    (
        {"A": torch.sparse_coo_tensor([[0], [7]], [1.0], (2, 2), check_invariants=False)},
        ValueError,
        "out of range",
    ),
    ({"X": START.T}, ValueError, r"X must have shape \(143, K\)"),
    ({"X": START[:, :0]}, ValueError, "X must have shape"),
    ({"X": START / 0}, ValueError, "X is not finite"),
    ({"X": None}, TypeError, "use eigsh"),
    ({"X": START.expand(2, -1, -1)}, ValueError, "batch dimensions"),
    ({"k": 4}, ValueError, "k = 4 exceeds"),
    ({"k": 0}, ValueError, "k must be at least 1"),
    ({"k": 1.5}, TypeError, "k must be an integer"),
    ({"which": "middle"}, ValueError, "which must be one of"),
    ({"which": "smallest", "sigma": 1}, ValueError, "Leave one"),
    ({"sigma": float("nan")}, ValueError, "sigma must be finite"),
    ({"tol": -1}, ValueError, "tol must be positive"),
    ({"max_iter": -1}, ValueError, "max_iter"),
    ({"method": "arpack"}, ValueError, "method must be one of"),
    ({"dtype": torch.int32}, TypeError, "dtype"),
    ({"on_failure": "cry"}, ValueError, "on_failure"),
    ({"callback": 3}, TypeError, "callback"),
    ({"M": torch.ones(5)}, ValueError, "M has order 5"),
    ({"A": operator(DENSE), "extended": True}, ValueError, "needs the entries"),
    ({"A": operator(DENSE), "method": "preconditioned"}, ValueError, "apply="),
    ({"method": Preconditioned(lambda B: B[1:])}, ValueError, "Preconditioned.apply"),
]


@pytest.mark.parametrize(("arguments", "error", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_input_gets_an_error_that_names_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        refine(**{"A": DENSE, "X": START, **arguments})


@pytest.mark.parametrize(
    "call",
    [
        lambda: WY(stop="never"),
        lambda: WY(delta=-1),
        lambda: Chebyshev(guard=-1),
        lambda: Chebyshev(inner_dtype=torch.half),
        lambda: eigsh(DENSE, 144),
        lambda: eigsh(DENSE, 2, which="auto"),
    ],
)
def test_bad_options_are_refused(call):
    with pytest.raises(ValueError):
        call()


def test_a_request_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"would need about [\d,.]+ GiB"):
        eigsh(Operator(lambda B: B, 10**9), 10**4)


@pytest.mark.parametrize("form", [torch.clone, csr])
@pytest.mark.parametrize("origin", ["float32", "centring"])
def test_asymmetry_from_an_earlier_computation_is_accepted(origin, form):
    if origin == "float32":
        W, d = planted(range(200))[0].float(), randn(200, dtype=torch.float32)
        A = (d[:, None] * W * d).double()
    else:
        points = randn(200, 5) + 100
        A = points @ points.T
        A = A - A.mean(0) - A.mean(1)[:, None] + A.mean()
    assert (A - A.T).abs().max() > 1e-14 * A.abs().max()
    expected = torch.linalg.eigvalsh((A + A.T) / 2)[-3:]
    close(eigsh(form(A), 3, which="largest").eigenvalues / expected, torch.ones(3))


def test_a_tolerance_of_zero_is_the_default():
    assert torch.equal(eigsh(DENSE, 2, tol=0).eigenvectors, eigsh(DENSE, 2).eigenvectors)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_an_operator_may_use_autograd(mode):
    w = randn(150).requires_grad_()

    def hessian_times(B):
        (gradient,) = torch.autograd.grad((w**4).sum(), w, create_graph=True)
        columns = [torch.autograd.grad(gradient @ b, w, create_graph=True)[0] for b in B.T]
        return torch.stack(columns, dim=1)

    with mode():
        value = eigsh(Operator(hessian_times, 150, params=w), 1).eigenvalues
    close(value, 12 * w.detach().square().max()[None])
    if mode is torch.enable_grad:
        close(torch.autograd.grad(value, w)[0], (24 * w * (w.abs() == w.abs().max())).detach())


def test_an_operator_may_overwrite_its_argument():
    d = randn(300).abs()
    close(eigsh(Operator(lambda B: B.mul_(d[:, None]), 300), 2).eigenvalues, d.sort().values[-2:])
