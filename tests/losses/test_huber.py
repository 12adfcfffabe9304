"""The Huber loss, against a general convex solver and by what it is for."""

import dask.array as da
import numpy as np
import pytest
from oracles import BACKENDS, KERNELS, close, convex_fit, mixed, orthonormal_features, recorded, rms, wavy
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, cross_val_predict

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr._newton import driver
from akrr.backends import Nystrom
from akrr.kernels import Matern

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
WAYS = [(backend, solver) for backend in BACKENDS for solver in ("direct", "iterative")]


def spoilt(n, share=0.05, size=30.0, **options):
    X, y = wavy(n, **options)
    y[: round(share * n)] += size * np.resize([1, 0.3, -0.5, 2], round(share * n))
    return X, y


def huber(kernel=None, **options):
    options = {"penalty": 1e-3, "backend": "exact", "n_components": 40, "random_state": 0} | options
    return AdaptiveKernelRidge(kernel or Matern(1.5), loss="huber", **options)


@pytest.mark.parametrize(("backend", "solver"), WAYS)
@pytest.mark.parametrize(("penalty", "mu", "threshold"), [(1e-3, 0, 0.2), (1e-5, 0.1, "auto"), (np.inf, 0.01, 0.05)])
def test_it_agrees_with_a_convex_solver(backend, solver, penalty, mu, threshold):
    (X, y), w = spoilt(90), np.random.default_rng(0).uniform(0.2, 3, 90)
    model = huber(
        penalty=penalty, linear_penalty=mu, huber_threshold=threshold, backend=recorded(backend), solver=solver
    )
    model.fit(X, y, w)
    expected = convex_fit(orthonormal_features(model, X), X, y, w, penalty, mu, threshold=model.huber_threshold_)
    close(model.predict(X), expected, 1e-3 if (backend, solver) == ("exact", "iterative") else 1e-5)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("backend", ["exact", "nystrom"])
def test_every_kernel_gives_least_squares_on_its_own_clipped_targets(name, backend):
    X, y = spoilt(80)
    model = huber(KERNELS[name][0], backend=backend).fit(X, y)
    fitted, limit = model.predict(X), model.huber_threshold_
    plain = clone(model).set_params(loss="squared_error").fit(X, fitted + np.clip(y - fitted, -limit, limit))
    close(plain.predict(X), fitted, 1e-6)


@pytest.mark.parametrize(("backend", "solver"), WAYS)
def test_how_far_out_an_outlier_lies_makes_no_difference(backend, solver):
    model = huber(huber_threshold=0.2, backend=backend, solver=solver)
    near, far = (clone(model).fit(*spoilt(150, size=size)).predict(wavy(50, seed=1)[0]) for size in (100, 1e8))
    close(far, near, 2e-3)


def test_a_threshold_beyond_every_residual_is_squared_error():
    X, y = wavy(100)
    plain = huber(error_bars=True).set_params(loss="squared_error").fit(X, y)
    for threshold in 1e3, np.inf:
        close(
            np.array(huber(huber_threshold=threshold, error_bars=True).fit(X, y).predict(X, True)),
            np.array(plain.predict(X, True)),
        )
    assert plain.huber_threshold_ is None


@pytest.mark.parametrize(("backend", "solver"), WAYS)
def test_the_automatic_threshold_follows_the_noise_and_the_error_bars_ignore_outliers(backend, solver):
    X, y = spoilt(1200, share=0.02, size=1e3, d=2, noise=0.5)
    options = {"penalty": 3e-4, "backend": backend, "solver": solver, "n_components": 200, "error_bars": True}
    model = huber("gaussian", **options).fit(X, y)
    clean = huber("gaussian", **options).set_params(loss="squared_error").fit(X[24:], y[24:])
    assert model.huber_threshold_ == pytest.approx(1.345 * 0.5, rel=0.15)
    assert model.noise_std_ == pytest.approx(clean.noise_std_, rel=0.15)
    assert model.predict(X, True)[1] == pytest.approx(clean.predict(X, True)[1], rel=0.4)


@pytest.mark.parametrize("backend", ["exact", "nystrom"])
def test_an_interpolating_fit_does_not_shrink_the_threshold(backend):
    X, y = wavy(100, noise=0.5)
    model = huber(Matern(1.0, nu=0.5), penalty=1e-9, backend=backend, n_components=100).fit(X, y)
    assert rms(model.predict(X) - y) < 1e-5
    assert 0.5 < model.huber_threshold_ < 2


@pytest.mark.parametrize("backend", ["exact", Nystrom(wavy(20, seed=5)[0])])
def test_weights_are_repeats_and_units_do_not_matter(backend):
    (X, y), w = spoilt(80), np.random.default_rng(0).integers(0, 4, 80)
    model = huber(backend=backend, n_components="auto")
    weighted, repeated = clone(model).fit(X, y, w), clone(model).fit(X.repeat(w, axis=0), 1e3 * y.repeat(w) + 7)
    assert repeated.huber_threshold_ == pytest.approx(1e3 * weighted.huber_threshold_, rel=1e-6)
    close((repeated.predict(X) - 7) / 1e3, weighted.predict(X), 1e-6)


@pytest.mark.parametrize(("backend", "solver"), WAYS[:4])
def test_each_target_has_its_own_threshold(backend, solver):
    X, y = spoilt(100)
    Y, model = np.column_stack([y, 100 * y[::-1], np.ones(100)]), huber(backend=backend, solver=solver)
    together = clone(model).fit(X, Y)
    for k in 0, 1:
        alone = clone(model).fit(X, Y[:, k])
        assert together.huber_threshold_[k] == pytest.approx(alone.huber_threshold_, rel=1e-4)
        close(together.predict(X)[:, k], alone.predict(X), 1e-3 * 100**k)
    close(together.predict(X)[:, 2], np.ones(100))


def test_a_line_without_noise_is_recovered_from_among_outliers():
    X = wavy(200)[0]
    y = X @ [1, -2, 3] + np.where(np.arange(200) % 10, 0, 1e3)
    close(huber(penalty=np.inf).fit(X, y).coef_, np.array([1.0, -2, 3]), 1e-4)


def test_many_rows_take_float32_passes_and_dask_gives_the_same():
    X, y = spoilt(30_000)
    model = huber(penalty=1e-4, huber_threshold=0.3, backend="nystrom", solver="iterative").fit(X, y)
    fitted = model.predict(X)
    plain = clone(model).set_params(loss="squared_error", solver="direct")
    assert rms(plain.fit(X, fitted + np.clip(y - fitted, -0.3, 0.3)).predict(X) - fitted) < 1e-3
    lazy = clone(model).fit(da.from_array(X, (7000, 3)), da.from_array(y, 7000))
    assert rms(lazy.predict(X) - fitted) < 2e-3


def test_a_fit_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(driver, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(driver, "_STEPS_IN_A_ROUND", 1)
    with pytest.warns(ConvergenceWarning, match="Huber fit stopped"):
        huber(huber_threshold=1e-3).fit(*spoilt(100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "absolute"}, "loss must be one of"),
        ({"huber_threshold": 0}, "huber_threshold must be"),
        ({"huber_threshold": [1, 2]}, "got 2 for 1 targets"),
    ],
)
@pytest.mark.parametrize("kind", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV])
def test_bad_arguments(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**{"loss": "huber"} | options).fit(*wavy(30))


def test_outliers_that_leave_no_digits_are_refused():
    with pytest.raises(ValueError, match="clip y"):
        huber().fit(*spoilt(100, size=1e20))


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (300, {}),
        (2500, {}),
        (300, {"kernel": Matern(1.5)}),
        (2500, {"kernel": "gaussian", "backend": "nystrom", "n_components": 150}),
        (300, {"kernel": "matern", "backend": "fourier", "n_components": 200}),
    ],
)
def test_a_search_is_nearly_as_good_as_on_clean_data(rows, options):
    (X, y), (T, f) = wavy(rows, noise=0.3), wavy(1000, seed=1, noise=0.3)
    clean = AdaptiveKernelRidgeCV(random_state=0, **options).fit(X, y)
    robust = clone(clean).set_params(loss="huber").fit(*spoilt(rows, share=0.02, size=1e4, noise=0.3))
    assert rms(robust.predict(T) - f) < 1.15 * rms(clean.predict(T) - f)
    lower, upper = robust.predict_interval(T, adaptive=True)
    assert 0.85 < np.mean((lower < f) & (f < upper)) < 0.98


def test_the_score_is_the_mean_huber_loss_at_one_threshold():
    X, y = spoilt(120)
    search = AdaptiveKernelRidgeCV(Matern(1.5), penalties=[1e-4, 1e-2], linear_penalties=0, cv=KFold(3), loss="huber")
    results, limit = search.fit(X, y).cv_results_, search.huber_threshold_
    for penalty, score in zip(results["param_penalty"], results["mean_test_score"], strict=True):
        errors = abs(y - cross_val_predict(huber(penalty=penalty, huber_threshold=limit), X, y, cv=KFold(3)))
        assert -score == pytest.approx(np.where(errors < limit, errors**2, limit * (2 * errors - limit)).mean())


def test_a_robust_search_on_a_table_is_saved_summarised_and_refitted(tmp_path):
    X, y = mixed(150)
    y[:3] = 500
    search = AdaptiveKernelRidgeCV(loss="huber", random_state=0).fit(X, y)
    akrr.save(search, tmp_path / "model")
    loaded = akrr.load(tmp_path / "model")
    assert loaded.huber_threshold_ == search.huber_threshold_ and "mean Huber loss" in repr(loaded.summary())
    close(clone(loaded.best_estimator_).fit(X, y).predict(X), search.predict(X), 1e-5)


def test_under_squared_error_a_search_names_the_remedy_for_a_few_wild_rows():
    with pytest.warns(UserWarning, match='loss="huber"'):
        AdaptiveKernelRidgeCV(Matern(1.5)).fit(*spoilt(300, share=0.01))
    X, y = wavy(300, noise=0)
    AdaptiveKernelRidgeCV(Matern(1.5)).fit(X, y + 0.3 * np.random.default_rng(0).standard_t(4, 300))  # no warning
