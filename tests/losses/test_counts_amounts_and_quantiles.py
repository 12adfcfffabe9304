"""The Poisson, Tweedie, gamma and quantile losses, as users call them."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from engine import drawn
from oracles import BACKENDS, close, rms
from sklearn.base import clone
from sklearn.linear_model import GammaRegressor, PoissonRegressor, QuantileRegressor, TweedieRegressor
from sklearn.metrics import make_scorer, mean_pinball_loss, mean_poisson_deviance, mean_tweedie_deviance
from sklearn.model_selection import KFold, cross_val_score

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr.exceptions import UnfamiliarRowsWarning
from akrr.kernels import Gaussian

ARGUMENTS = {"poisson": {}, "tweedie": {"power": 1.4}, "gamma": {}, "quantile": {"quantile": 0.8}}
MEANS = ["poisson", "tweedie", "gamma"]


def plain(name, *kernel, **options):
    return AdaptiveKernelRidge(*kernel, loss=name, random_state=0, **ARGUMENTS[name], **options)


def search(name, *kernel, **options):
    return AdaptiveKernelRidgeCV(*kernel, loss=name, random_state=0, **ARGUMENTS[name], **options)


def counts(n, seed=0, exposure=1.0):
    """X with two columns of noise, the rate that was observed, and the true one."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (n, 4))
    rate = np.exp(0.5 * X[:, 0] + np.sin(2 * X[:, 1]))
    return X, rng.poisson(rate * exposure) / exposure, rate


@pytest.mark.parametrize("mu", [0.0, 0.05])
@pytest.mark.parametrize("name", MEANS)
def test_without_a_kernel_it_is_scikit_learns_glm(name, mu):
    (X, y, w), options = drawn(name, 200), {"alpha": mu, "tol": 1e-12, "solver": "newton-cholesky"}
    theirs = {
        "poisson": PoissonRegressor(**options),
        "tweedie": TweedieRegressor(power=1.4, link="log", **options),
        "gamma": GammaRegressor(**options),
    }[name].fit(X, 30 * y, w)
    model = plain(name, penalty=np.inf, linear_penalty=mu).fit(X, 30 * y, w)
    close(model.coef_, theirs.coef_, 1e-6)
    close(model.predict(X) / theirs.predict(X), np.ones(200), 1e-6)


@pytest.mark.parametrize("quantile", [0.05, 0.5, 0.9])
def test_without_a_kernel_a_quantile_is_near_scikit_learns(quantile):
    X, y, _ = drawn("quantile", 600)
    ours = AdaptiveKernelRidge(loss="quantile", quantile=quantile, penalty=np.inf).fit(X, y).predict(X)
    theirs = QuantileRegressor(quantile=quantile, alpha=0).fit(X, y).predict(X)
    assert mean_pinball_loss(y, ours, alpha=quantile) < 1.005 * mean_pinball_loss(y, theirs, alpha=quantile)
    assert abs(np.mean(y <= ours) - quantile) < 0.02


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ARGUMENTS)
def test_an_automatic_penalty_follows_the_units_of_y(name, backend):
    X, y, w = drawn(name, 150)
    one, other = (plain(name, backend=backend, n_components=60).fit(X, size * y, w) for size in (1, 1024))
    close(other.predict(X) / 1024, one.predict(X), 1e-3 * y.std())


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_weight_of_two_is_the_row_twice(name):
    (X, y, _), times = drawn(name, 80), np.random.default_rng(0).integers(0, 4, 80)
    repeated = plain(name).fit(X.repeat(times, axis=0), y.repeat(times))
    close(plain(name).fit(X, y, times).predict(X), repeated.predict(X), 1e-5)


@pytest.mark.parametrize("make", [plain, search])
@pytest.mark.parametrize("name", ["poisson", "quantile"])
def test_mapped_files_and_dask_give_the_fit_in_memory(name, make, tmp_path):
    arrays, model = drawn(name, 300), make(name, Gaussian(1.5), backend="nystrom", n_components=40)
    expected = clone(model).fit(*arrays).predict(arrays[0])
    for k, array in enumerate(arrays):
        np.save(tmp_path / f"{k}.npy", array)
    mapped = [np.load(tmp_path / f"{k}.npy", mmap_mode="r") for k in range(3)]
    for given in mapped, [da.from_array(array, (150, *array.shape[1:])) for array in arrays]:
        close(np.asarray(model.fit(*given).predict(given[0])), expected, 1e-3)
        assert model.score(*given[:2]) == pytest.approx(model.score(*arrays[:2]))


@pytest.mark.parametrize("make", [plain, search])
@pytest.mark.parametrize(
    ("name", "y", "message"),
    [
        ("poisson", [1, -2.5, 3], "never negative, and it has the value -2.5.*squared_error"),
        ("tweedie", [0, 0, 0], "not always 0"),
        ("gamma", [1, 0, 3], 'above 0, and it has the value 0.*loss="tweedie"'),
        ("quantile", [[1, 2], [3, 4], [5, 7]], "takes one target; got 2.*MultiOutputRegressor"),
    ],
)
def test_a_y_that_the_loss_forbids_is_refused(make, name, y, message):
    model = make(name)
    with pytest.raises(ValueError, match=message):
        model.fit([[0.0], [1.0], [2.0]], y)
    assert not hasattr(model, "n_features_in_")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "tweedie", "power": 1}, 'power must be.*loss="poisson"'),
        ({"loss": "quantile", "quantile": 90}, "quantile must be a number above 0 and below 1"),
        ({"loss": "poisson", "error_bars": True}, "no error bars.*predict_interval"),
        ({"loss": "gamma", "target_transform": "log"}, "serves squared error alone"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveKernelRidge(**options).fit(*drawn("gamma", 20))


@pytest.mark.parametrize(("backend", "solver"), [("exact", "direct"), ("exact", "iterative"), ("nystrom", "iterative")])
@pytest.mark.parametrize("name", ["poisson", "tweedie"])
def test_a_level_whose_counts_are_all_zero_gets_a_rate_of_about_zero(name, backend, solver):
    X, y, _ = counts(300)
    frame = pd.DataFrame({"x": X[:, 0], "shop": np.resize(list("abc"), 300)})
    is_shut = (frame.shop == "c").to_numpy()
    model = plain(name, backend=backend, solver=solver, n_components=60).fit(frame, y * ~is_shut)
    predicted = model.predict(frame)
    assert predicted[is_shut].max() < 1e-3 and np.isfinite(model.feature_coef_).all()
    assert predicted.sum() == pytest.approx(y[~is_shut].sum(), rel=0.03)


@pytest.mark.parametrize("make", [plain, search])
def test_exposures_over_six_decades_give_the_rate(make):
    exposure = 10 ** np.random.default_rng(1).uniform(-3, 3, 600)
    (X, y, _), (T, _, rate) = counts(600, exposure=exposure), counts(500, seed=2)
    predicted = make("poisson").fit(X[:, :2], y, exposure).predict(T[:, :2])
    assert rms(np.log(predicted / rate)) < 0.12


def test_a_mistyped_number_is_held_in_a_search_and_does_not_overflow_in_a_plain_fit():
    X, y, _ = counts(200)
    for model, most in (search("poisson"), 10 * y.max()), (plain("poisson"), np.inf):
        with pytest.warns(UnfamiliarRowsWarning):
            assert model.fit(X, y).predict([[1e6, 0, 0, 0]])[0] < most


def test_a_date_is_held_under_a_log_link_and_its_cycles_go_on():
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=700)})
    rate = 20 * np.exp(np.arange(700) / 140) * np.where(days.day.dt.day_of_week > 4, 3, 1)
    model = search("poisson").fit(days[:140], np.random.default_rng(0).poisson(rate[:140]))
    late, (_, upper) = model.predict(days[-7:]), model.predict_interval(days[-7:])
    assert late.max() < 2 * rate[:210].max() and late.max() > 2 * late.min()
    assert (upper > rate[-7:] / 2).all()  # the band spans a trend that goes on


@pytest.mark.parametrize("name", MEANS)
def test_the_score_is_minus_scikit_learns_deviance(name):
    (X, y, _), power = drawn(name, 120), {"poisson": 1, "tweedie": 1.4, "gamma": 2}[name]
    model = search(name, Gaussian(1.5), penalties=[0.01], linear_penalties=0, cv=KFold(3)).fit(X, y)
    scorer = make_scorer(mean_tweedie_deviance, greater_is_better=False, power=power)
    expected = cross_val_score(plain(name, Gaussian(1.5), penalty=0.01), X, y, cv=KFold(3), scoring=scorer).mean()
    assert model.best_score_ == pytest.approx(expected, rel=1e-4)


def test_the_score_of_a_quantile_is_minus_the_pinball_loss():
    X, y, _ = drawn("quantile", 240)
    model = search("quantile", Gaussian(1.5), penalties=[0.003], linear_penalties=0, cv=KFold(3)).fit(X, y)
    scorer = make_scorer(mean_pinball_loss, greater_is_better=False, alpha=0.8)
    expected = cross_val_score(plain("quantile", Gaussian(1.5), penalty=0.003), X, y, cv=KFold(3), scoring=scorer)
    assert model.best_score_ == pytest.approx(expected.mean(), rel=0.01)


def test_a_search_for_counts_comes_near_the_true_rate_and_tells_how_near():
    (X, y, _), (T, observed, rate) = counts(500), counts(3000, seed=1)
    model = search("poisson").fit(X, y)
    assert mean_poisson_deviance(observed, model.predict(T)) < 1.05 * mean_poisson_deviance(observed, rate)
    assert model.feature_importances_[2:].sum() < 0.03
    close(clone(model.best_estimator_).fit(X, y).predict(T), model.predict(T), 1e-3)
    notes = model.summary().notes
    scores = [
        float(notes[key].split()[3]) for key in ("validation", "with the linear model alone", "with the mean alone")
    ]
    assert notes["loss"].startswith("Poisson") and scores == sorted(scores)
    assert scores[0] == pytest.approx(-model.best_score_, rel=1e-3)
    assert scores[2] == pytest.approx(mean_poisson_deviance(y, np.full(500, y.mean())), rel=0.03)


def test_the_kernel_of_a_quantile_sees_a_column_that_moves_only_the_spread():
    rng = np.random.default_rng(0)
    X, T = rng.uniform(-2, 2, (2, 700, 3))
    y = X[:, 0] + (1.2 + np.cos(2 * X[:, 1])) * rng.standard_normal(700)
    truth = T[:, 0] + 1.2816 * (1.2 + np.cos(2 * T[:, 1]))
    model = AdaptiveKernelRidgeCV(loss="quantile", quantile=0.9, random_state=0).fit(X, y)
    assert rms(model.predict(T) - truth) < 0.45 * rms(truth - T[:, 0] - np.mean(truth - T[:, 0]))


def test_claims_get_the_advice_to_use_the_tweedie_loss():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((600, 2)), (rng.random(600) < 0.06) * rng.lognormal(7, 1.5, 600)
    with pytest.warns(UserWarning, match='loss="tweedie"'):
        AdaptiveKernelRidgeCV(Gaussian(1.0), random_state=0).fit(X, y)
    predicted = AdaptiveKernelRidgeCV(loss="tweedie", random_state=0).fit(X, y).predict(X)
    assert predicted.min() > 0 and predicted.sum() == pytest.approx(y.sum(), rel=0.1)


def test_rates_of_a_small_table_with_whole_exposures_are_not_taken_for_exact():
    rng = np.random.default_rng(0)
    X, exposure = np.indices((4, 4, 4)).reshape(3, -1).T, rng.integers(5, 300, 64)
    rates = np.exp(0.2 * X[:, 0] - 2.5)
    y = rng.poisson(rates * exposure) / exposure
    for model in AdaptiveKernelRidgeCV(loss="poisson", random_state=0), AdaptiveKernelRidge(loss="poisson"):
        assert np.std(model.fit(X, y, exposure).predict(X) - rates) < 0.5 * np.std(y - rates)
