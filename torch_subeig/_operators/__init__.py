"""A symmetric matrix as the methods see it: a size, a product, and sums over rows."""
