"""Differentiable products, reflectors and matrix functions. _solve/derivatives.py builds on
them."""
