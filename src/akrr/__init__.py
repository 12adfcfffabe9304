"""Adaptive kernel ridge regression: a linear part and a kernel part, fitted jointly."""

from akrr import backends, datasets, exceptions, kernels, theory
from akrr._estimators.classifiers import AdaptiveKernelClassifier, AdaptiveKernelClassifierCV
from akrr._estimators.cv import AdaptiveKernelRidgeCV
from akrr._estimators.kernel_ridge import KernelRidge
from akrr._estimators.partially_linear import PartiallyLinear
from akrr._estimators.ridge import AdaptiveKernelRidge, TwoStepKernelRidge
from akrr._saving import load, save

__version__ = "0.3.0"

__all__ = [
    "AdaptiveKernelClassifier",
    "AdaptiveKernelClassifierCV",
    "AdaptiveKernelRidge",
    "AdaptiveKernelRidgeCV",
    "KernelRidge",
    "PartiallyLinear",
    "TwoStepKernelRidge",
    "backends",
    "datasets",
    "exceptions",
    "kernels",
    "load",
    "save",
    "theory",
]
