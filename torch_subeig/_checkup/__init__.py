"""`python -m torch_subeig`: is this device right, and how fast is it? It needs no data files."""
