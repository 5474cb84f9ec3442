"""The sharpness and its gradient through torch's layers, against differences of the gradient."""

import pytest
import torch

from torch_subeig import Operator, eigsh, svds

from ..matrices import DOUBLE, close, randn
from ..training_loops import LAYERS, Problem, audit_hessian


@pytest.mark.parametrize("name", LAYERS)
def test_the_sharpness_and_its_gradient(name):
    assert +audit_hessian(Problem(name, ([name], 0))) == {"columns": 1, "gradients": 1}


def test_a_compiled_loss_has_a_hessian():
    w = torch.linspace(0, 1, 30, dtype=DOUBLE).requires_grad_()
    loss = torch.compile(lambda: w.pow(3).sum(), backend="aot_eager")
    close(eigsh(Operator.hessian(loss, w), 1).eigenvalues, [6])


@pytest.mark.parametrize("kind", ["product", "hessian"])
def test_a_params_hook_acts_once(kind):
    d = torch.linspace(1, 2, 150, dtype=DOUBLE).requires_grad_()
    d.register_hook(lambda g: 3 * g)
    A = Operator(lambda B: d[:, None] * B, 150, d)
    A = A if kind == "product" else Operator.hessian(lambda: d.pow(3).sum() / 6, d)
    (value := eigsh(A, 1).eigenvalues).sum().backward()
    close(value, [2])
    close(d.grad, [0] * 149 + [3], 1e-10)


def test_a_param_may_be_computed_from_another():
    a = torch.linspace(1, 2, 150, dtype=DOUBLE).requires_grad_()
    (b := a.square()).retain_grad()
    value = eigsh(Operator(lambda B: (a * b)[:, None] * B, 150, (a, b)), 1).eigenvalues.sum()
    value.backward(retain_graph=True)
    close(torch.stack([a.grad[-1], b.grad[-1]]), [12, 2], 1e-9)
    (slopes,) = torch.autograd.grad(value, a, create_graph=True)
    close(torch.autograd.grad(slopes[-1], a)[0][-1], 12, 1e-8)


def test_the_gradient_of_svds_reaches_a_computed_tensor_inside_an_object():
    class Held:
        def __init__(self, W):
            self.W, self.shape, self.dtype = W, W.shape, W.dtype

        def __matmul__(self, B):
            return self.W @ B

        T = property(lambda self: Held(self.W.T))

    W = (leaf := randn(130, 110).requires_grad_()).sin()
    found, expected = (
        torch.autograd.grad(Vh[0, :5].square().sum() + S[1], (W, leaf), retain_graph=True)
        for _, S, Vh in (svds(Held(W), 2), torch.linalg.svd(W, full_matrices=False))
    )
    close(torch.stack(found), torch.stack(expected), 1e-9)
