"""The Huber loss, minimised by repeating the solvers for squared error with the factors that they have already made.

Its gradient is that of squared error with each residual clipped at the threshold, and its curvature is never greater.
So a least-squares step on the clipped residuals always descends. `descent` speeds such steps up, and finds the
automatic threshold. `in_a_basis` takes them by passes over the rows. `offsets` takes them on the exact problem, and
`by_passes` does so for its iterative solver.
"""
