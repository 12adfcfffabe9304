"""Choosing among kernels, penalties and ways of fitting, by their errors on rows that they have not seen.

`search` is the way in. `validation` decides which rows are held out, and `splits` and `loo` score on them.
`contenders` has `akrr._learning` propose kernels, `penalties` runs a `trial` of lambda and mu for each, `fitters`
decides how it is fitted, and `choice` picks the winner.
"""
