"""Fitting: the layer that turns a kernel, a backend and a solver into solutions.

`plan` resolves the estimator's arguments and makes a `Fitter` for any kernel. `fitter` is the interface, and
`exact` and `basis` implement it, once for each way of solving.
"""
