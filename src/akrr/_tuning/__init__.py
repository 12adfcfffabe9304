"""Choosing among kernels, penalties and ways of fitting, by their errors on rows that they have not seen.

`search` is the way in, and takes a `request`. `regimes` has all that depends on the number of rows. `validation`
prepares the rows, `folds` holds some out, and `splits` and `loo` score on them. `proposals` and `contenders` have
`akrr._learning` make the kernels, and `fitters` decides how each is fitted. `penalties` makes a `trial` of each by a
`line_search`, and `choice` picks the winner. `loss_scale` fixes a loss's automatic scale.
"""
