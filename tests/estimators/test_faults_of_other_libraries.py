"""Faults that other libraries have had, each with the report that it comes from."""

import re
import warnings

import numpy as np
import pytest
from oracles import BACKENDS, RANDOM_BACKENDS, close
from scipy.linalg import LinAlgWarning
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr._machine import blas, memory
from akrr._solvers.shifted import eigen_driver
from akrr.backends import Fourier
from akrr.kernels import Gaussian, PeriodicSpline


def model(backend="exact", diagonal=0.1, rows=40, **arguments):
    return AdaptiveKernelRidge(
        **{"kernel": Gaussian(0.5), "penalty": diagonal / rows, "backend": backend, "random_state": 0} | arguments
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_distances_do_not_cancel_far_from_the_origin(small, backend):  # scikit-learn 9354
    X, y, T = small
    close(model(backend).fit(X + 2**27, y).predict(T + 2**27), model(backend).fit(X, y).predict(T))
    assert (Gaussian(0.5)(X + 2**27).diagonal() == 1).all()
    close(Gaussian(1.0)(np.float32([[30000]]), np.float32([[30001]])), [[np.exp(-0.5)]], 1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_by_default_the_intercept_and_slopes_are_not_shrunk(small, backend):  # scikit-learn 21840
    X, y, T = small
    close(model(backend).fit(X, y + 1e6).predict(T), model(backend).fit(X, y).predict(T) + 1e6, 1e-6)
    for diagonal in 1e-3, 1, 1e6:
        close(model(backend, diagonal).fit(X, 5 + X @ [2, -3]).predict(T + 10), 5 + (T + 10) @ [2, -3])


@pytest.mark.parametrize("frequencies", ["auto", "random"])
def test_fourier_features_have_the_right_bandwidth(frequencies):  # scikit-learn 3656
    X = np.array([[0], [0.5]])
    first, second = Fourier(frequencies).make_basis(Gaussian(0.5), X, np.ones(2), 20_000, np.random.default_rng(0))(X)
    close(first @ second, 0.6065, 0.03)


def test_the_periodic_kernel_is_positive_definite_in_two_columns(small):  # scikit-learn 19343
    K = PeriodicSpline()(small[0])
    values = np.linalg.eigvalsh(K)
    assert (K == K.T).all()
    assert values[0] >= -1e-10 * values[-1]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("order", [0.7, 1])
def test_a_periodic_fit_repeats_but_for_its_trend(small, backend, order):  # SciPy 6181
    X, y, T = small
    fitted = model(backend, kernel=PeriodicSpline(order)).fit(X[:, :1], y)
    for k in -3, 1, 1000:
        close(fitted.predict(T[:, :1] + k), fitted.predict(T[:, :1]) + k * fitted.coef_[0])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("targets", [10, 25])
def test_more_targets_than_rows(small, backend, targets):  # himalaya 22
    X, _, T = small
    Y = np.random.default_rng(2).standard_normal((10, targets))
    each = [model(backend, rows=10, n_components=30).fit(X[:10], y).predict(T) for y in Y.T]
    close(model(backend, rows=10, n_components=30).fit(X[:10], Y).predict(T), np.transpose(each))


def test_repeated_landmarks(small):  # scikit-learn 1860
    X, y, T = small
    X = np.tile(X[:5], (8, 1))
    close(model("nystrom", n_components=40).fit(X, y).predict(T), model().fit(X, y).predict(T), 1e-6)


@pytest.mark.parametrize("estimator", [model(), AdaptiveKernelRidge(), AdaptiveKernelRidgeCV(Gaussian(0.5))], ids=str)
def test_a_constant_column_changes_nothing(small, estimator):  # SciPy 5263
    X, y, T = small
    expected = estimator.fit(X, y).predict(T)
    close(estimator.fit(np.c_[X, np.full(40, 7.0)], y).predict(np.c_[T, np.full(10, 7.0)]), expected)
    assert np.all(estimator.kernel_.length_scale > 0)


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV])
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_constant_target(small, estimator, backend):  # scikit-learn 4224
    fitted = estimator(backend=backend, n_components=20).fit(small[0], np.full(40, 3.0))
    close(fitted.predict(small[2]), np.full(10, 3.0))
    assert fitted.penalty_ > 0


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_nearly_flat_kernel_gives_least_squares_or_says_why_not(small, backend):  # SciPy 14150
    X, y, T = small
    close(model(backend, kernel=Gaussian(1e6)).fit(X, y).predict(T), LinearRegression().fit(X, y).predict(T))
    with pytest.warns(LinAlgWarning, match="ill-conditioned.*Raise the penalty"):
        model(backend, 1e-14, kernel=Gaussian(1e6)).fit(X, y)


@pytest.mark.parametrize("diagonal", [1e-15, 1e-12, 1e-6, 1])
@pytest.mark.parametrize("others", [0, 30], ids=["by Cholesky", "by eigenvalues"])
def test_leave_one_out_survives_a_tiny_penalty(small, diagonal, others):  # scikit-learn 32459
    X, y = small[0][:20], small[1][:20]
    refit, rest = model(diagonal=diagonal, rows=19, kernel=Gaussian(0.1)), ~np.eye(20, dtype=bool)
    errors = [y[i] - refit.fit(X[rest[i]], y[rest[i]]).predict(X[[i]])[0] for i in range(20)]
    penalties = [diagonal / 20, *np.logspace(2, 3, others), np.inf] + [1e-16 / 20] * (others > 0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        results = AdaptiveKernelRidgeCV(Gaussian(0.1), penalties=penalties, linear_penalties=0).fit(X, y).cv_results_
    close(results["mean_test_score"][results["param_penalty"] == diagonal / 20], [-np.mean(np.square(errors))])


def test_a_nan_score_never_wins():  # scikit-learn 20678
    X, y = np.linspace(0, 1, 30)[:, None], np.cos(np.arange(30))
    search = AdaptiveKernelRidgeCV(Gaussian(5.0), penalties=[1e-30, 1.0], linear_penalties=0).fit(X, y)
    assert np.isnan(search.cv_results_["mean_test_score"]).tolist() == [True, False]
    assert search.penalty_ == 1
    with pytest.raises(ValueError, match="No candidate could be scored"):
        search.set_params(penalties=1e-30).fit(X, y)


def test_weights_in_cross_validation(small):  # scikit-learn 5364
    X, y, T = small
    w = np.random.default_rng(3).integers(0, 4, 40)
    search = AdaptiveKernelRidgeCV(Gaussian(0.5), linear_penalties=0).fit(X, y, w)
    plain = model(penalty=search.penalty_)
    close(search.predict(T), plain.fit(X, y, w).predict(T))
    close(search.predict(T), plain.fit(np.repeat(X, w, axis=0), np.repeat(y, w)).predict(T))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [np.uint8, np.int64])
def test_integer_input(small, dtype):  # scikit-learn 10393 and 33020
    X, y = (200 * small[0]).astype(dtype), np.rint(10 * small[1]).astype(np.int64)
    whole = AdaptiveKernelRidgeCV(Gaussian(100), penalties=[1, 10, 100]).fit(X, y)
    real = AdaptiveKernelRidgeCV(Gaussian(100.0), penalties=[1.0, 10.0, 100.0]).fit(X.astype(float), y.astype(float))
    close(whole.cv_results_["mean_test_score"], real.cv_results_["mean_test_score"], 0)
    close(whole.predict(X), real.predict(X.astype(float)), 0)
    assert whole.predict(X).dtype == np.float64


@pytest.mark.parametrize("backend", RANDOM_BACKENDS)
@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV])
def test_the_seed_fixes_every_draw(small, backend, estimator):  # SciPy 9884
    X, y, T = small

    def predictions(global_seed, seed):
        np.random.seed(global_seed)  # noqa: NPY002
        result = estimator(backend=backend, n_components=10, random_state=seed).fit(X, y).predict(T)
        assert np.random.random() == np.random.RandomState(global_seed).random()  # noqa: NPY002
        return result

    close(predictions(1, 0), predictions(2, 0), 0)
    assert (predictions(1, 0) != predictions(1, 1)).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_model_does_not_alias_the_callers_arrays(small, backend):  # scikit-learn 6037
    X, y, T = small
    given = X.copy(), y.copy(), np.arange(1.0, 41)
    fitted = model(backend).fit(*given)
    before = fitted.predict(T)
    for array, original in zip(given, (X, y, np.arange(1, 41)), strict=True):
        close(array, original, 0)
        array[:] = 0
    close(fitted.predict(T), before, 0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_read_only_and_mapped_arrays(small, backend, tmp_path):  # sktime 3582
    def run(X, y, T, w):
        return model(backend).fit(X, y, w).predict(T)

    arrays = [*small, np.arange(1.0, 41)]
    expected = run(*arrays)
    for k, array in enumerate(arrays):
        np.save(tmp_path / f"{k}.npy", array)
        array.flags.writeable = False
    close(run(*arrays), expected, 0)
    close(run(*(np.load(tmp_path / f"{k}.npy", mmap_mode="r") for k in range(4))), expected, 0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (np.inf, "inf")])
def test_values_that_are_not_finite_are_refused(small, backend, bad, word):  # Numba 9383
    X, y, _ = small
    spoilt, fitted = X.copy(), model(backend).fit(X, y)
    spoilt[3, 1] = bad
    for call in (
        lambda: model(backend).fit(X, spoilt[:, 1]),
        *([lambda: model(backend).fit(spoilt, y), lambda: fitted.predict(spoilt)] if word == "inf" else []),
        lambda: fitted.basis_(spoilt),
        lambda: fitted.kernel_(X, spoilt),
        lambda: fitted.kernel_.evaluate(spoilt, X),
    ):
        with pytest.raises(ValueError, match=word):
            call()


@pytest.mark.parametrize(
    ("backend", "message"), [("exact", "8.* MB.*nystrom"), *[(b, "MB.*n_components=") for b in RANDOM_BACKENDS]]
)
def test_a_fit_that_cannot_fit_in_memory_is_refused(backend, message, monkeypatch):  # Falkon 52
    monkeypatch.setattr(memory, "available", lambda: 10**6)
    X = np.random.default_rng(0).random((1000, 2))
    with pytest.raises(MemoryError, match=message) as error:
        model(backend, n_components=1000).fit(X, X[:, 0])
    suggested = int(re.search(r"n_components=(\d+)", str(error.value))[1])
    assert model("nystrom", n_components=suggested).fit(X, X[:, 0]).n_components_ == suggested


def test_the_eigenvalue_driver_respects_32_bit_workspaces():  # SciPy 11080
    assert (eigen_driver(32_766), eigen_driver(32_767)) == ("evd", "evr")


def test_symmetric_products_are_cut_into_blocks(monkeypatch):  # NumPy 19685
    assert max(span.stop - span.start for span in blas.spans(80_000, blas.LARGEST_SQUARE)) <= 4096
    monkeypatch.setattr(blas, "LARGEST_SQUARE", 16)
    monkeypatch.setattr(blas, "_PANEL", 7)
    sizes, call = [], blas._call
    monkeypatch.setattr(blas, "_call", lambda name, *a: (name == "dsyrk" and sizes.append(a[2]), call(name, *a)))
    rows, total = np.random.default_rng(0).random((90, 70)), np.zeros((70, 70))
    blas.add_square(total, rows)
    close(np.tril(total), np.tril(rows.T @ rows))
    close(np.tril(blas.cholesky(total)), np.linalg.cholesky(rows.T @ rows))
    assert max(sizes) <= 16
