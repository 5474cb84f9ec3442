"""Spectra, compiled for this processor from its headers: Debian's libspectra-dev."""

from __future__ import annotations

import ctypes
import subprocess
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

SOURCE = Path(__file__).with_suffix(".cpp")
LIBRARY = SOURCE.parents[1] / "build" / "spectra.so"
FLAGS = ["-std=c++17", "-O3", "-march=native", "-DNDEBUG", "-fopenmp", "-shared", "-fPIC"]


@cache
def library() -> ctypes.CDLL | None:
    LIBRARY.parent.mkdir(exist_ok=True)
    try:
        if not LIBRARY.exists() or LIBRARY.stat().st_mtime < SOURCE.stat().st_mtime:
            command = ["g++", *FLAGS, "-I/usr/include/eigen3", SOURCE, "-o", LIBRARY]
            subprocess.run(command, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        print("(Spectra is skipped: it needs g++, libspectra-dev and libeigen3-dev.)")
        return None
    return ctypes.CDLL(str(LIBRARY))


def top_vectors(A: Any, k: int, v0: np.ndarray, ncv: int, tol: float, seconds: float) -> np.ndarray:
    """Of a SciPy CSR matrix. Raises TimeoutError after so many seconds."""
    n, real = A.shape[0], ctypes.c_double
    arrays = [np.ascontiguousarray(a, np.int32) for a in (A.indptr, A.indices)]
    arrays += [np.ascontiguousarray(a, np.float64) for a in (A.data, v0)]
    vectors = np.zeros((k, n))
    settings = k, ncv, real(tol), torch.get_num_threads(), real(seconds)
    if library().top_vectors(n, *(a.ctypes for a in arrays), *settings, vectors.ctypes) < 0:
        raise TimeoutError
    return vectors.T
