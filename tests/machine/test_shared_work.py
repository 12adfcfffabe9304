"""Work that is cut up for any number of threads gives the result of doing it whole."""

import threading

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from oracles import wavy

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr._machine import blas, threads
from akrr._solvers.shifted import unwhitened_inverse
from akrr.kernels import Gaussian

SIZE = 301
ROWS = np.random.default_rng(0).standard_normal((400, SIZE))
SQUARE = ROWS.T @ ROWS + np.eye(SIZE)
FACTOR = np.linalg.cholesky(SQUARE)


def pretend_threads(count, monkeypatch):
    monkeypatch.setattr(threads.serial_blas, "unlimited", lambda: [count])
    monkeypatch.setattr(threads, "_processors", lambda _: count)


@pytest.fixture(params=[1, 3, 16])
def small_shares(request, monkeypatch):
    pretend_threads(request.param, monkeypatch)
    for name, value in {"_LEAST_SHARED_FLOPS": 1e4, "_CALL_FLOPS": 1e6, "_PANEL": 40, "_FEWEST_ROWS": 16}.items():
        monkeypatch.setattr(blas, name, value)


def with_junk_above(matrix):
    return np.where(np.tri(len(matrix), dtype=bool), matrix, np.nan)


def test_products(small_shares):
    square, product = np.eye(SIZE), np.zeros((SIZE, 7))
    blas.add_square(square, ROWS)
    blas.add_product(product, ROWS, ROWS[:, :7])
    assert_allclose(np.tril(square), np.tril(SQUARE), atol=1e-10)
    assert_allclose(product, ROWS.T @ ROWS[:, :7], atol=1e-10)


def test_factors_and_inverses(small_shares):
    factor = blas.cholesky(with_junk_above(SQUARE))
    assert_allclose(np.tril(factor), FACTOR, atol=1e-10)
    assert_allclose(blas.inverse_diagonal(factor), np.linalg.inv(SQUARE).diagonal())
    whitened = with_junk_above(SQUARE @ SQUARE)
    blas.whiten_square(factor, whitened)
    assert_allclose(np.tril(whitened), np.tril(FACTOR.T @ FACTOR), atol=1e-8)


@pytest.mark.parametrize("columns", [1, 2, 90])
@pytest.mark.parametrize("transposed", [False, True])
def test_triangular_products_and_solves(columns, transposed, small_shares):
    right, triangle = ROWS.T[:, :columns], FACTOR.T if transposed else FACTOR
    assert_allclose(
        blas.multiply_by_factor(with_junk_above(FACTOR), right, transposed=transposed), triangle @ right, atol=1e-10
    )
    assert_allclose(triangle @ blas.solve(with_junk_above(FACTOR), right, transposed=transposed), right, atol=1e-10)


def test_an_inverse_that_skips_the_whitening():
    sums, columns = ROWS[:50].T @ ROWS[:50], ROWS.T[:, :3]
    whitening = scipy.linalg.inv(FACTOR)
    expected = np.linalg.inv(whitening @ sums @ whitening.T + 0.1 * np.eye(SIZE))
    inverse = unwhitened_inverse(np.tril(sums), np.tril(SQUARE), FACTOR, 0.1)
    assert_allclose(inverse.other_half(inverse.half(columns)), expected @ columns, atol=1e-9)
    assert_allclose(inverse.diagonal(), expected.diagonal())
    assert unwhitened_inverse(sums, SQUARE, FACTOR, -1.0) is None


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (AdaptiveKernelRidge(Gaussian(1.0), penalty=1e-4, backend="nystrom", n_components=300, solver="direct"), 3000),
        (
            AdaptiveKernelRidge(Gaussian(1.0), penalty=1e-4, backend="fourier", n_components=90, solver="iterative"),
            9000,
        ),
        (AdaptiveKernelRidgeCV(), 330),
    ],
    ids=["direct", "iterative", "search"],
)
def test_the_number_of_threads_changes_a_fit_by_rounding_at_most(model, rows, monkeypatch):
    (X, y), predictions = wavy(rows), []
    for count in 1, 8:
        pretend_threads(count, monkeypatch)
        predictions.append(model.set_params(random_state=0).fit(X, y).predict(X[:50]))
    assert_allclose(*predictions, atol=1e-7)


def test_a_fit_leaves_no_thread_behind(monkeypatch):
    pretend_threads(4, monkeypatch)
    before = threading.active_count()
    AdaptiveKernelRidge(backend="nystrom", n_components=300).fit(*wavy(5000))
    assert threading.active_count() <= before
