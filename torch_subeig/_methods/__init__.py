"""The iterations. Each is a generator of `Iterate`s, written against an operator."""
