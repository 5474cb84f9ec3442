"""Which method runs, and when it gives way to another."""
