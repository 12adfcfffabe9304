"""`akrr.KernelRidge` beside the class that it replaces."""

import inspect

import numpy as np
import pandas as pd
import pytest
from oracles import close, rms, wavy
from scipy import sparse
from sklearn import kernel_ridge
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RationalQuadratic
from sklearn.metrics.pairwise import kernel_metrics, rbf_kernel
from sklearn.model_selection import cross_val_predict
from sklearn.tests import test_kernel_ridge as their_tests
from sklearn.utils.estimator_checks import parametrize_with_checks

import akrr
from akrr import KernelRidge
from akrr.kernels import Matern

X, y = wavy(70, 4)
X, T = abs(X), abs(wavy(20, 4, seed=1)[0])
Y, W = np.c_[y, y**2, -y], np.random.default_rng(0).integers(0, 4, 70)


def assert_same(X, y, T, w=None, **options):
    ours, theirs = (kind(**options).fit(X, y, w) for kind in (KernelRidge, kernel_ridge.KernelRidge))
    close(ours.predict(T), theirs.predict(T), 1e-7)
    close(ours.dual_coef_, theirs.dual_coef_, 1e-7)
    assert type(ours.X_fit_) is type(theirs.X_fit_) and abs(ours.X_fit_ - theirs.X_fit_).max() == 0


@parametrize_with_checks([KernelRidge(), KernelRidge(kernel="rbf")])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:Singular matrix", "ignore:The fit is ill-conditioned")
@pytest.mark.parametrize("name", [name for name in vars(their_tests) if name.startswith("test_")])
def test_scikit_learns_own_tests_pass(name, monkeypatch):
    monkeypatch.setattr(their_tests, "KernelRidge", KernelRidge)
    test = getattr(their_tests, name)
    containers = [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array]
    for arguments in zip(containers) if inspect.signature(test).parameters else [()]:
        test(*arguments)


@pytest.mark.filterwarnings("ignore:Singular matrix")  # some of them are not positive definite
@pytest.mark.parametrize("kernel", kernel_metrics())
@pytest.mark.parametrize("options", [{"gamma": 0.3, "degree": 2, "coef0": 0}, {"gamma": 0.1, "degree": 2.5}, {}])
def test_every_named_kernel(kernel, options):
    options = {"gamma": 1.0} | options if kernel == "chi2" else options
    assert_same(X, y, T, kernel=kernel, **options)
    assert_same(X, Y, T, W, kernel=kernel, alpha=0.3, **options)


@pytest.mark.parametrize("kernel", ["linear", "rbf", "laplacian", "poly", "cosine"])
@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_array])
def test_sparse_rows_and_an_alpha_per_target(kernel, container, two_threads):
    rows, new = container(X * (X > 0.7)), container(T * (T > 0.7))
    assert_same(rows, Y, new, W, kernel=kernel, alpha=[0.1, 2, 0.1])
    assert_same(rows, y, new.toarray(), 2.0, kernel=kernel)
    assert_same(rows.toarray(), y, new, kernel=kernel)


def test_sparse_rows_are_never_made_dense_and_near_pairs_keep_their_digits(monkeypatch):
    rows = sparse.csr_array((np.c_[X, np.full(70, 1e6)].ravel(), np.tile(range(5), 70), range(0, 351, 5)), (70, 10**7))
    model = KernelRidge(kernel="rbf", gamma=0.5).fit(rows, y)
    close(model.predict(rows), kernel_ridge.KernelRidge(kernel="rbf", gamma=0.5).fit(X, y).predict(X), 1e-9)


def test_callables_on_single_pairs_and_kernel_objects():
    def overlap(x, z, scale):
        return np.minimum(x, z).sum() / scale

    assert_same(X, y, T, kernel=overlap, kernel_params={"scale": 3})
    assert_same(X, y, T, kernel=RationalQuadratic())
    expected = kernel_ridge.KernelRidge(kernel="precomputed").fit(Matern(2.0)(X), y).predict(Matern(2.0)(T, X))
    close(KernelRidge(kernel=Matern(2.0)).fit(X, y).predict(T), expected)


@pytest.mark.parametrize("options", [{}, {"solver": "iterative"}, {"backend": "nystrom"}])
def test_a_precomputed_kernel_inside_cross_validation(options):
    expected = cross_val_predict(kernel_ridge.KernelRidge(kernel="rbf"), X, y)
    close(cross_val_predict(KernelRidge(kernel="precomputed", **options), rbf_kernel(X), y), expected, 1e-4)


def test_alpha_of_zero_interpolates_and_a_singular_kernel_falls_back_on_least_squares():
    close(KernelRidge(0, kernel="laplacian").fit(X, y).predict(X), y)
    with pytest.warns(UserWarning, match="Singular matrix"):
        model = KernelRidge(0).fit(X, y)
    close(model.predict(T), T @ np.linalg.lstsq(X, y)[0], 1e-6)


@pytest.mark.parametrize(
    ("kernel", "container", "options"),
    [
        *((kernel, np.array, {"solver": "iterative"}) for kernel in ["rbf", "laplacian", "poly", "cosine"]),
        *(
            ("rbf", kind, {"backend": b})
            for b in ["nystrom", "sketch", "fourier"]
            for kind in (np.array, sparse.csr_array)
        ),
        ("rbf", sparse.csc_matrix, {"solver": "iterative"}),
        ("rbf", sparse.csr_array, {}),
        ("poly", pd.DataFrame, {}),
    ],
)
def test_other_backends_come_close_and_every_model_is_saved(kernel, container, options, tmp_path):
    (X, y), T, w = wavy(400), container(wavy(100, seed=1)[0]), np.arange(400) % 3
    X, Y, exact = container(X), np.c_[y, -y, y], KernelRidge([3, 0.5, 1], kernel=kernel, gamma=0.2)
    model = clone(exact).set_params(n_components=200, random_state=0, **options).fit(X, Y, w)
    assert rms(model.predict(T) - exact.fit(X, Y, w).predict(T)) < (0.25 if "backend" in options else 1e-3)
    if "backend" in options and model.X_fit_ is not None:
        close(rbf_kernel(T, model.X_fit_, gamma=0.2) @ model.dual_coef_, model.predict(T))
    akrr.save(model, tmp_path / "model")
    close(akrr.load(tmp_path / "model").predict(T), model.predict(T), 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": [1, 2]}, "2 for 1 targets"),
        ({"alpha": 0, "solver": "iterative"}, "alpha=0 needs"),
        ({"kernel": "gauss"}, "kernel must be one of"),
        ({"kernel": "precomputed"}, "square matrix"),
        ({"gamma": -1}, "gamma must be"),
        ({"kernel": "poly", "gamma": 1e200}, "overflows"),
        ({"kernel": "poly", "backend": "fourier"}, "spectrum"),
        ({"backend": "gpu"}, "backend must be"),
    ],
)
def test_bad_arguments_leave_no_model(options, message):
    model = KernelRidge(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    assert not hasattr(model, "X_fit_")


def test_a_matrix_beyond_memory_is_refused_with_a_remedy(monkeypatch):
    monkeypatch.setenv("AKRR_MEMORY_LIMIT", "10kB")
    with pytest.raises(MemoryError, match='solver="iterative"'):
        KernelRidge().fit(X, y)


@pytest.mark.parametrize("options", [{}, {"backend": "nystrom", "solver": "direct"}])
@pytest.mark.parametrize("dtype", [bool, np.int8])
def test_a_callable_gets_rows_of_their_own_type(dtype, options):
    def jaccard(a, b):
        assert a.dtype == b.dtype == dtype
        return (a & b).sum() / (a | b).sum()

    rows = np.c_[X > 0.6, np.ones(70)].astype(dtype)
    theirs = np.array([[jaccard(a, b) for a in rows] for b in rows])
    expected = kernel_ridge.KernelRidge(kernel="precomputed").fit(theirs, y).predict(theirs)
    close(KernelRidge(kernel=jaccard, **options).fit(rows, y).predict(rows), expected, 1e-7)
