"""Searches under a time limit. The clock here counts how often it is read, so no test depends on the processor."""

import itertools

import numpy as np
import pytest
from oracles import close, mixed, rms, wavy
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import TimeSeriesSplit

import akrr
from akrr import AdaptiveKernelClassifierCV, AdaptiveKernelRidgeCV
from akrr._estimators import searching
from akrr._machine import deadline
from akrr._tuning.scopes import Scope, Scopes
from akrr.backends import Nystrom

pytestmark = pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
X, y = wavy(7000)
T, truth = wavy(1000, seed=1)
LINEAR_ERROR = rms(LinearRegression().fit(X, y).predict(T) - truth)


@pytest.fixture
def ticking(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(deadline.clock, "now", lambda: next(ticks))


@pytest.fixture
def shorten_to(monkeypatch):
    """Has the limit allow just one scope: the one given, or the estimator's own smallest."""

    def shorten_to(scope=None):
        monkeypatch.setattr(searching, "largest_in_time", lambda search, scopes, _: search(scope or scopes.of_size(1)))

    return shorten_to


@pytest.mark.parametrize("limit", [1e6, np.inf])
def test_an_ample_limit_gives_the_model_that_no_limit_gives(limit):
    limited, free = (AdaptiveKernelRidgeCV(time_limit=own, random_state=0).fit(X[:80], y[:80]) for own in (limit, None))
    close(limited.predict(T), free.predict(T))
    assert "time limit" not in limited.summary().notes


def test_with_no_time_the_model_is_linear_and_says_so(tmp_path):
    with pytest.warns(ConvergenceWarning, match="linear model .* time_limit=1e-09"):
        model = AdaptiveKernelRidgeCV(time_limit=1e-9, random_state=0).fit(X, y)
    assert model.penalty_ == np.inf and rms(model.predict(T) - truth) < 1.01 * LINEAR_ERROR
    lower, upper = model.predict_interval(T)
    assert 0.86 < np.mean((lower <= truth) & (truth <= upper)) < 0.94
    akrr.save(model, tmp_path / "model")
    loaded = akrr.load(tmp_path / "model")
    assert "5,000 of the 7,000 rows" in loaded.summary().notes["time limit"] and loaded.time_limit == 1e-9


def test_with_no_time_a_classifier_still_knows_a_class_of_two_rows():
    labels = np.where(np.arange(7000) < 2, "rare", np.where(y > 0, "high", "low"))
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        model = AdaptiveKernelClassifierCV(time_limit=1e-9, random_state=0).fit(X, labels)
    assert model.score(T, np.where(truth > 0, "high", "low")) > 0.85
    assert 1e-5 < model.predict_proba(T)[:, 2].mean() < 2e-3


@pytest.mark.filterwarnings("ignore:Reading the table")
def test_a_search_that_is_given_up_at_any_point_leaves_a_whole_model(ticking):
    errors = []
    for limit in 3, 30, 300, 1000, 1e5:
        model = AdaptiveKernelRidgeCV(time_limit=limit, random_state=0).fit(X[:300], y[:300])
        lower, upper = model.predict_interval(T)
        assert 0.75 < np.mean((lower <= truth) & (truth <= upper)) < 0.99
        errors.append(rms(model.predict(T) - truth))
    assert errors[0] > 0.95 * LINEAR_ERROR > 4 * errors[-1]
    assert (np.array(errors) < 1.15 * np.minimum.accumulate(errors)).all()


OPTIONS = [
    {},
    {"backend": "fourier"},
    {"backend": "sketch", "n_components": 150},
    {"backend": "exact", "solver": "direct"},
    {"backend": Nystrom(X[:120])},
    {"kernel": ["matern", "gaussian"], "penalties": [1e-6, 1e-4], "linear_penalties": 0},
    {"l1_penalties": [0.01, 0.1]},
    {"error_bars": True},
    {"cv": 3},
    {"cv": TimeSeriesSplit(2, test_size=15)},
    {"target_transform": "sqrt"},
    *({"loss": loss} for loss in ("huber", "poisson", "quantile")),
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: str(options)[:50])
def test_the_smallest_search_learns_the_curve_whatever_the_arguments(options, shorten_to, monkeypatch):
    for name, rows in {"_LINEAR_ROWS": 300, "_FIRST_EXACT_ROWS": 500, "_ROWS_PER_COMPONENT": 4}.items():
        monkeypatch.setattr(f"akrr._tuning.scopes.{name}", rows)
    shorten_to()
    model = AdaptiveKernelRidgeCV(time_limit=1e6, random_state=0, **options).fit(X, y + 20)
    assert rms(model.predict(T) - 20 - truth) < 0.6 * LINEAR_ERROR
    assert "of the 7,000 rows" in model.summary().notes["time limit"]


def test_a_part_of_the_rows_keeps_its_groups_and_its_band_holds(shorten_to):
    shorten_to(Scope(600, None, 30))
    frame, target = mixed(7000, noise=0.3)
    rows = slice(6000)
    model = AdaptiveKernelRidgeCV(time_limit=1e6, random_state=0)
    model.fit(frame[rows], target[rows], np.linspace(1, 2, 6000), groups=np.arange(6000) // 10)
    lower, upper = model.predict_interval(frame[6000:])
    assert 0.82 < np.mean((lower <= target[6000:]) & (target[6000:] <= upper)) < 0.97
    refitted = clone(model.best_estimator_).fit(frame[:2000], target[:2000])
    assert refitted.score(frame[6000:], target[6000:]) >= model.score(frame[6000:], target[6000:]) > 0.93


@pytest.mark.parametrize(("least", "transform"), [(0.0, "log"), (-1.0, None)])
def test_a_transform_suits_the_rows_that_did_not_choose_it(least, transform, shorten_to, monkeypatch):
    monkeypatch.setattr("akrr._tuning.scopes._LINEAR_ROWS", 300)
    shorten_to(Scope(7000, 100, 10))
    target = np.r_[least, np.exp(y[1:] / 3 + np.random.default_rng(0).normal(0, 0.2, 6999))]
    model = AdaptiveKernelRidgeCV(time_limit=1e6, random_state=0).fit(X, target)
    assert model.target_transform_ == transform and model.score(T, np.exp(truth / 3)) > 0.8


def test_dask_rows_are_thinned_as_an_array_is(shorten_to):
    import dask.array as da

    shorten_to(Scope(400, 100, 10))
    search = AdaptiveKernelRidgeCV(time_limit=1e6, target_transform=None, random_state=0)
    lazy = clone(search).fit(da.from_array(X, chunks=(2000, 3)), da.from_array(y, chunks=2000))
    close(lazy.predict(T), search.fit(X, y).predict(T), 1e-6)


def test_a_warm_start_follows_a_full_search_but_not_a_shortened_one(shorten_to):
    model = AdaptiveKernelRidgeCV(time_limit=1e6, warm_start=True, random_state=0).fit(X[:100], y[:100])
    kernel = repr(model.kernel_)
    assert repr(model.fit(X[:110], y[:110]).kernel_) == kernel
    shorten_to(Scope(100, None, 5))
    kernel = repr(model.fit(X[:300], y[:300]).kernel_)
    assert repr(model.fit(X[:310], y[:310]).kernel_) != kernel


@pytest.mark.parametrize("loss", ["squared_error", "huber"])
@pytest.mark.parametrize("rows", [10, 3000, 70_000, 500_000])
def test_scopes_grow_to_all_the_rows_and_no_faster_than_their_size(rows, loss, monkeypatch):
    found = []

    def caught(*arguments):
        found.append(Scopes(*arguments))
        raise KeyboardInterrupt

    monkeypatch.setattr(searching, "Scopes", caught)
    with pytest.raises(KeyboardInterrupt):
        AdaptiveKernelRidgeCV(loss=loss, time_limit=5).fit(*wavy(rows, d=2))
    sizes = np.geomspace(1, found[0].largest, 50)
    scopes = [found[0].of_size(size) for size in sizes]
    costs = np.array([scope.cost for scope in scopes])
    assert (np.diff(costs) >= 0).all() and (costs <= sizes * costs[0] * (1 + 1e-9)).all()
    assert scopes[-1].rows == rows or (rows, loss) == (70_000, "squared_error")


@pytest.mark.parametrize("limit", [0, -1, np.nan, "5 s", True, [1]])
def test_a_limit_must_be_a_positive_number(limit):
    with pytest.raises(ValueError, match="time_limit must be a positive number of seconds"):
        AdaptiveKernelRidgeCV(time_limit=limit).fit(X, y)
