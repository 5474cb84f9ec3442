"""Kernels, their references in plain torch, and the choice between them."""
