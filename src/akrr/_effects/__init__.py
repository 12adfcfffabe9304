"""The statistics of a partially linear model, y = D theta + f(W) + noise, for `akrr.PartiallyLinear`.

`crossfit` predicts y and each treatment in D from the other columns W, on rows that the learner has not seen. `final`
regresses what is left of y on what is left of the treatments, and `overlap` checks that enough is left of them.
"""
