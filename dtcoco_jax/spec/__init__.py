"""Reading and checking a spec. Nothing here imports JAX or NumPy, so errors come at once."""
