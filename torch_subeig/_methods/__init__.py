"""The methods, each in one file, and the mathematics that they share. None imports another."""
