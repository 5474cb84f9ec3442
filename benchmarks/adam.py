"""Each way to solve in a training loop, on the matrices of real runs of Adam.

One run with exact solves gives the matrices, on which all solvers are timed in turns, forward and
backward, and their gradients in the parameters are compared. The final losses come from a run of
each solver's own, judged by an exact solve.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from statistics import mean, median
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_subeig import SubsetEigRefiner, eigsh, graph
from torch_subeig._checkup.peers import top_by_eigh

from . import problems
from .timing import header, row, timed

RATES = 0.001, 0.01, 0.05
Solver = Callable[[Tensor], Any]


class Task(NamedTuple):
    """To bring some random signals into the span of k eigenvectors of a learned matrix."""

    matrix: Callable[[Tensor], Tensor]
    parameters: Tensor
    signals: Tensor
    k: int
    which: str
    updates: int
    steps: tuple[int | str, ...]

    def loss(self, X: Tensor) -> Tensor:
        return -(X.mT @ self.signals).square().sum()

    def solvers(self) -> dict[str, Callable[[], Solver]]:
        """Each makes a new one. The first counts as exact."""
        refiner = partial(SubsetEigRefiner, self.k, which=self.which)
        return {
            "cold eigsh": lambda: partial(eigsh, k=self.k, which=self.which),
            "checked refiner": refiner,
            **{f"steps={count}": partial(refiner, steps=count) for count in self.steps},
        }


def _signals(*shape: int) -> Tensor:
    return torch.randn(*shape, 3, generator=torch.Generator().manual_seed(0))


def edge_weights(name: str, device: str) -> Task:
    if name == "spot":
        W = problems.cotangent_laplacian(name)[0]
    else:
        W = problems.largest_component(problems.read(name))
    edges = torch.from_numpy(np.array(sp.triu(W, 1).nonzero())).long().to(device)

    def laplacian(logits: Tensor) -> Tensor:
        return graph.laplacian(edges, logits.exp(), symmetrize=True)

    logits, signals = torch.zeros(edges.shape[1], device=device), _signals(W.shape[0]).to(device)
    return Task(laplacian, logits, signals, 8, "smallest", 40, ("auto", 16))


def pixel_features(device: str) -> Task:
    features, signals = problems.pixel_features(8, 1024).to(device), _signals(8, 1024).to(device)
    return Task(problems.affinities_of, features, signals, 6, "largest", 10, ("auto", 2))


def train(task: Task, solve: Solver, rate: float) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
    """The parameters and their gradient before each update, and the last parameters."""
    parameters, seen = task.parameters.clone().requires_grad_(), []
    optimizer = torch.optim.Adam([parameters], rate)
    for _ in range(task.updates):
        optimizer.zero_grad()
        task.loss(solve(task.matrix(parameters))[1]).backward()
        seen.append((parameters.detach().clone(), parameters.grad.clone()))
        optimizer.step()
    return seen, parameters.detach()


def _step(task: Task, solve: Solver, A: Tensor) -> Tensor:
    return torch.autograd.grad(task.loss(solve(A)[1]), A)[0]


def compare(name: str, task: Task, rate: float) -> None:
    makers = task.solvers()
    exact = makers["cold eigsh"]()
    seen, last = train(task, exact, rate)
    solvers = {label: make() for label, make in makers.items()}
    times: dict[str, list[float]] = {label: [] for label in (*solvers, "eigh")}
    errors: dict[str, list[float]] = {label: [] for label in solvers}
    for update, (parameters, wanted) in enumerate(seen):
        A = task.matrix(parameters.requires_grad_())
        leaf = A.detach().requires_grad_()
        for label, solve in solvers.items():
            seconds, G = timed(partial(_step, task, solve, leaf), 0)
            (found,) = torch.autograd.grad(A, parameters, G, retain_graph=True)
            times[label].append(seconds)
            errors[label].append(float((found - wanted).norm() / wanted.norm()))
        if A.layout == torch.strided and update in (1, task.updates // 2, task.updates - 1):
            times["eigh"].append(
                timed(partial(_step, task, partial(top_by_eigh, k=task.k), leaf), 0)[0]
            )
    for label, make in makers.items():
        ours = mean(times[label][1:])  # since a few calls may take much longer than the others
        end = last if label == "cold eigsh" else train(task, make(), rate)[1]
        row(
            name,
            rate,
            label,
            1e3 * ours,
            mean(times["cold eigsh"][1:]) / ours,
            median(times["eigh"]) / ours if times["eigh"] else "",
            f"{median(errors[label][1:]):.1%}",
            f"{max(errors[label][1:]):.1%}",
            f"{float(task.loss(exact(task.matrix(end))[1])):.1f}",
        )


def adam(options: Any) -> None:
    errors = "gradient's error, median", "greatest"
    times = "milliseconds", "speed-up over cold eigsh", "over eigh"
    header("matrix", "rate", "solver", *times, *errors, "final loss")
    graphs = "cora", "pubmed", "minnesota", "spot"  # two networks, roads and a mesh
    tasks = {name: edge_weights(name, options.device) for name in graphs}
    for name, task in (tasks | {"8 x 1,024²": pixel_features(options.device)}).items():
        for rate in options.rates:
            compare(name, task, rate)
