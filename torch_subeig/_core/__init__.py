"""What all methods share: the state of a solve, Rayleigh-Ritz, tolerances and polynomials."""
