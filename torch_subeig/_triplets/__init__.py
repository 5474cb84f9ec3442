"""Checked singular triplets: the choice of a way to them, and the report."""
