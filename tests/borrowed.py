"""Runs the installed SciPy's and scikit-learn's tests on our eigsh: python -m tests.borrowed."""

import functools
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.sparse.linalg

from torch_subeig.scipy import eigsh

ARPACK = "scipy.sparse.linalg._eigen.arpack.tests.test_arpack"
LEARNING = [
    "sklearn.manifold.tests.test_spectral_embedding",
    "sklearn.manifold.tests.test_locally_linear",
    "sklearn.decomposition.tests.test_kernel_pca",
]
SYMMETRIC = ("test_symmetric", "test_hermitian", "test_eigsh", "test_parallel", "test_reentering")
# The first needs five restarts to fall short, and the second a factorization to break down.
EXCUSED = ("test_symmetric_no_convergence", "test_singular_matrix")
calls = []


@functools.wraps(eigsh)
def counted(*args, **kwargs):
    calls.append(1)
    return eigsh(*args, **kwargs)


def pytest_configure():
    """Before the test modules and scikit-learn import the name."""
    scipy.sparse.linalg.eigsh = sys.modules["scipy.sparse.linalg._eigen.arpack"].eigsh = counted


def pytest_collection_modifyitems(items):
    items[:] = [i for i in items if i.module.__name__ != ARPACK or i.name.startswith(SYMMETRIC)]
    for item in items:
        if any(word in item.name for word in EXCUSED):
            item.add_marker(pytest.mark.xfail(reason="it needs a failure"))


def pytest_sessionfinish(session):
    print(f"\ntorch_subeig.scipy.eigsh was called {len(calls)} times.")
    session.exitstatus = session.exitstatus or int(not calls)


if __name__ == "__main__":
    command = [sys.executable, "-m", "pytest", "-q", "-p", "tests.borrowed", "-c", "/dev/null"]
    command += ["-p", "no:cacheprovider", "--disable-warnings", *sys.argv[1:], "--pyargs"]
    # One run each: the two projects' conftest files do not go together.
    runs = [[*command, *modules] for modules in ([ARPACK], LEARNING)]
    sys.exit(max(subprocess.call(run, cwd=Path(__file__).parent.parent) for run in runs))
