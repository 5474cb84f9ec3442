"""Block Davidson (Zhou and Saad 2007) for one end of the spectrum, cold or warm.

A pass solves the paper's correction equation (value - A) z = r roughly, by a float32 Chebyshev
recurrence on the residuals. Rayleigh-Ritz then runs on [X, N, Z]: the leading Ritz vectors in
float64, the next ones in float32, and the corrections. N holds the neighbours of the wanted values,
so the filter need damp only what lies beyond those.

Values are handled as distances, which rise from the wanted end inward.
"""

from .iteration import BlockDavidson, widths

__all__ = ["BlockDavidson", "widths"]
