"""Rounding units, and the types of the small arrays that live on the host."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPSILON = sys.float_info.epsilon
EPSILON32 = float(np.finfo(np.float32).eps)
# Stands in for zero under a division or a logarithm; its square does not underflow.
TINY = 1e-150
