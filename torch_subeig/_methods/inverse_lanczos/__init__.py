"""Block Lanczos on (A - shift)^-1, for many pairs at one end.

Its block is narrow, so k pairs take about 3 k solved columns, where subspace iteration takes some
thirty passes over 1.5 k. The basis is kept orthogonal, and restarted thickly (Wu and Simon 2000).
"""

from .iteration import InverseLanczos, predicted_seconds

__all__ = ["InverseLanczos", "predicted_seconds"]
