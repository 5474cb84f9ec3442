"""Laplacians of ragged batches of graphs, component by component."""
