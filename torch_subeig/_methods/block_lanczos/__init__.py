"""Block Lanczos (Golub and Underwood 1977) on a polynomial of A, for the correction equations.

A cycle solves them for all columns in one Krylov space, in float32, and ends with Rayleigh-Ritz in
float64. It suits a good start at one end of the spectrum, and needs no guard columns.
"""

from .iteration import LanczosCycles

__all__ = ["LanczosCycles"]
