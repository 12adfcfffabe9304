"""Bound kernels: what the engine computes with.

A public kernel only describes one, perhaps with names and "auto" in it. `akrr.kernels._base.bind` turns that into an
immutable tree of the classes here, with a number for everything. `kernel` has their common interface.
"""
