"""Chebyshev-filtered subspace iteration (Rutishauser 1970), on residuals and with guard columns.

A pass applies a polynomial of A, or of its shifted inverse, and ends with Rayleigh-Ritz.
"""

from .iteration import SubspaceIteration

__all__ = ["SubspaceIteration"]
