"""Hessians, other libraries' operators, and masses that come with their inverse."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from torch import nn

from benchmarks.problems import by_products
from torch_subeig import GradientWarning, Operator, SubsetEigRefiner, eigsh, refine

from ..matrices import DOUBLE, close, line, noisy, planted, randn
from ..optional import imported


class Network:
    def __init__(self, dtype=DOUBLE, device="cpu"):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(6, 14), nn.Tanh(), nn.Linear(14, 3)).to(device, dtype)
        self.x, self.y, self.calls = randn(40, 6).to(device, dtype), torch.arange(40) % 3, 0
        self.params = dict(self.model.named_parameters())

    def loss(self):
        self.calls += 1
        return nn.functional.cross_entropy(self.model(self.x), self.y.to(self.x.device))

    def values(self):
        """By a dense Hessian, differentiably."""

        def loss(flat):
            pieces = flat.split([p.numel() for p in self.params.values()])
            own = {n: x.view_as(p) for (n, p), x in zip(self.params.items(), pieces, strict=True)}
            out = torch.func.functional_call(self.model, own, self.x.double())
            return nn.functional.cross_entropy(out, self.y.to(out.device))

        flat = nn.utils.parameters_to_vector(self.params.values()).double()
        return torch.linalg.eigh(torch.func.jacrev(torch.func.grad(loss))(flat))


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-5), (DOUBLE, 1e-11)])
def test_a_hessians_pairs_and_their_gradients(dtype, tol, device):
    net = Network(dtype, device)
    values, X = eigsh(Operator.hessian(net.loss, net.model.parameters()), 3)
    all_values, V = net.values()
    close(values, all_values[-3:].detach(), tol)
    c, params = randn(len(X)).to(device), [*net.params.values()]
    for ours, theirs in [
        (values[-1], all_values[-1]),
        (c @ X.double().square().sum(1), c @ V[:, -3:].square().sum(1)),
    ]:
        pair = (torch.autograd.grad(loss, params, retain_graph=True) for loss in (ours, theirs))
        for found, expected in zip(*pair, strict=True):
            close(found, expected.double(), 100 * tol)
    assert net.calls == 1 and values.dtype == dtype and all(p.grad is None for p in params)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_one_hessian_serves_a_training_run(mode):
    net, refiner = Network(), SubsetEigRefiner(2, which="largest")
    hessian = Operator.hessian(net.loss, net.model.parameters())
    optimizer = torch.optim.SGD(net.model.parameters(), lr=0.5)
    for _ in range(3):
        with mode():
            values = refiner(hessian).eigenvalues
        close(values.sort().values, net.values()[0][-2:].detach())
        optimizer.zero_grad()
        net.loss().backward()
        optimizer.step()


def test_a_hessian_takes_unused_linear_and_quadratic_params():
    a, b, unused = (torch.ones(n, dtype=DOUBLE, requires_grad=True) for n in (150, 4, 3))
    hessian = Operator.hessian(
        lambda: torch.arange(150.0).double() @ a**2 + b.sum(), [b, unused, a]
    )
    values, X = eigsh(hessian, 1)
    close(values, [298])
    close(X[-1].abs(), [1])
    close(torch.autograd.grad(values, a)[0], torch.zeros(150))
    close(hessian.matmul(X[:, 0].detach()), 298 * X[:, 0].detach(), 1e-10)


def test_a_hessian_passes_through_attention_and_dropout():
    torch.manual_seed(0)
    layer, x = nn.TransformerEncoderLayer(8, 2, 8, dropout=0.1), torch.randn(5, 2, 8)
    hessian = Operator.hessian(lambda: layer(x)[..., 0].square().mean(), layer.parameters())
    assert eigsh(hessian, 1, tol=1e-4).info.status == "converged"


W = torch.ones(120, requires_grad=True)


@pytest.mark.parametrize(
    ("loss", "params", "error", "message"),
    [
        (W.sum(), W, TypeError, "must be a function"),
        (W.square, W, TypeError, "one entry"),
        (lambda: 1.0, W, TypeError, "one entry"),
        (W.detach().sum, W, ValueError, "does not depend"),
        (W.sum, [], ValueError, "at least one"),
        (W.sum, [W, torch.ones(2)], ValueError, "frozen"),
    ],
)
def test_a_bad_hessian_is_explained(loss, params, error, message):
    with pytest.raises(error, match=message):
        eigsh(Operator.hessian(loss, params), 1)


class Anything:
    def __init__(self, A, **attributes):
        self.A, self.shape = A, A.shape
        vars(self).update(attributes)

    def __matmul__(self, B):
        return self.A @ B


@pytest.mark.parametrize("dtype", [None, torch.float32, np.float32])
def test_an_object_with_a_shape_and_a_product_is_taken_as_it_is(dtype):
    A = planted(0.8 ** np.arange(150))[0]
    given = Anything(A) if dtype is None else Anything(A.float(), dtype=dtype, device="cpu")
    values = eigsh(given, 2).eigenvalues
    close(values, [0.8, 1], 1e-6)
    assert values.dtype == given.A.dtype
    with pytest.raises(ValueError, match="square"):
        eigsh(Anything(A[1:]), 2)
    with pytest.warns(GradientWarning, match="no params"):
        eigsh(Anything(A.clone().requires_grad_()), 2)


def test_linear_operator_objects_pass_gradients_on():
    operators = imported("linear_operator.operators")
    points = randn(130, 2).requires_grad_()
    K = torch.exp(-(points[:, None] - points).square().sum(2))
    degrees = K.sum(1)  # one of its tensors is computed from the other
    lazy = operators.DenseLinearOperator(K) + operators.DiagLinearOperator(degrees)
    losses = eigsh(lazy, 2).eigenvalues, torch.linalg.eigvalsh(K + degrees.diag())[-2:]
    close(losses[0], losses[1].detach())
    close(*(torch.autograd.grad(loss.sum(), points, retain_graph=True)[0] for loss in losses), 1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_curvlinops_objects(dtype):
    curvlinops, net = pytest.importorskip("curvlinops"), Network(dtype)
    arguments = nn.CrossEntropyLoss(), [*net.params.values()], [(net.x, net.y)]
    with torch.no_grad():
        expected = net.values()[0][-2:]
    hessian = curvlinops.HessianLinearOperator(net.model, *arguments)
    close(eigsh(hessian, 2).eigenvalues, expected, 1e-5)


class Pencil:
    """M has a condition of 1e4, and A's values relative to it are known from LAPACK."""

    n = 400

    def __init__(self):
        self.A = planted(0.9 ** np.arange(self.n) + 1e-3, seed=1)[0]
        self.M, self.counts = planted(np.geomspace(1e-4, 1, self.n))[0], {}
        self.values, X = scipy.linalg.eigh(self.A, self.M)
        self.X, self.inverse = torch.from_numpy(X), torch.linalg.inv(self.M)

    def counted(self, name):
        def product(B):
            self.counts[name] = self.counts.get(name, 0) + B.shape[1]
            return getattr(self, name) @ B

        return Operator(product, self.n)


@pytest.mark.parametrize("start", ["none", "followed", "named"])
def test_an_inverse_mass_spares_the_root(start):
    p = Pencil()
    A, options = p.counted("A"), {"M": p.counted("M"), "M_inverse": p.counted("inverse")}
    X = noisy(p.X[:, -4:], 1e-3)
    which = "auto" if start == "followed" else "largest"
    result = eigsh(A, 4, **options) if start == "none" else refine(A, X, which=which, **options)
    values, V = result
    assert (
        result.info.status == "converged"
        and (abs(values - p.values[-4:]) <= result.info.value_bounds).all()
    )
    close(values / p.values[-4:], torch.ones(4), 1e-11)
    close(V.T @ p.M @ V, torch.eye(4), 1e-11)
    assert max(p.counts["A"], p.counts["inverse"]) < 120 and p.counts["M"] < 1000, p.counts


@pytest.mark.parametrize(
    "options",
    [
        {"which": "smallest"},
        {"sigma": 1.5},
        {"which": "largest", "method": "chebyshev"},
        {"which": "largest", "orthogonal_to": torch.eye(200)[:, -1]},
    ],
    ids=str,
)
@pytest.mark.parametrize("form", ["function", "scipy", "dense"])
def test_an_inverse_mass_serves_every_target(form, options):
    M = 1e12 * sp.csc_matrix(line(200) + sp.identity(200))
    A, solve = 1e12 * sp.diags(np.linspace(1, 3, 200) ** 2), sla.splu(M).solve
    inverse = {
        "function": lambda B: torch.from_numpy(solve(B.numpy())),
        "scipy": sla.LinearOperator(M.shape, solve),
        "dense": np.linalg.inv(M.toarray()),
    }[form]
    values, X = eigsh(A, 3, M=by_products(M), M_inverse=inverse, **options)
    close(values, eigsh(A.toarray(), 3, M=M.toarray(), **options).eigenvalues, 1e-11)
    close(X.T @ torch.from_numpy(M @ X.numpy()), torch.eye(3))


def test_gradients_with_an_inverse_mass():
    p, c = Pencil(), randn(Pencil.n)
    a, m = (torch.zeros(p.n, dtype=DOUBLE, requires_grad=True) for _ in range(2))
    A, M = p.A + a.diag(), p.M + m.diag()
    lazy = Operator(M.matmul, p.n, M)
    values, X = eigsh(Operator(A.matmul, p.n, A), 2, M=lazy, M_inverse=p.inverse.matmul)
    C = torch.linalg.inv(torch.linalg.cholesky(M))
    all_values, Y = torch.linalg.eigh(C @ A @ C.T)
    losses = [
        w.sum() + c @ V.square().sum(1)
        for w, V in [(values, X), (all_values[-2:], C.T @ Y[:, -2:])]
    ]
    pair = (torch.autograd.grad(loss, (a, m), retain_graph=True) for loss in losses)
    for found, expected in zip(*pair, strict=True):
        close(found, expected, 1e-8 * float(expected.abs().max()))


def test_a_wrong_inverse_mass_is_refused():
    p = Pencil()
    with pytest.raises(ValueError, match="not the inverse of M"):
        eigsh(p.A, 2, M=p.counted("M"), M_inverse=1 / p.M.diagonal())
    with pytest.raises(ValueError, match="without M"):
        eigsh(p.A, 2, M_inverse=p.inverse)


def test_a_rough_inverse_mass_limits_the_claim():
    p = Pencil()
    rough = torch.linalg.inv(p.M + 1e-10 * torch.eye(p.n))
    values, _ = result = eigsh(p.A, 2, M=p.counted("M"), M_inverse=rough)
    assert (abs(values - p.values[-2:]) <= result.info.value_bounds).all()


def test_the_matrix_inside_aslinearoperator_is_factored():
    A = sla.aslinearoperator(sp.diags(np.arange(5000, dtype=np.float32)))
    values = eigsh(A, 2, sigma=2000.5, method="preconditioned").eigenvalues
    assert values.dtype == torch.float64
    close(values, [2000, 2001], 1e-10)
