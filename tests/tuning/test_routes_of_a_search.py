"""Each way that a fit with no arguments can go, and what it reports. Thresholds are lowered to keep the rows few."""

import numpy as np
import pandas as pd
import pytest
from oracles import bound, close, rms, wavy
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold, TimeSeriesSplit

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr._estimators import task
from akrr._fitting import plan
from akrr._learning.learner import Learned
from akrr._tuning import contenders, fitters
from akrr._tuning.loo import LeaveOneOut
from akrr._tuning.splits import SplitValidator
from akrr.backends import Exact, Nystrom
from akrr.kernels import Gaussian, Scaled

T, TRUTH = make_friedman1(2000, 7, random_state=1)


def friedman(n, noise=1.0):
    return make_friedman1(n, 7, noise=noise, random_state=0)


def search(*arguments, **options):
    return AdaptiveKernelRidgeCV(*arguments, random_state=0, **options)


def assert_accurate_and_honest(model, X, y):
    """Far nearer the truth than boosted trees, with a score and a band that hold on new rows."""
    errors = model.predict(T) - TRUTH
    assert rms(errors) < 0.6 * rms(HistGradientBoostingRegressor(random_state=0).fit(X, y).predict(T) - TRUTH)
    assert 0.8 < -model.best_score_ / (1 + rms(errors) ** 2) < 1.35
    (lower, upper), new = model.predict_interval(T), TRUTH + np.random.default_rng(2).standard_normal(len(T))
    assert 0.86 < np.mean((lower <= new) & (new <= upper)) < 0.96


@pytest.fixture
def many_rows(monkeypatch):
    """Makes 2,500 rows count as too many to factorise, and the bases small to match."""
    monkeypatch.setattr(plan, "EXACT_ROWS", 2200)
    monkeypatch.setattr(fitters, "FIRST_COMPONENTS", 50)
    monkeypatch.setattr(fitters, "MOST_COMPONENTS", 400)


@pytest.fixture
def outcomes(monkeypatch):
    """What each search has handed to its estimator."""
    found, original = [], task.search
    monkeypatch.setattr(task, "search", lambda *given: found.append(original(*given)) or found[-1])
    return found


@pytest.mark.parametrize(
    ("n", "validator", "stand_ins", "averaged", "validating_solver"),
    [
        (300, LeaveOneOut, 4, 8, "direct"),
        (900, LeaveOneOut, 4, 2, "direct"),
        (2500, SplitValidator, 1, 1, "direct"),
        (5000, SplitValidator, 1, 1, "iterative"),
    ],
    ids=["average of folds", "average of two", "hold-out", "hold-out by passes"],
)
def test_the_exact_fit_at_each_size(n, validator, stand_ins, averaged, validating_solver, outcomes):
    model = search().fit(*friedman(n))
    [outcome] = outcomes
    assert type(outcome.validation.validator) is validator
    assert len(outcome.winner.contender.stand_ins) == stand_ins
    assert repr(model.kernel_).count("nu=2.5") == averaged
    assert outcome.winner.fitter.solver(outcome.validation.validator.problem).name == validating_solver
    assert (type(model.backend_), model.solver_) == (Exact, "direct")
    assert_accurate_and_honest(model, *friedman(n))


def test_passes_are_chosen_where_a_basis_would_cost_accuracy(many_rows):
    model = search(error_bars=True).fit(*friedman(2500))
    assert (type(model.backend_), model.solver_) == (Exact, "iterative")
    assert_accurate_and_honest(model, *friedman(2500))
    refitted = clone(model.best_estimator_).fit(*friedman(2500))
    assert rms(refitted.predict(T) - model.predict(T)) < 0.02
    close(refitted.predict(T, return_std=True)[1], model.predict(T, return_std=True)[1], 1e-3)


def test_a_basis_is_chosen_where_it_costs_no_accuracy(many_rows):
    rng = np.random.default_rng(0)
    x = rng.random((2500, 1))
    model = search().fit(x, np.sin(6 * x[:, 0]) + rng.standard_normal(2500))
    assert isinstance(model.backend_, Nystrom)
    assert rms(model.predict(x) - np.sin(6 * x[:, 0])) < 0.09


def test_a_basis_is_chosen_where_the_rows_are_too_many(many_rows, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_EXACT_ROWS", 2400)
    model = search().fit(*friedman(2500))
    assert isinstance(model.backend_, Nystrom)
    assert_accurate_and_honest(model, *friedman(2500))


def test_data_without_noise_is_not_held_to_the_noise_that_passes_need(many_rows):
    X = np.random.default_rng(0).uniform(-2, 2, (3000, 2))
    y = np.sin(X).prod(axis=1)
    model = search().fit(X[:2500], y[:2500])
    assert (type(model.kernel_), type(model.backend_)) == (Gaussian, Nystrom)
    assert rms(model.predict(X[2500:]) - y[2500:]) < 3e-4


@pytest.mark.parametrize(
    ("n", "options", "groups"),
    [
        (400, {"cv": KFold(10)}, None),
        (400, {"cv": [(np.arange(300), np.arange(300, 400))]}, None),
        (2100, {"cv": TimeSeriesSplit(2)}, None),
        (2100, {}, np.arange(2100) % 3),
    ],
    ids=["many folds", "one split", "forecast", "groups"],
)
def test_splits_and_groups_reach_the_learning(n, options, groups, monkeypatch):
    learn, seen = contenders.learn, []
    monkeypatch.setattr(contenders, "learn", lambda *given: seen.append(given[2] > 0) or learn(*given))
    X, y = friedman(n)
    model = search(**options).fit(X, y, groups=groups)
    assert rms(model.predict(T) - TRUTH) < (0.9 if n < 1000 else 0.45)
    withheld = np.sum(np.logical_not(seen))
    assert withheld == (n if groups is not None else sum(len(test) for _, test in splits_of(options["cv"], X)))


def splits_of(given, X):
    return given if isinstance(given, list) else given.split(X)


def test_the_largest_basis_is_fitted_but_not_validated(many_rows, outcomes):
    model = search(backend="nystrom").fit(*friedman(2500, noise=0.1))
    assert (outcomes[0].winner.fitter.components, model.n_components_) == (200, 400)


def test_the_basis_grows_only_while_that_helps(monkeypatch):
    monkeypatch.setattr(fitters, "FIRST_COMPONENTS", 25)
    X = np.random.default_rng(0).uniform(-3, 3, (3000, 2))
    noise = 0.3 * np.random.default_rng(1).standard_normal(3000)
    smooth, rough = (
        search(Gaussian(scale), backend="nystrom").fit(X, np.sin(X / scale).prod(axis=1) + noise)
        for scale in (2.0, 0.4)
    )
    assert smooth.n_components_ <= 50
    assert 200 <= rough.n_components_ < 1600


@pytest.mark.parametrize("n", [200, 2100])
def test_validation_overrules_a_learning_that_failed(n, monkeypatch):
    useless = Learned(bound(Scaled(Gaussian(np.full(3, 1e-3)), 1.0)), 1e-3, np.full(3, np.inf), 1.0)
    monkeypatch.setattr(contenders, "learn", lambda *_: useless)
    (X, y), (new, truth) = wavy(n), wavy(500, seed=1, noise=0)
    plain = search(AdaptiveKernelRidge().fit(X, y).kernel_).fit(X, y)
    model = search().fit(X, y)
    assert type(model.kernel_) is Gaussian
    assert rms(model.predict(new) - truth) < 1.4 * rms(plain.predict(new) - truth)  # its basis is small


def test_a_few_columns_are_found_among_hundreds():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((900, 200))
    f = np.sin(2 * X[:, 0]) + X[:, 1] + abs(X[:, 2])
    model = search().fit(X[:400], f[:400] + 0.1 * rng.standard_normal(400))
    assert rms(model.predict(X[400:]) - f[400:]) < 0.5 * f.std()


@pytest.mark.parametrize("n", [100, 700])
def test_the_order_of_the_rows_and_weights_as_repeats_change_nothing(n, in_float64):
    (X, y), rng = friedman(n), np.random.default_rng(0)
    w = rng.integers(4, size=n) if n < 500 else 1 + (rng.random(n) < 0.2)
    repeated = rng.permutation(np.repeat(np.arange(n), w))
    close(search().fit(X[repeated], y[repeated]).predict(T), search().fit(X, y, w).predict(T), 1e-7)


def test_the_best_estimator_is_the_model_and_refits_elsewhere(tmp_path):
    X, y = wavy(120)
    frame = pd.DataFrame(X, columns=list("abc")).assign(kind=np.where(X[:, 0] > 0, "up", "down"))
    frame.loc[::9, "b"] = np.nan
    model = search(error_bars=True).fit(frame, y)
    akrr.save(model, tmp_path / "model")
    for fitted in model, akrr.load(tmp_path / "model"):
        best = fitted.best_estimator_
        assert type(best) is AdaptiveKernelRidge
        assert not any(isinstance(value, str) and value == "auto" for value in fitted.best_params_.values())
        for same in best, clone(best).fit(frame, y), AdaptiveKernelRidge(**fitted.best_params_).fit(frame, y):
            close(same.predict(frame, return_std=True), model.predict(frame, return_std=True))
    complete = frame.b.notna() & (frame.kind == "up")  # these rows alone would give other features
    assert clone(best).fit(frame[complete], y[complete]).feature_coef_.shape == model.feature_coef_.shape
    assert model.best_estimator_ is not model.fit(frame[:50], y[:50]).best_estimator_
    assert not hasattr(search(), "best_estimator_")
    assert not hasattr(search(), "best_params_")


def test_verbose_tells_the_stage_and_the_best_score(capsys):
    search(verbose=True).fit(*wavy(60))
    told = capsys.readouterr().err
    assert all(
        f"{stage}, best score -" in told for stage in ("learning the kernel", "validating", "fitting all the rows")
    )
