"""The iteration of Terao, Ozaki, Imamura and Ogita (arXiv:2602.23778), with its variants.

With H orthogonal and its first K columns those of X, and V = H^T (B X - X D):

    e_ij = v_ij / (d_j - d_i)  for i <= K,     e_ij = v_ij / d_j  for i > K,     X <- X + H E

where B is A, A - alpha or (A - sigma)^2 - alpha. docs/method.md lists where this departs from
the paper's text.
"""

from .iteration import UNVERIFIED, WyIteration

__all__ = ["UNVERIFIED", "WyIteration"]
