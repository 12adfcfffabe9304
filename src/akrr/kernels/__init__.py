"""Kernels. Combine them with ``+`` and ``*``, or subclass `Kernel`."""

from akrr.kernels._base import Kernel
from akrr.kernels._composite import Product, Scaled, Sum
from akrr.kernels._polynomial import Polynomial
from akrr.kernels._radial import Gaussian, Laplacian, Matern
from akrr.kernels._spline import PeriodicSpline
from akrr.kernels._warped import Warped

__all__ = [
    "Gaussian",
    "Kernel",
    "Laplacian",
    "Matern",
    "PeriodicSpline",
    "Polynomial",
    "Product",
    "Scaled",
    "Sum",
    "Warped",
]
