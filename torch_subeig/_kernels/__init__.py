"""Kernels, their plain-torch twins, and the choice between them."""
