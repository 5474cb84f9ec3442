"""A x = lambda M x, with its constraints, as a standard problem that any method can solve."""
