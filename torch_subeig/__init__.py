"""A few eigenpairs of a real symmetric matrix: fast, at full accuracy, and differentiable."""

from ._api import eigsh, refine
from ._building_blocks import apply_h, compact_wy, modified_lu
from ._config import __version__ as __version__
from ._config import config
from ._errors import ConvergenceError, ConvergenceWarning, GradientWarning
from ._inputs.operator import Operator
from ._methods.options import WY, Chebyshev, Preconditioned
from ._refiner import SubsetEigRefiner
from ._result import EigResult, Info, Status
from ._spectral_filter import spectral_filter

__all__ = [
    "WY",
    "Chebyshev",
    "ConvergenceError",
    "ConvergenceWarning",
    "EigResult",
    "GradientWarning",
    "Info",
    "Operator",
    "Preconditioned",
    "Status",
    "SubsetEigRefiner",
    "apply_h",
    "compact_wy",
    "config",
    "eigsh",
    "modified_lu",
    "refine",
    "spectral_filter",
]
