"""Derivative rules, taken at the solution and written once for all methods."""
