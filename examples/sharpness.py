"""Track a network's sharpness, the top value of its Hessian, through training, and plot it.

Under full-batch gradient descent it rises to 2 / rate and hovers there: the "edge of stability" of
Cohen et al. (2021). Run: python examples/sharpness.py [--steps 600] [--plot sharpness.png]
"""

import argparse

import torch
from matplotlib import pyplot
from torch import nn
from torch.nn.utils import parameters_to_vector

from torch_subeig import Operator, SubsetEigRefiner

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=600)
parser.add_argument("--rate", type=float, default=0.15)
parser.add_argument("--plot", default="sharpness.png")
options = parser.parse_args()

torch.manual_seed(0)
x = torch.randn(200, 8)
y = torch.sin(2 * x[:, :1]) + x[:, 1:2] * x[:, 2:3]
model = nn.Sequential(nn.Linear(8, 40), nn.Tanh(), nn.Linear(40, 40), nn.Tanh(), nn.Linear(40, 1))
optimizer = torch.optim.SGD(model.parameters(), lr=options.rate)


def loss() -> torch.Tensor:
    return nn.functional.mse_loss(model(x), y)


hessian = Operator.hessian(loss, model.parameters())
refiner = SubsetEigRefiner(2, which="largest", tol=1e-3)
losses, values, products = [], [], 0
for _ in range(options.steps):
    with torch.no_grad():
        top = refiner(hessian)
    values.append(top.eigenvalues.sort(descending=True).values)
    products += top.info.products
    optimizer.zero_grad()
    (value := loss()).backward()
    optimizer.step()
    losses.append(value.item())

first, last = values[0][0], values[-1][0]
print(f"Sharpness went from {first:.2f} to {last:.2f}; 2 / rate is {2 / options.rate:.2f}.")
print(
    f"A step took {products / options.steps:.0f} products with the Hessian of order {hessian.n:,}."
)
with torch.no_grad():
    last = refiner(hessian).eigenvalues.max()
gradient = parameters_to_vector(torch.autograd.grad(loss(), model.parameters(), create_graph=True))
rows = torch.autograd.grad(
    gradient, model.parameters(), torch.eye(hessian.n), is_grads_batched=True
)
exact = torch.linalg.eigvalsh(torch.cat([part.flatten(1) for part in rows], dim=1))[-1]
print(f"At the end it is {last:.3f}, and by eigvalsh of the whole Hessian {exact:.3f}.")
figure, (upper, lower) = pyplot.subplots(2, sharex=True, layout="constrained")
upper.semilogy(losses)
upper.set(ylabel="loss")
lower.plot(torch.stack(values), label=["sharpness", "second value"])
lower.axhline(2 / options.rate, color="gray", linestyle="--", label="2 / rate")
lower.set(xlabel="step", ylabel="Hessian's values")
lower.legend()
figure.savefig(options.plot)
