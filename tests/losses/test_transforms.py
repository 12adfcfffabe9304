"""Fits to the root or the logarithm of y, and what a user reads of any model that has a link."""

import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, close, rms, wavy
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, PartiallyLinear
from akrr.kernels import Gaussian, Matern
from akrr.plotting import EffectsDisplay

pytestmark = pytest.mark.filterwarnings("ignore:The worst")
FORWARD = {"sqrt": np.sqrt, "log": np.log}
LINKED = [{"target_transform": "sqrt"}, {"target_transform": "log"}, {"loss": "poisson"}, {"loss": "gamma"}]


def prices(n, seed=0, noise=0.3):
    """X, a y whose logarithm is noisier where it is higher, and the mean of y."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (n, 3))
    f, spread = 0.6 * X[:, 0] + np.sin(2 * X[:, 1]), noise * (1 + 0.4 * X[:, 0])
    return X, 100 * np.exp(f + spread * rng.standard_normal(n)), 100 * np.exp(f + spread**2 / 2)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", FORWARD)
def test_the_fit_is_that_of_the_transformed_y(name, backend):
    (X, y, _), model = prices(150), AdaptiveKernelRidge(backend=backend, n_components=60, random_state=0)
    by_hand = clone(model).fit(X, FORWARD[name](y))
    model.set_params(target_transform=name).fit(X, y)
    close(model.coef_, by_hand.coef_)
    close(model.dual_coef_, by_hand.dual_coef_)
    assert model.target_transform_ == name and by_hand.target_transform_ is None


@pytest.mark.parametrize(("backend", "penalty"), [("exact", "auto"), ("exact", 1e-5), ("nystrom", "auto")])
@pytest.mark.parametrize("name", FORWARD)
def test_a_plain_fit_keeps_the_total_of_new_rows_even_if_it_interpolates(name, backend, penalty):
    (X, y, means), (T, _, new_means) = prices(1500, noise=0.5), prices(20_000, seed=1, noise=0.5)
    options = {"penalty": penalty, "backend": backend, "n_components": 200, "target_transform": name}
    predicted = AdaptiveKernelRidge(Matern(nu=0.5), random_state=0, **options).fit(X, y).predict(T)
    assert predicted.sum() / new_means.sum() == pytest.approx(y.sum() / means.sum(), abs=0.035)


@pytest.mark.parametrize("name", FORWARD)
def test_with_zeros_nothing_is_negative_and_the_units_do_not_matter(name):
    (X, y, _), T = prices(200), prices(500, seed=1)[0] * 1.4
    y, model = np.maximum(y - 80, 0), AdaptiveKernelRidgeCV(Gaussian(1.0), target_transform=name, random_state=0)
    predicted = model.fit(X, y).predict(T)
    for adaptive in True, False:
        lower, upper = model.predict_interval(T, adaptive=adaptive)
        assert lower.min() == 0 and (lower <= predicted).all() and (predicted <= upper).all()
    close(model.fit(X, y * 2.0**-40).predict(T) * 2.0**40, predicted, 1e-5 * y.max())


@pytest.mark.parametrize("make", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV])
def test_a_negative_y_and_an_unknown_name_are_refused(make):
    with pytest.raises(ValueError, match=r"never negative, and it has the value -2\. Use target_transform=None"):
        make(target_transform="log").fit([[0], [1], [2]], [1, -2, 3])
    with pytest.raises(ValueError, match="target_transform must be one of 'sqrt', 'log'"):
        make(target_transform="exp").fit([[0], [1], [2]], [1, 2, 3])


@pytest.fixture(scope="module")
def free():
    return AdaptiveKernelRidgeCV(random_state=0).fit(*prices(300, noise=0.1)[:2])


def test_a_free_search_transforms_a_skewed_y_and_scores_it_in_its_own_units(free):
    (X, y, _), (T, observed, means) = prices(300, noise=0.1), prices(4000, seed=1, noise=0.1)
    untransformed = AdaptiveKernelRidgeCV(target_transform=None, random_state=0).fit(X, y)
    assert free.target_transform_ == free.best_params_["target_transform"] == "log"
    assert rms(free.predict(T) - means) < 0.7 * rms(untransformed.predict(T) - means)
    assert np.sqrt(-free.best_score_) == pytest.approx(rms(free.predict(T) - observed), rel=0.3)
    assert free.cv_results_["mean_test_score"][free.cv_results_["rank_test_score"] == 1][0] == free.best_score_
    close(clone(free.best_estimator_).fit(X, y).predict(T) / free.predict(T), np.ones(4000), 0.01)
    notes = free.summary().notes
    assert notes["transform of y"].startswith("log")
    assert float(notes["with the mean alone"].split()[1]) == pytest.approx(y.std(), rel=0.02)


def test_an_additive_y_is_left_as_it_is():
    X, y = wavy(300)
    assert AdaptiveKernelRidgeCV(random_state=0).fit(X, y - y.min() + 1).target_transform_ is None


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "matern"},
        {"linear_penalties": 0},
        {"error_bars": True},
        {"l1_penalties": 0.1},
        {"target_transform": None},
    ],
)
def test_any_other_search_has_its_slopes_and_no_transform(options):
    model = AdaptiveKernelRidgeCV(random_state=0, **options).fit(*prices(60, noise=0.1)[:2])
    assert model.target_transform_ is None and model.coef_.shape == (3,)


@pytest.mark.parametrize("name", ["coef_", "feature_coef_", "intercept_", "dual_coef_"])
def test_a_free_search_has_no_slopes_to_read(free, name, tmp_path):
    akrr.save(free, tmp_path / "model")
    for model in free, akrr.load(tmp_path / "model"):
        with pytest.raises(AttributeError, match=f"no {name}.*linear_penalties=0.*PartiallyLinear.*best_estimator_"):
            getattr(model, name)
        assert hasattr(model.best_estimator_, name)


def test_a_selector_keeps_a_column_that_has_no_slope():
    X = np.random.default_rng(0).standard_normal((150, 4))
    selector = SelectFromModel(AdaptiveKernelRidgeCV(random_state=0)).fit(X, 3 * np.cos(2 * X[:, 0]) + 0.3 * X[:, 1])
    assert selector.get_support()[0]


def test_the_default_learner_of_an_effect_takes_no_transform():
    X, y, _ = prices(80, noise=0.1)
    model = PartiallyLinear([2], cv=2, random_state=0).fit(X, y)
    assert {learner.target_transform for fold in model._learners for learner in fold} == {None}


def test_many_targets_share_one_transform():
    (X, y, _), (_, other, _) = prices(200, noise=0.1), prices(200, noise=0.05)
    model = AdaptiveKernelRidgeCV(random_state=0).fit(X, np.column_stack([y, 1e-6 * other**2]))
    assert model.target_transform_ in FORWARD
    close(model.predict(X).sum(axis=0) / [y.sum(), 1e-6 * (other**2).sum()], np.ones(2), 0.02)


@pytest.fixture(params=LINKED, ids=str)
def linked(request):
    X, y, _ = prices(150)
    return AdaptiveKernelRidge(Gaussian(1.0) + Matern(2.0, columns=[1]), **request.param).fit(X, y), X


def test_parts_and_terms_add_up_in_the_units_of_y(linked):
    model, X = linked
    (linear, of_kernel), terms, predicted = model.predict_parts(X), model.predict_terms(X), model.predict(X)
    close(linear + of_kernel, predicted)
    close(sum(terms.values()), predicted)
    close(terms["linear"], linear)
    raw_kernel = model.basis_(X) @ model.dual_coef_
    raw = X @ model.coef_ + model.intercept_ + raw_kernel
    at_the_mean = predicted - of_kernel / raw_kernel * (raw - raw.mean())  # along each row's secant
    close(at_the_mean, np.full(150, np.interp(raw.mean(), np.sort(raw), np.sort(predicted))), 0.05)


def test_gradients_and_effects_are_in_the_units_of_y(linked):
    model, X = linked
    changes = [(model.predict(X + step) - model.predict(X - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    close(model.predict_gradient(X), np.transpose(changes), 1e-3)
    effect = EffectsDisplay.from_estimator(model, X[:50], [0]).effects[0]
    close(effect.whole[0, 0], model.predict(np.column_stack([np.full(50, effect.grid[0]), X[:50, 1:]])).mean())


@pytest.mark.parametrize(
    "options", [*LINKED, {"loss": "tweedie", "power": 1.2}, {"loss": "quantile", "quantile": 0.3}], ids=str
)
def test_everything_is_saved(options, tmp_path):
    X, y, _ = prices(90)
    X = pd.DataFrame({"a": X[:, 0], "b": pd.qcut(X[:, 1], 5, labels=list("vwxyz")), "c": X[:, 0] + X[:, 2] / 50})
    model = AdaptiveKernelRidgeCV(random_state=0, **options).fit(X, y)
    akrr.save(model, tmp_path / "model")
    loaded = akrr.load(tmp_path / "model")
    for method in "predict", "predict_parts", "predict_interval":
        close(getattr(loaded, method)(X), getattr(model, method)(X), 0)
    assert str(loaded.summary()) == str(model.summary()) and loaded.get_params() == model.get_params()
    refitted = clone(loaded.best_estimator_).fit(X, y)  # it measures a transform's correction anew
    np.testing.assert_allclose(refitted.predict(X), model.predict(X), rtol=0.03, atol=0.05 * y.std())


@pytest.mark.parametrize("name", FORWARD)
def test_error_bars_are_those_of_the_draws_in_the_units_of_y(name):
    (X, y, _), T = prices(200, noise=0.1), prices(8, seed=1)[0]
    model = AdaptiveKernelRidge(error_bars=True, target_transform=name).fit(X, y)
    (mean, std), covariance = model.predict(T, return_std=True), model.predict(T, return_cov=True)[1]
    draws = model.sample_y(T, 20_000, random_state=0)
    close(mean, model.predict(T))
    close(np.sqrt(covariance.diagonal()), std)
    close(draws.mean(axis=1) / mean, np.ones(8), 0.03)
    close(np.cov(draws) / np.outer(std, std), covariance / np.outer(std, std), 0.06)


def test_a_y_that_is_linear_in_a_long_tailed_column_is_not_transformed():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.random((300, 3)), rng.lognormal(0, 1.5, (300, 2))])
        y = 2 * X[:, 0] + np.exp(3 * X[:, 1]) / 5 + X[:, 3] + np.sqrt(X[:, 4]) + 0.05 * rng.standard_normal(300)
        assert AdaptiveKernelRidgeCV(random_state=0).fit(X, y).target_transform_ is None
