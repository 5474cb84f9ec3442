"""The iteration of Terao, Ozaki, Imamura and Ogita (arXiv:2602.23778), with its variants.

_kernels/wy.py has its step. That runs on B = A, A - alpha or (A - sigma)^2 - alpha, whichever the
wanted pairs dominate. docs/method.md lists where this departs from the paper's text.
"""

from .iteration import WyIteration

__all__ = ["WyIteration"]
