"""Block Lanczos on a Chebyshev polynomial of A: the fast way to an ordinary end of a spectrum."""
