"""A sparse matrix whose rows are spread over the ranks of a process group."""
