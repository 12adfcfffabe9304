"""Choosing among kernels, penalties and ways of fitting, by their errors on rows that they have not seen.

`search` is the way in, and takes a `request`. `validation` decides which rows are held out, and `splits` and `loo`
score on them. `proposals` and `contenders` have `akrr._learning` make the kernels. `penalties` runs a `trial` for each,
`fitters` decides how it is fitted, and `choice` picks the winner. `loss_scale` fixes a loss's automatic scale.
"""
