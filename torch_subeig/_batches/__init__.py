"""Solving all the members of a batch at once. What is hard here is left to the driver."""
