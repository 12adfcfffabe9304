"""Choosing the penalties, the kernel and the size of the basis."""
