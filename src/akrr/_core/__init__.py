"""The values that carry the data down to a solver and the answer back."""
