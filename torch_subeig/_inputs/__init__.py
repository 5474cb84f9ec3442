"""From what users pass to what the solver takes, with every check on the way."""
