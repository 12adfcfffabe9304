"""Inputs on which a fit could be wrong without a word, or take far more memory than it needs."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import BACKENDS, RANDOM_BACKENDS, close, kriging, laplacian, wavy
from scipy import sparse
from scipy.linalg import LinAlgWarning
from scipy.spatial.distance import cdist

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr._machine import memory
from akrr._tuning import scores
from akrr.kernels import Gaussian, Matern, Warped

ESTIMATORS = [AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge]


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


FLOAT32_FORMS = {
    "array": lambda X: X.astype("f4"),
    "big-endian": lambda X: X.astype(">f4"),
    "sparse": lambda X: sparse.csr_array(X.astype("f4")),
    "pandas": lambda X: pd.DataFrame(X).astype({1: "f4"}),
    "nullable": lambda X: pd.DataFrame(X).astype({1: "Float32"}),
    "arrow": lambda X: pd.DataFrame(X).astype({1: "float32[pyarrow]"}),
    "polars": lambda X: pl.DataFrame(X, schema=["a", "b"]).cast({"b": pl.Float32}),
}


@pytest.mark.parametrize("form", FLOAT32_FORMS.values(), ids=FLOAT32_FORMS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_column_that_varies_by_its_own_types_rounding_is_constant(form, estimator):  # scikit-learn 17794
    rng = np.random.default_rng(0)
    X = np.c_[rng.random(8), [1 - 2**-24, 1] * 4]
    model = estimator(random_state=0).fit(form(X), np.sin(3 * X[:, 0]) + 0.1 * rng.standard_normal(8))
    close(*model.predict(form(np.array([[0.5, 1], [0.5, 1.01]]))))


def test_rounding_is_judged_column_by_column():
    steps = np.arange(20.0)
    frame = pd.DataFrame({"fine": 1 + 1e-9 * steps, "coarse": np.resize(np.float16([1, 1 - 2**-11]), 20)})
    model = AdaptiveKernelRidge(penalty=np.inf).fit(frame, steps + np.resize([0.01, -0.01], 20))
    close(model.coef_ * [1e-9, 1], [1, 0], 1e-3)


def test_float32_shares_that_add_up_to_one_are_dependent():
    rng = np.random.default_rng(0)
    X = rng.dirichlet(np.ones(3), 100)
    y = X[:, 0] + 0.1 * rng.standard_normal(100)
    single, double = (AdaptiveKernelRidge(penalty=np.inf).fit(A, y).coef_ for A in (X.astype("f4"), X))
    close(single, double, 1e-5)


@pytest.mark.parametrize(
    "model",
    [
        AdaptiveKernelRidge(error_bars=True, linear_penalty=1e-3),
        AdaptiveKernelRidge(error_bars=True, linear_penalty=1e-3, backend="nystrom"),
        AdaptiveKernelRidgeCV(random_state=0),
        AdaptiveKernelRidgeCV(Warped(Matern()), random_state=0),
    ],
    ids=["error bars", "nystrom", "search", "warp"],
)
def test_wide_rows_need_no_square_of_the_columns(model):
    X = sparse.random_array((12, 6000), density=0.3, format="csr", random_state=np.random.default_rng(0))
    assert peak_megabytes(lambda: model.fit(X, np.arange(12.0))) < 8 * 6000**2 / 1e6 / 4


def test_unseen_slopes_beside_free_ones_without_a_kernel():
    (X, y), T, mu = wavy(8, 15), wavy(5, 15, seed=1)[0], np.r_[0, np.linspace(0.1, 1, 13), 0]
    model = AdaptiveKernelRidge(penalty=np.inf, linear_penalty=mu, error_bars=True).fit(X, y)
    std, coef_std, _ = kriging(Gaussian(1.0), X, y, T, np.inf, mu, np.ones(8))
    close(model.predict(T, return_std=True)[1], std, 1e-6)
    close(model.coef_std_, coef_std, 1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("backend", BACKENDS)
def test_rows_too_wide_to_hold_are_refused_before_they_are_read(estimator, backend, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 4e9)
    X = sparse.eye_array(1000, 2**20, format="csr")

    def refused():
        with pytest.raises(MemoryError, match="TruncatedSVD"):
            estimator(backend=backend, linear_columns=[]).fit(X, np.arange(1000.0))

    assert peak_megabytes(refused) < 100


@pytest.mark.parametrize("backend", ["exact", "nystrom"])
def test_many_targets_keep_only_the_best_candidates_residuals(backend, monkeypatch):
    X, y = wavy(60)
    Y = y[:, None] + np.random.default_rng(0).standard_normal((60, 50))
    search = AdaptiveKernelRidgeCV(Gaussian(1.0), cv=2 if backend == "nystrom" else None, backend=backend)
    search.set_params(n_components=20, random_state=0)
    monkeypatch.setattr(scores, "_ENTRIES_OF_ALL", 2**40)
    expected = search.fit(X, Y).predict_interval(X)
    roomy = peak_megabytes(lambda: search.fit(X, Y))
    monkeypatch.setattr(scores, "_ENTRIES_OF_ALL", 1000)
    assert peak_megabytes(lambda: search.fit(X, Y)) < roomy / 3
    close(search.predict_interval(X), expected)


def test_an_allocation_that_fails_names_a_remedy():
    def greedy(X, Z):
        raise MemoryError

    with pytest.raises(MemoryError, match=r"ran out of memory.*n_components"):
        AdaptiveKernelRidge(greedy).fit(*wavy(20))


def lopsided(X, Z):
    return laplacian(X, Z) + 0.01 * X[:, :1] * Z[:, 1]


@pytest.mark.parametrize("kernel", [cdist, lopsided, Gaussian() * cdist, lambda X, Z: -laplacian(X, Z)], ids=range(4))
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("backend", ["exact", "nystrom", "sketch"])
def test_what_is_no_kernel_is_refused(kernel, estimator, backend):
    with pytest.raises(ValueError, match="positive definite"):
        estimator(kernel, backend=backend, n_components=30).fit(*wavy(100))


def test_in_a_list_it_is_skipped_with_a_warning():
    X, y = wavy(100)
    with pytest.warns(UserWarning, match="cdist is not positive definite.*skips it"):
        search = AdaptiveKernelRidgeCV([cdist, Gaussian(1.0)]).fit(X, y)
    close(search.predict(X), AdaptiveKernelRidgeCV(Gaussian(1.0)).fit(X, y).predict(X), 0)


def test_a_penalty_that_outweighs_a_slight_indefiniteness_is_accepted():
    def sigmoid(X, Z):
        return np.tanh(X @ Z.T / 10 + 1)

    X, y = wavy(100)
    search = AdaptiveKernelRidgeCV(sigmoid, penalties=0.1, linear_penalties=0).fit(X, y)
    close(search.predict(X), AdaptiveKernelRidge(sigmoid, penalty=0.1).fit(X, y).predict(X))


@pytest.mark.parametrize(
    "model", [AdaptiveKernelRidge(), TwoStepKernelRidge(), AdaptiveKernelRidgeCV(Gaussian(5.0), linear_penalties=0)]
)
def test_slopes_that_take_most_of_the_rows_warn(model):
    X, y = wavy(60, 40)
    with pytest.warns(UserWarning, match="40 slopes for 60 rows.*linear_penalty above 0"):
        model.fit(X, y)
    model.fit(np.c_[X[:, :20], -X[:, :20]], y)  # as many columns, but half the slopes: no warning


@pytest.mark.parametrize("backend", RANDOM_BACKENDS)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_penalty_on_record_is_the_one_that_was_used(backend, solver):
    X, y = wavy(200)
    model = AdaptiveKernelRidge(penalty=1e-30, backend=backend, solver=solver, n_components=20, random_state=0)
    with pytest.warns(LinAlgWarning, match="lost in rounding"):
        predictions = model.fit(X, y).predict(X)
    assert 1e-18 < model.penalty_ < 1e-12
    close(model.set_params(penalty=1.001 * model.penalty_).fit(X, y).predict(X), predictions, 1e-4)
