"""Adaptive kernel ridge regression: a linear part and a kernel part, fitted jointly."""

from akrr import backends, kernels
from akrr._estimators.ridge import AdaptiveKernelRidge, TwoStepKernelRidge

__version__ = "0.1.0"

__all__ = ["AdaptiveKernelRidge", "TwoStepKernelRidge", "backends", "kernels"]
