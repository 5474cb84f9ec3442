"""Block Davidson (Zhou and Saad 2007) for the ends of the spectrum, cold or warm.

A pass solves the paper's correction equation (value - A) z = r roughly, by a float32 Chebyshev
recurrence on the residuals. Rayleigh-Ritz then runs on [X, N, Z]: the leading Ritz vectors in
float64, the next ones in float32, and the corrections. N holds the neighbours of the wanted values,
so the filter need only damp what lies beyond those.

Values are compared as distances, which rise from the wanted end inward.
"""

from .iteration import BlockDavidson

__all__ = ["BlockDavidson"]
