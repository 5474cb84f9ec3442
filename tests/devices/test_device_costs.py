"""The cost model of a GPU against published times, and the choices that follow from it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_subeig._inputs.problem import Problem
from torch_subeig._inputs.settings import parse
from torch_subeig._kernels.costs import costs_of_card
from torch_subeig._solve.batch import plan_for

SINGLE, DOUBLE = torch.float32, torch.float64
FIELDS = "major", "minor", "multi_processor_count", "clock_rate", "memory_clock_rate"
# From NVIDIA's data sheets: those fields, the bus, and the peak GB/s and TFLOPS of products.
CARDS = {
    "T4": ((7, 5, 40, 1_590_000, 5_001_000), 256, (320, 8.1, 0.254)),
    "RTX 4080": ((8, 9, 76, 2_505_000, 11_201_000), 256, (717, 48.7, 0.762)),
    "H100": ((9, 0, 132, 1_980_000, 2_619_000), 5120, (3350, 67, 67)),
    "A100": ((8, 0, 108, 1_410_000, 1_215_000), 5120, (1555, 19.5, 19.5)),
}
# Milliseconds of cuSOLVER's batched routine in float32 on an RTX 4080: PyTorch's issue 175585.
PUBLISHED = {(256, 32): 0.64, (256, 64): 1.85, (256, 128): 6.1, (64, 512): 39}
# Milliseconds on an H100, from `python -m benchmarks.device_costs`.
MEASURED = [
    ("dense_step", (4096, 16), 0.0567),
    ("dense_step", (16_384, 256), 2.66),
    ("sparse_step", (20_000, 200_000, 16), 0.0093),
    ("sparse_step", (200_000, 2_000_000, 256), 0.679),
    ("diagonalization", (512,), 4.92),
    ("diagonalization", (4096,), 126),
    ("batched_eigh", (128, 256, SINGLE), 2.0),
    ("batched_eigh", (256, 16, DOUBLE), 10.1),
    ("batched_eigh", (512, 64, SINGLE), 28.5),
    ("jacobi", (np.full(4096, 32),), 3.79),
    ("jacobi", (np.full(128, 96),), 2.43),
]
cards = pytest.mark.parametrize("card", CARDS)


def costs(card, batches_eigh=True):
    fields, bus, _ = CARDS[card]
    reported = SimpleNamespace(**dict(zip(FIELDS, fields, strict=True)), memory_bus_width=bus)
    return replace(costs_of_card(reported), memory=2.0**34, batches_eigh=batches_eigh)


@pytest.mark.parametrize(("count", "n"), PUBLISHED)
def test_cusolver_is_priced_within_a_factor_of_two(count, n):
    assert 0.5 < 1e3 * costs("RTX 4080").batched_eigh(n, count, SINGLE) / PUBLISHED[count, n] < 2


@pytest.mark.parametrize(("work", "size", "milliseconds"), MEASURED)
def test_an_h100_is_priced_within_a_third(work, size, milliseconds):
    assert 1e3 * getattr(costs("H100"), work)(*size) == pytest.approx(milliseconds, rel=1 / 3)


@cards
def test_rates_are_within_a_factor_of_two_of_the_peaks(card):
    own = costs(card)
    shares = np.array([1e-9 / own.byte, 1e-12 / own.flop, 1e-12 / own.wide_flop]) / CARDS[card][2]
    assert (shares > 0.5).all() and (shares < 1).all()


@pytest.mark.parametrize(("card", "n"), [("T4", 64), ("RTX 4080", 64), *((c, 128) for c in CARDS)])
def test_float32_batches_go_to_cusolver(card, n):
    problem = Problem.of(torch.eye(n), None, None, parse(k=6, tol=1e-6, which="largest"))
    problem.A.costs = costs(card)
    assert plan_for(problem, 256, costs(card))[0][0] == SINGLE
    assert costs(card).stack_plan(np.full(256, n), SINGLE).most_jacobi == 0


@cards
def test_our_kernel_takes_tiny_members(card):
    assert costs(card).stack_plan(np.full(256, 8), SINGLE)[1:] == (8, DOUBLE)


@cards
def test_an_older_torch_takes_members_in_turn(card):
    assert costs(card, False).stack_plan(np.full(256, 64), SINGLE).most_jacobi == 64
    assert costs(card, False).batched_eigh(32, 256, SINGLE) == costs(card).batched_eigh(
        32, 256, SINGLE
    )
