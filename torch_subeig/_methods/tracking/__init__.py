"""Following a sparse matrix that changes a little, without a new search for missed pairs.

An anchor is a block V of more pairs than are wanted, found for an earlier matrix. No value of that
matrix in the complement of V lies before the last one of V. By Weyl's inequality this still holds
for the present matrix, but for the norm of the change. So one product with V shows how many values
lie before any point, and what remains is to correct the residuals, at the rate of the wide gap.
"""

from .anchor import Anchor, Proof
from .iteration import Tracked

__all__ = ["Anchor", "Proof", "Tracked"]
