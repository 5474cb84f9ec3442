"""From a `Problem` to its `Solution`. pairs.py is the way in, and solve.py has the loop."""
