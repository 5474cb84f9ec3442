"""Generalized Davidson with locally optimal restarts, GD+k (Stathopoulos 2007): fewest products.

The basis grows by one preconditioned residual at a time. Without a preconditioner, and until the
first restart, a cold run is Lanczos's method.
"""

from .basis import basis_size, bytes_per_row, capacity_for
from .iteration import DavidsonIteration
from .progress import writing_out_pays

__all__ = ["DavidsonIteration", "basis_size", "bytes_per_row", "capacity_for", "writing_out_pays"]
