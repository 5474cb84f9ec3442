"""Each method is chosen where docs/method.md says, and `info.path` tells why."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig import Chebyshev, Preconditioned, eigsh, refine

from ..matrices import csr, noisy, operator, path, path_pairs, randn

EASY = sp.diags(np.r_[np.linspace(0, 0.9, 2996), 0.94, 0.96, 0.98, 1], format="csr")
STEEP = sp.diags(0.8 ** np.arange(3000.0), format="csr")
TOP = torch.eye(3000, dtype=torch.float64)[:, -4:].clone()


def scattered(n):
    return noisy(path_pairs(n, [3, n // 3, n - 20])[1], 1e-4)


CASES = {
    "rayleigh_ritz: no step": lambda: refine(EASY, TOP),
    "direct: small": lambda: eigsh(path(96), 2),
    "direct: near the order": lambda: eigsh(path(200), 90),
    "direct: cheaper": lambda: eigsh(operator(csr(path(200))), 6, sigma=0.1),
    "block_davidson: start": lambda: refine(EASY, noisy(TOP, 1e-6)),
    "block_davidson: no start": lambda: eigsh(EASY, 4),
    "block_davidson: an end": lambda: refine(EASY, noisy(TOP, 0.3), which="largest"),
    "chebyshev: both ends": lambda: eigsh(2 * EASY - sp.identity(3000), 4),
    "chebyshev: guard": lambda: refine(EASY, noisy(TOP, 1e-6), method=Chebyshev(guard=4)),
    "chebyshev: inside": lambda: eigsh(path(200), 2, sigma=1.0, method="chebyshev"),
    "block_lanczos: few steps": lambda: eigsh(torch.diag(1 / torch.arange(1.0, 901)), 4),
    "block_lanczos: inverse": lambda: eigsh(path(20_000), 30, which="smallest"),
    "block_lanczos: factoring": lambda: eigsh(path(20_000), 3, which="smallest"),
    "shift_invert: factoring": lambda: refine(path(20_000), randn(20_000, 8), which="smallest"),
    "shift_invert: cheaper": lambda: refine(path(20_000), randn(20_000, 3), sigma=1.0),
    "shift_invert: asked": lambda: refine(EASY, noisy(TOP, 1e-3), method="preconditioned"),
    "davidson: asked": lambda: eigsh(EASY, 4, method=Preconditioned(torch.clone)),
    "davidson: expensive": lambda: eigsh(operator(csr(STEEP)), 3),
    "block_lanczos: steps": lambda: eigsh(operator(csr(STEEP)), 4),
    "block_lanczos: should do": lambda: eigsh(STEEP, 20),
    "davidson: stand apart": lambda: eigsh(sp.diags(np.repeat(0.5 ** np.arange(600.0), 5)), 20),
    "block_davidson: long": lambda: eigsh(operator(csr(path(3000))), 2, which="largest"),
    "minres: start": lambda: refine(path(400), scattered(400), method="chebyshev"),
    "rayleigh_quotient: factoring": lambda: refine(path(5000), scattered(5000)),
    "wy: asked": lambda: refine(EASY, noisy(TOP, 1e-6), method="wy"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_method_is_the_documented_one(case):
    method, cause = case.split(": ")
    info = CASES[case]().info
    assert info.status == "converged"
    assert any(name == method and cause in reason for name, reason in info.path)
    assert info.path[-1][0] == method and f"{method} (" in str(info)


def test_the_manual_names_exactly_these_methods():
    page = (Path(__file__).parents[2] / "docs" / "method.md").read_text()
    table = page[page.index("| in `info.path` |") :].split("\n\n")[0]
    assert set(re.findall(r"^\| `(\w+)`", table, re.M)) == {case.split(":")[0] for case in CASES}
