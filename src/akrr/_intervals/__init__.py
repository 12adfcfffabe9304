"""Prediction intervals, from the residuals of a validation.

`conformal` turns residuals into a width that holds a new one with a given probability. `adaptive` first divides them
by a model of their size on each side of the prediction, which `boosting` fits, `fifths` sees that no part of the
predictions' range is left short, and `learning_curve` allows for the final fit's further rows.

For a row that is unlike those of the validation, `allowances` measures on a `replica` of the fit how much more is
needed, and `ends` puts the band together. `unknown_cells` does the like for error bars.
"""
