"""The statistics of a partially linear model, y = D theta + f(W) + noise, for `akrr.PartiallyLinear`.

`estimation` takes these steps in order. `treatments` reads D, and `controls` the other columns W. `factors` finds their
categories, and `levels` takes those out exactly. `folds` divides the rows, and `learners` fits the user's estimator to
each part. `crossfit` predicts y and each treatment on rows that the learner has not seen. `final` regresses what is
left of y on what is left of the treatments, and `overlap` checks that enough is left of them.
"""
