"""The weights and the groups reach the learner of a `PartiallyLinear`, whatever wraps it."""

import numpy as np
import pytest
import sklearn
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from akrr import PartiallyLinear

rng = np.random.default_rng(0)
ROWS = np.arange(120)
X = np.c_[rng.standard_normal(120), ROWS]
y, WEIGHTS, GROUPS = X[:, 0] + 0.1 * rng.standard_normal(120), 1 + ROWS / 100, ROWS // 6


class Spy(LinearRegression):
    """It notes whether it got its rows' own weights and groups, and whether it got whole groups."""

    calls = ()

    def fit(self, X, y, sample_weight=None, groups=None):
        rows = np.rint(X[:, 0]).astype(int)
        own = np.array_equal(sample_weight, WEIGHTS[rows]), np.array_equal(groups, GROUPS[rows])
        Spy.calls += ((*own, set(np.bincount(GROUPS[rows])) <= {0, 6}),)
        return super().fit(X, y, sample_weight)


def calls(learner):
    Spy.calls = ()
    model = PartiallyLinear([0], estimator=learner, cv=2, random_state=0).fit(X, y, WEIGHTS, groups=GROUPS)
    assert model.coef_[0] == pytest.approx(1, abs=0.05)
    return set(Spy.calls)


def search(inner, name="positive"):
    return GridSearchCV(inner, {name: [False]}, cv=GroupKFold(2))


WRAPPERS = {
    "none": (lambda spy: spy, True),
    "pipeline": (make_pipeline, True),
    "transformed target": (lambda spy: TransformedTargetRegressor(spy, transformer=StandardScaler()), True),
    "both": (lambda spy: TransformedTargetRegressor(make_pipeline(spy)), True),
    "search": (search, False),
    "search in a pipeline": (lambda spy: make_pipeline(search(spy)), False),
    "stack": (lambda spy: StackingRegressor([("spy", spy)], cv=GroupKFold(2)), False),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_without_metadata_routing(name):
    wrap, passes_groups_on = WRAPPERS[name]
    assert calls(wrap(Spy())) == {(True, passes_groups_on, True)}


@pytest.mark.parametrize("name", WRAPPERS)
def test_with_metadata_routing(name):
    with sklearn.config_context(enable_metadata_routing=True):
        wants_groups = name != "stack"  # a stack would hand them to its final estimator too, which has no use for them
        spy = Spy().set_fit_request(sample_weight=True, groups=wants_groups).set_score_request(sample_weight=True)
        assert calls(WRAPPERS[name][0](spy)) == {(True, wants_groups, True)}


def test_a_learner_whose_fit_takes_no_groups_still_splits_by_them():
    assert calls(RidgeCV(cv=GroupKFold(2))) == set()


def test_a_learner_that_takes_no_weights_says_so():
    with pytest.warns(UserWarning, match="KNeighborsRegressor takes no sample_weight"):
        calls(search(KNeighborsRegressor(), "n_jobs").set_params(param_grid={}))
