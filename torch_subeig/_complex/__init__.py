"""Hermitian problems, solved by the real methods on their real form."""
