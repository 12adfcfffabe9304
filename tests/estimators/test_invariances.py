"""The invariances that the docs promise."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import BACKENDS, SPECTRAL_KERNELS, close, wavy

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr.backends import Nystrom
from akrr.kernels import Gaussian, Matern, Scaled, Warped

T = wavy(10, seed=10**6)[0]
data = st.tuples(st.integers(20, 60), st.just(3), st.integers(0, 1000)).map(lambda a: wavy(*a))
factors = st.lists(st.floats(-8, 8), min_size=4, max_size=4).map(lambda powers: 10 ** np.array(powers))
shifts = st.lists(st.floats(-1000, 1000), min_size=4, max_size=4).map(np.array)
backends, estimators = st.sampled_from(BACKENDS), st.sampled_from([AdaptiveKernelRidge, TwoStepKernelRidge])
automatic = st.sampled_from(["gaussian", "matern", Warped(Matern()), Scaled(Gaussian(columns=[0])) + Scaled(Matern())])
exact_or_given = st.sampled_from(["exact", Nystrom(T)])


def assert_units_and_origins_do_not_matter(model, X, y, factor, shift, tolerance):
    expected = model.fit(X, y).predict(T)
    model.fit((X + shift[:3]) * factor[:3], (y + shift[3]) * factor[3])
    close(model.predict((T + shift[:3]) * factor[:3]) / factor[3] - shift[3], expected, tolerance)


@settings(max_examples=50)
@given(estimators, automatic, backends, data, factors, shifts)
def test_units_and_origins(estimator, kernel, backend, data, factor, shift):
    model = estimator(kernel, backend=backend, n_components=15, random_state=0)
    assert_units_and_origins_do_not_matter(model, *data, factor, shift, 1e-7)


@settings(max_examples=10)
@given(backends, st.sampled_from([40, 150, 500]), factors, shifts)
def test_units_and_origins_when_the_kernel_is_learned(backend, n, factor, shift):
    model = AdaptiveKernelRidgeCV(backend=backend, n_components=30, target_transform=None, random_state=0)
    assert_units_and_origins_do_not_matter(model, *wavy(n), factor, shift, 1e-3)


@given(st.sampled_from([AdaptiveKernelRidge, TwoStepKernelRidge, AdaptiveKernelRidgeCV]), automatic, data, st.randoms())
def test_row_order(estimator, kernel, data, random):
    (X, y), model = data, estimator(kernel, random_state=0)
    order = random.sample(range(len(y)), len(y))
    close(model.fit(X[order], y[order]).predict(T), model.fit(X, y).predict(T), 1e-3 if hasattr(model, "cv") else 1e-8)


@given(estimators, automatic, exact_or_given, data, st.sampled_from([0, 0.1]))
def test_weights_are_repeats(estimator, kernel, backend, data, mu):
    (X, y), model = data, estimator(kernel, backend=backend, linear_penalty=mu)
    w = np.random.default_rng(len(y)).integers(0, 4, len(y))
    close(model.fit(X, y, w).predict(T), model.fit(np.repeat(X, w, axis=0), np.repeat(y, w)).predict(T))


@given(estimators, st.sampled_from(list(SPECTRAL_KERNELS)), backends, data, shifts)
def test_adding_a_linear_function_moves_only_the_linear_part(estimator, name, backend, data, line):
    (X, y), model = data, estimator(SPECTRAL_KERNELS[name][0], backend=backend, n_components=15, random_state=0)
    slopes, (linear, kernel) = model.fit(X, y).coef_, model.predict_parts(T)
    moved = model.fit(X, y + X @ line[:3] + line[3]).predict_parts(T)
    close(model.coef_, slopes + line[:3])
    close(moved, (linear + T @ line[:3] + line[3], kernel))


@settings(max_examples=5)
@given(data, shifts)
def test_adding_a_linear_function_does_not_change_the_choice(data, line):
    (X, y), model = data, AdaptiveKernelRidgeCV(linear_penalties=0, random_state=0)
    expected = model.fit(X, y).predict(T) + T @ line[:3]
    close(model.fit(X, y + X @ line[:3]).predict(T), expected, 1e-3)
