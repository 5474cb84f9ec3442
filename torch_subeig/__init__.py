"""A few eigenpairs of a symmetric or Hermitian matrix: fast, accurate and differentiable."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from ._api import eigsh, refine
from ._building_blocks import apply_h, compact_wy, modified_lu
from ._config import __version__ as __version__
from ._config import config
from ._methods.options import WY, Chebyshev, Davidson, Preconditioned
from ._operators.user import Operator
from ._pickles import publish as _publish
from ._refiner import SubsetEigRefiner
from ._result import Diagnosis, EigResult, Info, Status, Step, SvdResult
from ._spectral_filter import spectral_filter
from ._support.errors import ConvergenceError, ConvergenceWarning, GradientWarning
from ._svds.api import svds

__all__ = [
    "WY",
    "Chebyshev",
    "ConvergenceError",
    "ConvergenceWarning",
    "Davidson",
    "Diagnosis",
    "EigResult",
    "GradientWarning",
    "Info",
    "Operator",
    "Preconditioned",
    "Status",
    "Step",
    "SubsetEigRefiner",
    "SvdResult",
    "apply_h",
    "compact_wy",
    "config",
    "eigsh",
    "modified_lu",
    "refine",
    "spectral_filter",
    "svds",
]
_publish({name: globals()[name] for name in __all__})


def __getattr__(name: str) -> _ModuleType:
    """The submodules load on first use, so that importing the package stays cheap."""
    if name in ("distributed", "graph", "nn", "pyg", "scipy"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
