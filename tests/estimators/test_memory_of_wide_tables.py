"""Many columns or targets take no more memory than they need, or are refused before they are read."""

import tracemalloc

import numpy as np
import pytest
from oracles import BACKENDS, close, kriging, wavy
from scipy import sparse

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr._core import linear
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


@pytest.mark.parametrize(
    ("backend", "solver"),
    [("exact", "direct"), ("exact", "iterative"), ("nystrom", "direct"), ("nystrom", "iterative")],
)
def test_memory_does_not_grow_with_the_candidates_for_mu(backend, solver, monkeypatch):
    monkeypatch.setattr(linear, "_HELD_ENTRIES", 2**18)
    (X, y), rng = wavy(200, 120), np.random.default_rng(0)

    def peak(candidates):
        mus = list(rng.uniform(0.1, 1, (candidates, 120)))
        search = AdaptiveKernelRidgeCV(Gaussian(10.0), penalties=[1e-2], linear_penalties=mus, cv=2, random_state=0)
        return peak_megabytes(lambda: search.set_params(backend=backend, solver=solver, n_components=20).fit(X, y))

    peak(1)  # loading the compiled loops takes memory too
    assert peak(40) < 1.4 * peak(10)


def test_an_allocation_that_fails_names_a_remedy():
    def greedy(X, Z):
        raise MemoryError

    with pytest.raises(MemoryError, match=r"ran out of memory.*n_components"):
        AdaptiveKernelRidge(greedy).fit(*wavy(20))
