"""`svds`: singular triplets, from the pairs of a Gram matrix or from the whole decomposition."""
