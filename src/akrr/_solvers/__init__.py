"""The least-squares solvers. `solver` has their interface, and none of them knows of any loss.

`dual` and `dual_iterative` solve the exact problem, `direct` and `iterative` solve in any basis, and `no_kernel` solves
at lambda = inf. Both iterative ones are driven by `cg`.
"""
