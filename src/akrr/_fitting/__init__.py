"""Fitting: the layer that turns a kernel, a backend and a solver's name into solutions under any loss.

`plan` resolves the estimator's arguments and makes a `Fitter` for any kernel. `fitter` is the interface, which `exact`
and `basis` implement, and `choice` decides between their two solvers.
"""
