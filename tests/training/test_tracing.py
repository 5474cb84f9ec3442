"""Dense refine and eigsh under torch.compile and torch.export, and on meta tensors."""

import io

import pytest
import torch

from torch_subeig import ConvergenceError, GradientWarning, eigsh, refine

from ..matrices import DOUBLE, close, noisy, planted, randn

BASE, VECTORS = planted(torch.arange(1.0, 41.0))
START = noisy(VECTORS[:, -3:], 1e-3)
SOLVES = {
    "refine": lambda A: refine(A, START),
    "eigsh": lambda A: eigsh(A, 3, which="largest", tol=1e-12),
    "mass": lambda A: eigsh(A, k=3, M=A.diagonal().sqrt()),
    "batch": lambda A: eigsh(torch.stack([A, 2 * A]), 3),
    "complex": lambda A: eigsh(A.to(torch.complex128), 3),
    "steps": lambda A: refine(A, START, which="largest", steps=8),
}
solves = pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
WHOLE = torch.__version__ >= "2.7"  # before that, a solve is a graph break
needs_whole = pytest.mark.skipif(not WHOLE, reason="needs torch 2.7")


class Model(torch.nn.Module):
    def __init__(self, solve):
        super().__init__()
        self.solve = solve

    def forward(self, d):
        result = self.solve(BASE + torch.diag(d))
        values, X = result
        return (
            values.sum() + result.eigenvectors[..., :5, :].abs().square().sum() + 0 * X.real.sum()
        )


def value_and_gradient(function, seed=0):
    d = randn(40, seed=seed).requires_grad_()
    value = function(d)
    return torch.cat([value[None], *torch.autograd.grad(value, d)]).detach()


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@solves
def test_a_model_compiles_whole(solve):
    compiled = torch.compile(Model(solve), fullgraph=WHOLE, backend="aot_eager")
    for seed in range(2):
        close(value_and_gradient(compiled, seed), value_and_gradient(Model(solve), seed), 1e-13)


@pytest.mark.slow
def test_inductor():
    def model(d):
        return Model(SOLVES["refine"])(d) + Model(SOLVES["steps"])(2 * d)

    close(value_and_gradient(torch.compile(model, fullgraph=WHOLE)), value_and_gradient(model))


@solves
@pytest.mark.parametrize("strict", [False, pytest.param(True, marks=needs_whole)])
def test_an_exported_model_loads_and_has_its_gradient(solve, strict):
    torch.export.save(
        torch.export.export(Model(solve), (randn(40),), strict=strict), file := io.BytesIO()
    )
    file.seek(0)
    loaded = torch.export.load(file).module()
    close(value_and_gradient(loaded, 1), value_and_gradient(Model(solve), 1), 1e-13)


@needs_whole
def test_one_graph_serves_every_order():
    graphs = []
    solve = torch.compile(
        lambda A: eigsh(A, 2).eigenvalues,
        backend=lambda graph, _: graphs.append(graph) or graph,
        fullgraph=WHOLE,
        dynamic=True,
    )
    for n in (10, 20, 30):
        close(solve(BASE[:n, :n].clone()), torch.linalg.eigvalsh(BASE[:n, :n])[-2:])
    assert len(graphs) == 1


def test_the_result_leaves_a_compiled_function_with_its_report():
    result = torch.compile(SOLVES["refine"], fullgraph=WHOLE, backend="aot_eager")(BASE)
    assert result.info.status == "converged" and result.info.residuals.max() < 1e-14
    inside = torch.compile(lambda A: eigsh(A, 2).info.residuals * 2, backend="aot_eager")
    assert torch.equal(inside(BASE), 2 * eigsh(BASE, 2).info.residuals)


def test_the_report_of_a_solve_that_breaks_the_graph_is_worked_out_eagerly():
    def errors(A):
        return 2 * eigsh(A, 2, callback=lambda _: None).info.vector_errors

    graphs = []
    compiled = torch.compile(errors, backend=lambda graph, _: graphs.append(graph) or graph)
    assert torch.equal(compiled(BASE), errors(BASE))
    assert len(graphs) <= 1  # at most the doubling


def test_errors_and_warnings_come_through():
    def compiled(function):
        return torch.compile(function, fullgraph=WHOLE, backend="aot_eager")

    with pytest.raises(ValueError, match="not symmetric"):
        compiled(lambda A: eigsh(A, 2)[0])(BASE.triu())
    with pytest.raises(ConvergenceError):
        compiled(lambda A: refine(A, START, max_iter=0, on_failure="raise")[0])(BASE)
    with pytest.warns(GradientWarning):
        compiled(lambda A: eigsh(A, 2)[0][0])(torch.eye(9, requires_grad=True)).backward()


def test_backward_solves_again_if_the_matrix_is_no_longer_where_it_was():
    operators, A = torch.ops.torch_subeig, BASE.clone()
    values, X, _, ticket = operators.eigenpairs(A, START, None, True)
    A.zero_()
    for each in (ticket, ticket.clone()):
        found = operators.eigenpairs_backward(
            torch.ones_like(values), 0 * X, each, BASE, START, None
        )
        close(found[0], X @ X.T)


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("options", [{"k": 2}, {"which": "largest", "steps": 3}])
def test_the_operators_pass_opcheck(options, dtype):
    A, M = BASE.to(dtype, copy=True), torch.ones(40, dtype=dtype)
    X, operators = START.to(dtype) if "steps" in options else None, torch.ops.torch_subeig
    values, vectors, _, ticket = operators.eigenpairs(A, X, M, True, **options)
    leaves = A.clone().requires_grad_(), X, M.clone().requires_grad_()
    for operator, arguments in (
        (operators.eigenpairs, (*leaves, True)),
        (operators.eigenpairs_backward, (values, vectors, ticket, A, X, M)),
    ):
        report = torch.library.opcheck(operator, arguments, options)
        assert set(report.values()) == {"SUCCESS"}


@pytest.mark.parametrize("steps", [None, 4])
def test_meta_tensors_give_shapes_and_types(steps):
    A = torch.empty(5, 30, 30, dtype=torch.half, device="meta", requires_grad=True)
    values, X = result = refine(A, A.new_empty(30, 4), k=3, which="SA", steps=steps)
    assert (values.shape, X.shape, X.dtype, X.is_meta) == ((5, 3), (5, 30, 3), torch.float32, True)
    assert torch.autograd.grad(X.sum(), A)[0].shape == A.shape and eigsh(A)[0].shape == (5, 6)
    with pytest.raises(AttributeError, match="no info"):
        _ = result.info
    for arguments in ((A, 31), (A[..., 1:], 2)):
        with pytest.raises(ValueError, match=r"square|at most"):
            eigsh(*arguments)
