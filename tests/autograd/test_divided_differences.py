"""Functions that round badly inside or turn sharply, at values with every size of gap."""

import mpmath
import pytest
import torch

from torch_subeig import spectral_filter

from ..matrices import DOUBLE, close, randn

# Each takes the library that evaluates it, and comes with the centre of the values.
FUNCTIONS = {
    "cancels": (lambda m, t: 1 - m.exp(-t), 0.0),
    "cancels a lot": (lambda m, t: (m.sin(t) + 30) - (30 + t / 2), 0.0),
    "a small network": (lambda m, t: 3 * m.tanh(t + 1) - 3 * m.tanh(0.9 * t + 1.07), 0.7),
    "an inflection": (lambda m, t: t**3 + t / 100, 0.0),
    "a sharp edge": (lambda m, t: m.tanh(300 * t), 0.0),
    "a root": (lambda m, t: m.sqrt(t + 1e-3), 0.0),
}


def divided(f, *points):
    """Of distinct points, in enough digits."""
    if len(points) == 1:
        return f(mpmath, points[0])
    return (divided(f, *points[1:]) - divided(f, *points[:-1])) / (points[-1] - points[0])


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-3), (DOUBLE, 1e-8)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_derivatives_at_every_gap(name, dtype, tol):
    (f, centre), E = FUNCTIONS[name], 1 - torch.eye(3, dtype=dtype)
    for gap in [0, *torch.logspace(-17, -3.1, 40).tolist()]:
        values = torch.tensor([centre - gap, centre + gap, centre + 1], dtype=dtype)
        t = torch.zeros((), dtype=dtype, requires_grad=True)
        entry = spectral_filter(values.diag() + t * E, None, lambda v: f(torch, v), None)[
            0, :2
        ].sum()
        (first,) = torch.autograd.grad(entry, t, create_graph=True)
        with mpmath.workdps(150):
            a, b, c = (
                mpmath.mpf(v) + j * mpmath.mpf(10) ** -40 for j, v in enumerate(values.tolist())
            )
            again = a - mpmath.mpf(10) ** -40
            slope = float(divided(f, a, b))
            terms = divided(f, a, b, again), divided(f, a, c, again), divided(f, a, c, b)
            curvature, size = float(2 * sum(terms)), float(2 * sum(map(abs, terms)))
        close(first, slope, tol * max(abs(slope), 1))
        close(torch.autograd.grad(first, t)[0], curvature, 3 * tol**0.5 * max(size, 1))


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-2), (DOUBLE, 1e-6)])
def test_the_root_of_a_singular_covariance(dtype, tol):
    X = randn(20, 5).to(dtype).requires_grad_()
    U, S, _ = torch.linalg.svd(X.double(), full_matrices=False)
    found, expected = spectral_filter(X @ X.T, None, torch.sqrt, None), (U * S) @ U.T
    close(found, expected.detach(), tol)
    close(
        *(torch.autograd.grad((Y * randn(20, 20)).sum(), X)[0] for Y in (found, expected)), 10 * tol
    )


def test_a_value_that_is_truly_negative_has_no_root():
    assert spectral_filter(torch.tensor([1, -1e-3]).diag(), None, torch.sqrt, None).isnan().any()
