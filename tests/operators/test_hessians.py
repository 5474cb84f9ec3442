"""Hessians whose graph is cut, or rounded to 16 bits, against the matrix written out."""

import pytest
import torch
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from torch_subeig import GradientWarning, Operator, eigsh

from ..matrices import DOUBLE, close, randn

X, Y = randn(64, 8).float(), randn(64, 3, seed=1).float()


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(8, 12), torch.nn.Tanh(), torch.nn.Linear(12, 3))


def top_values(net, k):
    names, params = zip(
        *((name, p.detach().double()) for name, p in net.named_parameters()), strict=True
    )

    def loss(flat):
        parts = (
            v.view_as(p)
            for v, p in zip(flat.split([p.numel() for p in params]), params, strict=True)
        )
        given = dict(zip(names, parts, strict=True))
        return (torch.func.functional_call(net, given, X.double()) - Y).square().mean()

    H = torch.func.hessian(loss)(torch.cat([p.flatten() for p in params]))
    return torch.linalg.eigvalsh(H)[-k:]


def squaring(decorate):
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, z):
            ctx.save_for_backward(z)
            return z.square().mean()

        backward = staticmethod(decorate(lambda ctx, g: g * 2 * ctx.saved_tensors[0] / Y.numel()))

    return Square.apply


def test_a_custom_function_with_a_second_derivative_serves():
    net, square = network(), squaring(lambda backward: backward)
    found = eigsh(Operator.hessian(lambda: square(net(X) - Y), net.parameters()), 1, which="LA")
    close(found.eigenvalues, top_values(net, 1), 1e-5)


@pytest.mark.parametrize("decorate", [once_differentiable, torch.no_grad()])
def test_one_without_is_refused(decorate):
    net, square = network(), squaring(decorate)
    with pytest.raises(ValueError, match="SquareBackward, which has no second derivative"):
        eigsh(Operator.hessian(lambda: square(net(X) - Y), net.parameters()), 1)


def test_a_reentrant_checkpoint_is_reported_and_the_other_kind_serves():
    net, x = network(), X.clone().requires_grad_()

    def hessian(reentrant, params):
        def loss():
            return (net[2](checkpoint(net[:2], x, use_reentrant=reentrant)) - Y).square().mean()

        return Operator.hessian(loss, params)

    with pytest.raises(ValueError, match="use_reentrant=False"):
        eigsh(hessian(True, net.parameters()), 1)
    with pytest.warns(GradientWarning, match="use_reentrant=False"):
        eigsh(hessian(True, net[2].parameters()), 1)
    close(eigsh(hessian(False, net.parameters()), 1).eigenvalues, top_values(net, 1), 1e-5)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("autocast", [False, True])
def test_sixteen_bits_give_the_digits_that_they_have(autocast, half):
    net, x, y = (each if autocast else each.to(half) for each in (network(), X, Y))

    def loss():
        with torch.autocast("cpu", half, enabled=autocast):
            return torch.nn.functional.mse_loss(net(x), y)

    found = eigsh(Operator.hessian(loss, net.parameters()), 4, which="LA").eigenvalues
    close(found / top_values(net, 4), torch.ones(4), 1e-2)


def test_a_product_by_autograd_needs_no_params():
    d, x = torch.linspace(1, 2, 300, dtype=DOUBLE), torch.ones(300, dtype=DOUBLE).requires_grad_()

    def multiply(B):
        (g,) = torch.autograd.grad(d @ x.pow(3) / 6, x, create_graph=True)
        return torch.stack([torch.autograd.grad(g, x, b, retain_graph=True)[0] for b in B.T], 1)

    close(eigsh(Operator(multiply, 300), 1, tol=1e-6).eigenvalues, [2], 1e-6)


def test_a_third_derivative_of_an_operator_raises():
    s = torch.ones((), dtype=DOUBLE, requires_grad=True)
    value = eigsh(Operator(lambda B: s.exp() * torch.arange(9.0)[:, None] * B, 9, s), 1)[0].sum()
    for _ in range(2):
        (value,) = torch.autograd.grad(value, s, create_graph=True)
        close(value, 8 * s.exp().detach())
    with pytest.raises(NotImplementedError, match="first and second"):
        torch.autograd.grad(value, s)
