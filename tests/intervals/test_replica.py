"""A replica's errors are those of real fits that lack the same rows."""

import numpy as np
import pytest
from oracles import bound, close, wavy

from akrr import AdaptiveKernelRidge
from akrr._core.design import Penalty
from akrr._core.rows import Block
from akrr._intervals.allowances import Rehearsal
from akrr._intervals.replica import Recipe, Replica
from akrr.kernels import Matern

X, y = wavy(60)
Y, w, KERNEL = np.c_[y, y**2], np.random.default_rng(0).uniform(0.5, 2, 60), Matern(1.5)


def by_refit(train, lam, mu, intercept):
    share = w.sum() / w[train].sum()  # the same prior, beside less weight
    model = AdaptiveKernelRidge(KERNEL, penalty=lam * share, linear_penalty=mu * share, fit_intercept=intercept)
    return Y[~train] - model.fit(X[train], Y[train], w[train]).predict(X[~train])


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("lam", "mu"), [(1e-3, [0, 0, 0]), (1e-2, [0.1, np.inf, 0]), (np.inf, [0, 1, 0])])
def test_withholding_rows_is_refitting_without_them(lam, mu, intercept):
    mu, index = np.array(mu, float), np.arange(60)
    replica = Replica(Recipe(bound(KERNEL), Penalty(lam, mu), intercept, w.sum()), Block(X, Y, w, index))
    close(replica.errors_from(40), by_refit(index < 40, lam, mu, intercept), 1e-4)
    close(replica.errors_without(index % 4)[1::4], by_refit(index % 4 != 1, lam, mu, intercept), 1e-4)
    close(replica.errors_without_each_row[[7]], by_refit(index != 7, lam, mu, intercept), 1e-4)


def test_the_allowance_for_later_dates_grows_as_the_errors_do():
    rng = np.random.default_rng(0)
    days, noise = rng.permutation(1000).astype(float), rng.standard_normal(1000)
    bend = np.maximum(days - 400, 0) ** 2 / 1000  # a straight line falls ever further behind it
    kernel, penalty = bound(Matern(2000.0, nu=1.5), 1), Penalty(1e-9, np.zeros(1))
    rows = Block(days[:, None], np.c_[noise, noise + bend], np.ones(1000), np.arange(1000))
    allowance = Rehearsal(Recipe(kernel, penalty, True, 1000), rows, np.zeros(2)).for_later_dates(0)
    now, soon, later = allowance.reaches(np.array([0.0, 0.05, 0.4]), 0.9)
    assert not now.any()
    assert allowance.powers[1] == 1
    assert later[1] > 5 * later[0]
    close(later[1], 8 * soon[1])


def test_one_date_or_one_level_has_no_allowance():
    recipe = Recipe(bound(KERNEL), Penalty(1.0, np.zeros(3)), True, w.sum())
    alone = Rehearsal(recipe, Block(np.ones_like(X), Y, w, np.arange(60)), np.zeros(2))
    assert alone.for_later_dates(0) is alone.for_unseen_levels(0, np.ones(60)) is None
