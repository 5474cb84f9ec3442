"""Building blocks for autograd that know nothing of eigenproblems."""
