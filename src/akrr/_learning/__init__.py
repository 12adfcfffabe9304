"""Learning a kernel and both penalties from rows. Nothing here validates; `akrr._tuning` does that.

`learner` takes stochastic gradient steps on the Gaussian-process `likelihood` of `patches` of neighbouring rows.
`parameters` holds what is free, with its prior, and `automatic` has the kernel that ``kernel="auto"`` stands for.
"""
