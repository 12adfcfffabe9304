"""Any loss, minimised by Newton's method above the least-squares solvers.

Near a fit, a loss is a weighted squared error on working targets, which `working` makes. So a step is a least-squares
fit, and `driver` repeats such steps until they are short. It takes them through the interface in `steps`, which
`in_basis` and `at_rows` implement for the two kinds of solver. `descent` speeds them up, and keeps them safe.
"""
