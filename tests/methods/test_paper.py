"""The paper's building blocks, its iteration, and its published figures."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse.linalg as sla
import torch
from torch.autograd import gradcheck, gradgradcheck

from torch_subeig import WY, apply_h, compact_wy, eigsh, modified_lu, refine
from torch_subeig._methods.wy import admissible_factor

from ..matrices import (
    DOUBLE,
    assert_eigenpairs,
    close,
    csr,
    noisy,
    orthogonal,
    planted,
    randn,
    read,
    sine,
)

FACTORIZATIONS = ["auto", "direct", "lu"]


def test_modified_lu_is_the_papers_loop(device):
    Q = orthogonal(9, 4)
    Q[0, 0] = 0  # whose sign counts as +1
    work, signs = Q.clone(), []
    for j in range(4):
        signs.append(1.0 if work[j, j] < 0 else -1.0)
        work[j, j] -= signs[-1]
        work[j + 1 :, j] /= work[j, j]
        work[j + 1 :, j + 1 :] -= work[j + 1 :, j, None] * work[j, j + 1 :]
    expected = work.tril(-1) + torch.eye(9, 4), work[:4].triu(), signs
    for ours, theirs in zip(modified_lu(Q.T.contiguous().T.to(device)), expected, strict=True):
        close(ours, theirs)


@pytest.mark.parametrize("factorization", FACTORIZATIONS)
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_h_is_orthogonal_and_begins_with_q(factorization, dtype, device):
    Q = orthogonal(40, 7).to(device, dtype)
    Y, T, signs = compact_wy(Q, factorization)
    H = apply_h(Y, T, torch.eye(40).to(Q))
    tol = 50 * torch.finfo(dtype).eps
    close(H[:, :7], Q * signs, tol)
    close(apply_h(Y, T, H, transpose=True), torch.eye(40), tol)
    close(apply_h(Y, T, H[0]), H @ H[0], tol)


def test_only_the_direct_form_fails_on_coordinate_vectors():
    Q = torch.eye(6, 3, dtype=DOUBLE)
    with pytest.raises(ValueError, match="singular"):
        compact_wy(Q, "direct")
    for factorization in ("auto", "lu"):
        Y, T, signs = compact_wy(Q, factorization)
        close(apply_h(Y, T, Q), Q * signs)


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (lambda Q: modified_lu(Q)[:2], [(7, 3)]),
        *[(lambda Q, f=f: compact_wy(Q, f)[:2], [(7, 3)]) for f in FACTORIZATIONS],
        (apply_h, [(7, 3), (3, 3), (7, 2)]),
        (lambda *a: apply_h(*a, transpose=True), [(7, 3), (3, 3), (7, 2)]),
    ],
)
def test_the_building_blocks_are_differentiable(function, shapes, device):
    inputs = [
        (randn(*shape, seed=i) / 3).to(device).requires_grad_() for i, shape in enumerate(shapes)
    ]
    assert gradcheck(function, inputs, check_forward_ad=True)
    assert gradgradcheck(function, inputs, check_fwd_over_rev=True)
    mapped = torch.func.vmap(function)(*(torch.stack([x, x]) for x in inputs))
    plain = function(*inputs)
    close(
        mapped[0][1] if isinstance(plain, tuple) else mapped[1],
        (plain[0] if isinstance(plain, tuple) else plain).detach(),
    )


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda: modified_lu(randn(2, 3)), ValueError),
        (lambda: modified_lu(randn(3, 2).half()), TypeError),
        (lambda: compact_wy(randn(3, 2), "qr"), ValueError),
        (lambda: apply_h(randn(5, 2), randn(3, 3), randn(5, 1)), ValueError),
        (lambda: apply_h(randn(5, 2), randn(2, 2), randn(5, 1).float()), TypeError),
        (lambda: torch.ops.torch_subeig.apply_h(randn(5, 2), randn(2, 2), randn(4, 1)), ValueError),
    ],
)
def test_the_building_blocks_check_their_arguments(call, error):
    with pytest.raises(error):
        call()


def arpack_start(A, K):
    v0 = np.ones(A.shape[0], np.float32)
    return sla.eigsh(A.astype(np.float32), K, v0=v0)[1][:, ::-1]


def test_the_step_count_and_the_late_rate_are_the_papers(device):
    values = np.geomspace(1, 1e-5, 500)
    A = planted(values)[0]
    result = refine(A.to(device), arpack_start(A.numpy(), 5), method="wy", tol=2.36e-15)
    assert 560 <= result.info.iterations <= 820  # the paper has 760
    sizes, gamma = [step.correction for step in result.info.history], values[5] / values[4]
    assert (sizes[450] / sizes[350]) ** (1 / 100) == pytest.approx(gamma, abs=1e-3)
    assert result.info.diagnosis.convergence_factor == pytest.approx(gamma, abs=1e-6)


def test_bcsstk13_takes_a_handful_of_steps(data, device):
    A = read(data, "bcsstk13")
    start = arpack_start(A, 10)
    info = refine(csr(A, device), start, k=5, method=WY(stop="correction"), tol=1e-8).info
    assert info.status == "converged" and info.iterations <= 6
    assert info.history[-1].correction <= 1e-8 < info.history[-2].correction


def test_the_table_of_admissible_factors():
    table = {
        (10, 10): -0.4098,
        (10, 100): 0.5061,
        (100, 10): 0.0456,
        (100, 100): 0.9661,
        (1e4, 1e4): 0.98,
    }
    for rhos, alpha in table.items():
        assert admissible_factor(*rhos) == pytest.approx(alpha, abs=1e-4)


@pytest.mark.parametrize(("noise", "sufficient"), [(1e-7, True), (0.05, False)])
def test_the_sufficient_condition_needs_a_good_start(noise, sufficient):
    A, V = planted([9, 7, 5, *np.linspace(-2, 2, 57)])
    diagnosis = refine(A, noisy(V[:, :3], noise), method="wy").info.diagnosis
    assert diagnosis.sufficient == sufficient
    assert diagnosis.convergence_factor == pytest.approx(0.4, abs=0.01)


SPECTRUM = [
    -9,
    -8,
    -7,
    *np.linspace(-5, -2, 27),
    -0.3,
    0.1,
    0.3,
    *np.linspace(2, 5, 24),
    7,
    8.5,
    10,
]


@pytest.mark.parametrize("factorization", FACTORIZATIONS)
@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"which": "smallest"}, [0, 1, 2]),
        ({"which": "largest"}, [59, 57, 58]),
        ({"which": "LM"}, [0, 58, 59]),
        ({"which": "SM"}, [30, 31, 32]),  # squaring merges -0.3 and 0.3
        ({"sigma": 0.2}, [30, 31, 32]),
        ({}, [1, 0, 2]),
        ({}, [59, 0]),
    ],
)
def test_every_variant_converges(options, columns, factorization, device):
    A, V = planted(SPECTRUM)
    X = noisy(V[:, columns], 1e-4 if device.type == "cpu" else 1e-11)  # the stand-in is slow
    result = refine(A.to(device), X, method=WY(factorization=factorization), **options)
    assert_eigenpairs(A, result, 10)
    close(result.eigenvectors, V[:, columns])
    assert result.info.method == "wy"


@pytest.mark.parametrize("factorization", FACTORIZATIONS)
def test_a_diagonal_matrix_needs_the_sign_fallback(factorization):
    A = torch.diag(0.7 ** torch.arange(40, dtype=DOUBLE))
    result = refine(A, noisy(torch.eye(40, 3), 1e-9), method=WY(factorization=factorization))
    close(result.eigenvectors, torch.eye(40, 3))


INNER = [
    WY(accelerate=True),
    WY(inner_dtype=torch.float32),
    WY(accelerate=True, inner_dtype=torch.float32),
]


@pytest.mark.parametrize("method", INNER, ids=["accelerated", "float32", "both"])
@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"which": "smallest"}, [0, 1, 2]),
        ({"which": "LM"}, [0, 58, 59]),
        ({"sigma": 0.2}, [30, 31, 32]),
        ({}, [59, 58]),
    ],
)
@pytest.mark.parametrize("noise", [1e-7, 1e-2])
def test_the_inner_options_reach_full_accuracy(noise, options, columns, method, device):
    A, V = planted(SPECTRUM)
    result = refine(A.to(device), noisy(V[:, columns], noise), method=method, **options)
    assert_eigenpairs(A, result, 10)
    close(result.eigenvectors, V[:, columns])


def test_acceleration_takes_far_fewer_products():
    A, V = planted(np.linspace(1, 1e-5, 300))
    plain, fast = (refine(A, V[:, :5].float(), method=m).info for m in (WY(), INNER[2]))
    assert fast.status == "converged" and fast.products < plain.products / 5


def test_a_run_of_fused_steps_has_the_history_of_single_ones():
    A, V = planted(0.9 ** np.arange(80))
    seen, run = [], partial(refine, A, noisy(V[:, :3], 1e-6), method="wy", on_failure="ignore")
    fused, single = run().info, run(callback=lambda info: seen.append(info.iterations)).info
    assert seen == list(range(1, single.iterations + 1)) and fused.iterations > 100
    for ours, theirs in zip(fused.history[:80], single.history[:80], strict=True):
        assert ours.correction == pytest.approx(theirs.correction, rel=1e-3)
        assert ours.residuals.numpy() == pytest.approx(
            theirs.residuals.numpy(), rel=1e-3, abs=1e-15
        )
    assert run(max_iter=37).info.iterations == 37


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
def test_the_first_k_columns_stay_wanted_through_preprocessing(gap):
    values = np.r_[1 - gap * np.arange(3), 0.9, 0.8, 0.7, np.linspace(0, 0.5, 94)]
    A, V = planted(values)
    X = noisy(V[:, :6] @ torch.block_diag(orthogonal(3), torch.eye(3)), 1e-2)
    close(refine(A, X, k=3, method="wy").eigenvalues.sort().values, values[2::-1].copy())


def test_the_vectors_are_orthonormal_at_a_loose_tolerance():
    A, V = planted(SPECTRUM)
    assert_eigenpairs(A, refine(A, noisy(V[:, -3:], 1e-2), method="wy", tol=1e-3), 10, 1e-3)


def test_extra_columns_and_a_shift_speed_it_up():
    A, V = planted(np.linspace(2, 1, 60))
    X = noisy(V[:, :12], 1e-6)
    plain, extra, shifted = (
        refine(A, start, k=3, method=method, tol=1e-11).info.iterations
        for start, method in ((X[:, :3], "wy"), (X, "wy"), (X[:, :3], WY(shift=1.45)))
    )
    assert extra < plain / 2 and shifted < plain / 2


@pytest.mark.parametrize("preprocess", ["auto", "always", "clusters", "never"])
def test_preprocessing_rescues_a_cluster(preprocess):
    A, V = planted([1, 1 - 1e-9, 1 - 2e-9, 0.9, *np.linspace(0, 0.6, 56)])
    X = noisy(V[:, :4] @ torch.block_diag(orthogonal(3), torch.ones(1, 1)), 1e-6)
    result = refine(A, X, method=WY(preprocess), on_failure="ignore")
    if preprocess == "never":
        assert result.info.status == "stagnated" and result.info.residuals.max() > 1e-11
    else:
        assert_eigenpairs(A, result, 1)


def test_a_triple_at_the_level_of_rounding_stays_orthogonal():
    A, V = planted([1, 1 - 2e-15, 1 - 4e-15, *np.linspace(0, 0.6, 57)])
    assert_eigenpairs(A, refine(A, noisy(V[:, :3], 1e-6), method="wy"), 1)


def test_pairs_that_do_not_dominate_are_not_swapped_for_others():
    A, V = planted([10, 5, 4, *np.linspace(0, 1, 57)])
    result = refine(A, noisy(V[:, [1, 20]], 1e-3), method="wy", on_failure="ignore")
    assert result.info.status != "converged"
    assert sine(result.eigenvectors, V[:, [1, 20]]) < 0.1


@pytest.mark.parametrize(
    ("which", "expected"), [("smallest", [-9, -8]), ("largest", [8.5, 10]), ("LM", [-9, 10])]
)
def test_it_also_starts_cold(which, expected):
    close(eigsh(planted(SPECTRUM)[0], 2, which=which, method="wy").eigenvalues, expected)
