"""The exact problem by conjugate gradients, against dense oracles and the direct solver."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import KERNELS, bound, close, laplacian, projected_system, rms, wavy
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr._fitting import plan
from akrr._machine import memory
from akrr._machine.gram import Gram
from akrr._solvers import dual_run, vecchia
from akrr.kernels import Gaussian, Matern, PeriodicSpline, Warped

X, y = wavy(600)  # more rows than a block and its neighbours, so the preconditioner is not exact
T, w = wavy(50, seed=1)[0], np.random.default_rng(2).uniform(0.1, 3, 600)
Y = np.c_[y, np.cos(X[:, 2]) + 4]
BY_PASSES = {"backend": "exact", "solver": "iterative", "random_state": 0}


@pytest.fixture
def passes(monkeypatch):
    """Whether each pass over K was in float32."""
    seen, matvec = [], Gram.matvec

    def recording(self, vectors, *, in_float32, advance):
        seen.append(in_float32)
        return matvec(self, vectors, in_float32=in_float32, advance=advance)

    monkeypatch.setattr(Gram, "matvec", recording)
    return seen


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("targets", [1, 5, 30])
def test_the_symmetric_product_is_the_dense_one(name, targets, two_threads):
    (kernel, formula), X = KERNELS[name], wavy(1100)[0]
    gram, vectors = bound(kernel).gram(X), wavy(1100, targets, seed=3)[0]
    expected = formula(X, X) @ vectors
    close(gram.matvec(vectors, in_float32=False), expected)
    close(gram.matvec(vectors, in_float32=True), expected, 1e-5 * abs(expected).max())
    close(gram.matvec_at(np.array([5, 900]), vectors, in_float32=False), expected[[5, 900]])


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("mu", "intercept"), [(0.0, True), (0.05, False), ([0, 1e-9, 30], True)])
def test_it_solves_the_papers_projected_system(name, mu, intercept):
    kernel, formula = KERNELS[name]
    model = AdaptiveKernelRidge(kernel, penalty=1e-4, linear_penalty=mu, fit_intercept=intercept, **BY_PASSES)
    expected, slopes = projected_system(formula(X, X), formula(T, X), X, Y, T, 1e-4, mu, w, intercept)
    close(model.fit(X, Y, w).predict(T), expected, 2e-3)
    close(model.coef_, slopes, 2e-3)
    close(T @ model.coef_.T + model.intercept_ + model.kernel_(T, X) @ model.dual_coef_, model.predict(T))
    assert (model.solver_, repr(model.backend_), model.n_components_) == ("iterative", "Exact()", 600)


def distance_from_direct(X, y, T, t, **arguments):
    """The distance between the solvers' predictions, over the out-of-sample error."""
    direct = AdaptiveKernelRidge(backend="exact", solver="direct", **arguments).fit(X, y).predict(T)
    return rms(AdaptiveKernelRidge(**BY_PASSES, **arguments).fit(X, y).predict(T) - direct) / rms(direct - t)


@settings(max_examples=15)
@given(
    st.sampled_from(
        [Gaussian(1.5), Matern(2.0, nu=0.5), Matern(3.0, nu=2.5), Gaussian(2.0) + PeriodicSpline(period=1, columns=[1])]
    ),
    st.sampled_from([1e-10, 1e-8, 1e-6, 1e-3]),
    st.sampled_from([0, 0.3]),
    st.sampled_from([0, 1e3, 1e8]),
    st.sampled_from([2, 6]),
)
def test_new_rows_are_within_about_two_percent_of_their_error(kernel, penalty, noise, jump, d):
    (X, y), (T, t) = wavy(2500, d, noise=noise), wavy(2000, d, seed=1, noise=noise)
    X[::2, 0] += jump
    T[::2, 0] += jump
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dual_run, "_COSTLY_ROWS", 1)  # stop as early as on many rows
        assert distance_from_direct(X, y, T, t, kernel=kernel, penalty=penalty) < 0.03


def test_a_slope_that_rests_on_one_row_is_solved_more_closely(monkeypatch):
    monkeypatch.setattr(dual_run, "_COSTLY_ROWS", 1)
    (X, y), (T, t) = wavy(2000, 6), wavy(500, 6, seed=1)
    X, T = np.c_[X, X[:, 0] + 1e-4 * (np.arange(2000) == 7)], np.c_[T, T[:, 0] + 1e-2 * (np.arange(500) == 7)]
    assert distance_from_direct(X, y, T, t, penalty=1e-6) < 0.02


def test_the_low_rank_part_may_be_stored_in_float32(monkeypatch):
    monkeypatch.setattr(vecchia, "_BYTES", 1)
    (X, y), (T, t) = wavy(2000, noise=0.01), wavy(500, seed=1)
    assert distance_from_direct(X, y, T, t, kernel=1e50 * Gaussian(2.0), penalty=1e41) < 0.02


def test_float32_serves_the_passes_that_it_can(passes):
    X, y = wavy(5000, 6)
    AdaptiveKernelRidge(Matern(3.0), penalty=1e-4, **BY_PASSES).fit(X, y)
    assert passes and all(passes)
    passes.clear()
    AdaptiveKernelRidge(Gaussian(3.0), penalty=1e-11, **BY_PASSES).fit(X[:2000], y[:2000])
    assert not passes[0]


def test_an_error_of_float32_that_was_not_foreseen_is_caught(monkeypatch):
    monkeypatch.setattr(dual_run.Run, "_measure_rounding", lambda *_: 0.0)
    (X, y), (T, t) = wavy(2000, 4), wavy(500, 4, seed=1)
    assert distance_from_direct(X, y, T, t, kernel=Gaussian(3.0), penalty=1e-11) < 0.02


def test_a_wide_linear_part_adds_at_most_two_passes():
    X, y = wavy(2000, 300)
    few, many = (
        AdaptiveKernelRidge(Matern(2.0, columns=range(4)), penalty=1e-5, linear_columns=columns, **BY_PASSES).fit(X, y)
        for columns in ([0], None)
    )
    assert 2 < many.n_iter_ <= few.n_iter_ + 2


def test_each_target_converges_at_its_own_scale():
    scales, model = np.r_[np.logspace(-40, 40, 29), 0], AdaptiveKernelRidge(Matern(), **BY_PASSES)
    expected = model.fit(X, y).predict(T)
    close(model.fit(X, np.outer(y, scales)).predict(T) / np.r_[scales[:-1], 1], np.outer(expected, scales > 0), 1e-3)


@pytest.mark.parametrize("n", [1, 2, 65, 600])
def test_a_linear_target_and_repeated_rows_are_reproduced(n):
    rows = np.tile(X[:n], (5, 1))
    close(AdaptiveKernelRidge(**BY_PASSES).fit(rows, 1e6 + rows @ [1, 2, 3]).predict(X[:n]), 1e6 + X[:n] @ [1, 2, 3])


def test_weights_that_span_many_orders_of_magnitude():
    w = np.random.default_rng(0).lognormal(0, 4, 600) * (np.arange(600) % 9 > 0)
    direct, model = (AdaptiveKernelRidge(Matern(), penalty=1e-6, **more).fit(X, y, w) for more in ({}, BY_PASSES))
    assert rms(model.predict(T) - direct.predict(T)) < 0.02 * rms(direct.predict(T) - wavy(50, seed=1)[1])


def test_two_steps_and_the_linear_model():
    close(TwoStepKernelRidge(**BY_PASSES).fit(X, y).predict(T), TwoStepKernelRidge().fit(X, y).predict(T), 1e-3)
    linear, direct = (AdaptiveKernelRidge(penalty=np.inf, **more).fit(X, y) for more in (BY_PASSES, {}))
    close(linear.predict(T), direct.predict(T))


def test_it_says_how_far_off_it_has_stopped(monkeypatch):
    monkeypatch.setattr(dual_run, "MAX_PASSES", 2)
    (X, y), (T, t) = wavy(2000, 6), wavy(2000, 6, seed=1)
    with pytest.warns(ConvergenceWarning, match=r'after 2 passes.*solver="direct"') as caught:
        distance = distance_from_direct(X, y, T, t, kernel=Gaussian(2.0), penalty=1e-6)
    reported = float(str(caught[0].message).split("about ")[1].split("%")[0]) / 100
    assert distance / 3 < reported < 3 * distance


def test_penalties_share_passes_and_score_as_in_a_grid_search(passes):
    grid, cv = {"penalty": [1e-5, 1e-3, np.inf], "linear_penalty": [0.0, 0.1]}, KFold(2)
    theirs = GridSearchCV(AdaptiveKernelRidge(Matern(1.5)), grid, cv=cv, scoring="neg_mean_squared_error").fit(X, y)
    ours = AdaptiveKernelRidgeCV(
        Matern(1.5), penalties=grid["penalty"], linear_penalties=grid["linear_penalty"], cv=cv, **BY_PASSES
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best of")
        ours.fit(X, y)
    close(np.sort(ours.cv_results_["mean_test_score"]), np.sort(theirs.cv_results_["mean_test_score"]), 1e-4)
    searched, hardest = len(passes), AdaptiveKernelRidge(Matern(1.5), penalty=1e-5, **BY_PASSES).fit(X, y).n_iter_
    assert searched <= 3 * hardest + 3  # two folds and the refit


def test_a_splits_solution_starts_the_refit():
    X, y = wavy(3000, 6)
    split, kernel = [np.split(np.arange(3000), [2950])], Gaussian(2.0)
    warm = AdaptiveKernelRidgeCV(kernel, penalties=1e-6, linear_penalties=1e-3, cv=split, **BY_PASSES).fit(X, y)
    cold = AdaptiveKernelRidge(kernel, penalty=1e-6, linear_penalty=1e-3, **BY_PASSES).fit(X, y)
    assert warm.n_iter_ < cold.n_iter_
    T, t = wavy(1000, 6, seed=1)
    assert rms(warm.predict(T) - cold.predict(T)) < 0.02 * rms(cold.predict(T) - t)


def test_an_automatic_search_does_as_well_as_the_direct_one():
    T, t = wavy(2000, seed=1)
    ours, direct = (AdaptiveKernelRidgeCV("matern", **more).fit(X, y) for more in (BY_PASSES, {"random_state": 0}))
    assert ours.solver_ == "iterative"
    assert rms(ours.predict(T) - t) < 1.1 * rms(direct.predict(T) - t)


@pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
def test_error_bars_are_nystroms_and_are_saved(tmp_path):
    common = {"kernel": Warped(Gaussian()), "penalty": 1e-4, "error_bars": True, "n_components": 300}
    exact, model = (AdaptiveKernelRidge(**common, **more).fit(X, y, w) for more in ({"backend": "exact"}, BY_PASSES))
    close(model.noise_std_, exact.noise_std_, 1e-5)
    for points in T, T + 50:
        ratios = model.predict(points, return_std=True)[1] / exact.predict(points, return_std=True)[1]
        assert 0.95 < np.median(ratios) < 1.2
    akrr.save(model, tmp_path / "model")
    close(akrr.load(tmp_path / "model").predict(T, return_std=True), model.predict(T, return_std=True), 0)


def test_auto_turns_iterative_on_many_rows_and_stores_no_matrix():
    X, y = wavy(12_000)
    model = AdaptiveKernelRidge(backend="exact", random_state=0)
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.solver_ == "iterative"
    assert peak < 8 * 12_000**2 / 5


@pytest.mark.parametrize(
    ("rows", "targets", "arguments"),
    [(10_000, 1, {}), (12_000, 1, {"error_bars": True}), (12_000, 100, {}), (12_000, 1, {"kernel": laplacian})],
)
def test_auto_stays_direct_and_its_refusal_names_this_solver(rows, targets, arguments, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 5e8)
    X, y = wavy(rows)
    with pytest.raises(MemoryError, match=r'An exact fit of.*solver="iterative"'):
        AdaptiveKernelRidge(backend="exact", **arguments).fit(X, np.outer(y, np.ones(targets)))


def test_auto_falls_back_on_the_direct_solver(monkeypatch):
    monkeypatch.setattr(plan, "EXACT_ROWS", 0)
    monkeypatch.setattr(plan, "passes_pay", lambda job: True)
    monkeypatch.setattr(dual_run, "MAX_PASSES", 1)
    X, y = wavy(1500, 6)
    model, direct = (AdaptiveKernelRidge(penalty=1e-7, backend="exact", solver=s).fit(X, y) for s in ("auto", "direct"))
    assert model.solver_ == "direct"
    close(model.predict(X), direct.predict(X), 0)


def test_what_is_no_kernel_is_refused():
    with pytest.raises(ValueError, match="positive definite"):
        AdaptiveKernelRidge(lambda X, Z: np.sin(X @ Z.T), **BY_PASSES).fit(X, y)
