"""Kernels. Combine them with ``+`` and ``*``, or subclass `Kernel`."""

from akrr.kernels._base import Kernel
from akrr.kernels._composite import Product, Scaled, Sum
from akrr.kernels._radial import Gaussian, Matern
from akrr.kernels._spline import PeriodicSpline
from akrr.kernels._warped import Warped

__all__ = ["Gaussian", "Kernel", "Matern", "PeriodicSpline", "Product", "Scaled", "Sum", "Warped"]
