"""The sharpness and its gradient through torch's layers, against differences of the gradient."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, parametrizations, vector_to_parameters
from torch.utils.checkpoint import checkpoint

from torch_subeig import Operator, eigsh, svds

from ..matrices import DOUBLE, close, randn


class Checkpointed(nn.Sequential):
    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=False)


LAYERS = {
    "layer norm": lambda: nn.LayerNorm(4),
    "rms norm": lambda: nn.RMSNorm(4),
    "group norm": lambda: nn.GroupNorm(2, 4),
    "batch norm": lambda: nn.BatchNorm1d(4),
    "frozen batch norm": lambda: nn.BatchNorm1d(4).eval(),
    "instance norm": lambda: nn.InstanceNorm1d(4, affine=True, track_running_stats=True),
    "weight norm": lambda: parametrizations.weight_norm(nn.Linear(4, 4)),
    "convolution": lambda: nn.Conv1d(4, 4, 1),
    "softmax": lambda: nn.Sequential(nn.GELU(), nn.Softmax(-1)),
    "transformer": lambda: nn.TransformerEncoderLayer(4, 1, 2, 0.0, "gelu", batch_first=True),
    "checkpoint": lambda: Checkpointed(nn.LayerNorm(4), nn.BatchNorm1d(4)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_the_sharpness_and_its_gradient(name):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 4), LAYERS[name](), nn.Tanh()).double()
    twin, x, y = copy.deepcopy(net), randn(5, 4, 2), randn(5, 4, 4)
    before, point = copy.deepcopy(net.state_dict()), parameters_to_vector(net.parameters()).detach()

    def gradient(at):
        vector_to_parameters(at, twin.parameters())
        found = torch.autograd.grad((twin(x) - y).square().mean(), [*twin.parameters()])
        return torch.cat([g.flatten() for g in found])

    hessian = Operator.hessian(lambda: (net(x) - y).square().mean(), net.parameters())
    value, vector = (part[..., 0] for part in eigsh(hessian, 1, which="largest"))
    found = torch.cat([g.flatten() for g in torch.autograd.grad(value, [*net.parameters()])])
    ahead, behind = (gradient(point + h * vector.detach()) for h in (1e-5, -1e-5))
    close(value * vector, (ahead - behind) / 2e-5, 1e-5)
    close(found, (ahead - 2 * gradient(point) + behind) / 1e-10, 2e-4)
    assert all(torch.equal(entry, before[key]) for key, entry in net.state_dict().items())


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
