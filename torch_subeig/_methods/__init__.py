"""The iterations. Each is a `Method`, written against an operator, and imports no other."""
