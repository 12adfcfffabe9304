"""The solvers. Each takes a problem and many penalties, and shares its work between them."""
