"""The covariance between predictions, and draws from it. scikit-learn's Gaussian process is the oracle."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, KERNELS, close, wavy
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr.kernels import Gaussian

X, y = wavy(60)
T, Y = 1.5 * wavy(12, seed=1)[0], np.c_[y, 5 * X[:, 0] ** 2]


@pytest.mark.parametrize(
    "options", [{"backend": name} for name in BACKENDS] + [{"backend": "exact", "solver": "iterative"}], ids=str
)
@pytest.mark.parametrize("columns", [3, 80], ids=["narrow", "wide"])
def test_the_covariance_is_that_of_a_gaussian_process(options, columns):
    (X, y), T, scale, lam, mu = wavy(60, columns), wavy(12, columns, seed=1)[0], columns**0.5, 1e-3, 0.02
    model = AdaptiveKernelRidge(
        Gaussian(scale),
        penalty=lam,
        linear_penalty=mu,
        fit_intercept=False,
        error_bars=True,
        n_components=60,
        **options,
    ).fit(X, y)
    noise = model.noise_std_**2
    prior = ConstantKernel(noise / (60 * lam)) * RBF(scale) + ConstantKernel(noise / (60 * mu)) * DotProduct(1e-12)
    theirs = GaussianProcessRegressor(prior, alpha=noise, optimizer=None).fit(X, y)
    mean, covariance = model.predict(T, return_cov=True)
    close(covariance, theirs.predict(T, return_cov=True)[1], 1e-5)
    close(mean, model.predict(T))


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("backend", ["exact", "nystrom"])
@pytest.mark.parametrize("penalty", [1e-3, np.inf])
def test_it_is_positive_with_the_variances_on_its_diagonal(name, backend, penalty):
    model = AdaptiveKernelRidge(KERNELS[name][0], penalty=penalty, backend=backend, n_components=20, error_bars=True)
    covariance = model.set_params(random_state=0).fit(X, Y).predict(T, return_cov=True)[1]
    close(np.einsum("iik->ik", covariance), model.predict(T, return_std=True)[1] ** 2)
    close(covariance, covariance.swapaxes(0, 1))
    assert np.linalg.eigvalsh(covariance[..., 0]).min() > -1e-9 * covariance.max()


@pytest.mark.parametrize("target", [y, Y], ids=["one", "two"])
def test_draws_have_that_mean_and_covariance_in_scikit_learns_shapes(target):
    model, theirs = AdaptiveKernelRidge(error_bars=True).fit(X, target), GaussianProcessRegressor(optimizer=None)
    rows = np.r_[T, T[:1]]  # the copy makes the covariance singular
    (mean, covariance), draws = model.predict(rows, return_cov=True), model.sample_y(rows, 20_000, random_state=0)
    assert covariance.shape == theirs.fit(X, target).predict(rows, return_cov=True)[1].shape
    assert model.sample_y(rows).shape == theirs.sample_y(rows).shape
    close(draws[0], draws[-1], 1e-6)
    close(model.sample_y(rows, 20_000, random_state=0), draws)
    deviations = model.predict(rows, return_std=True)[1]
    standard = ((draws - mean[..., None]) / deviations[..., None]).reshape(13, -1, 20_000)
    last = covariance.reshape(13, 13, -1)[..., -1]
    expected = np.kron(last / np.sqrt(np.outer(last.diagonal(), last.diagonal())), np.eye(standard.shape[1]))
    flat = standard.reshape(-1, 20_000)
    assert abs(flat @ flat.T / 20_000 - expected).max() < 0.05  # targets are independent


def test_a_search_on_a_mixed_table_draws_the_same_after_loading(tmp_path):
    frame = pd.DataFrame({"x": X[:, 0], "gaps": np.where(X[:, 1] > 1, np.nan, X[:, 1]), "kind": list("abc") * 20})
    model = AdaptiveKernelRidgeCV("matern", error_bars=True, random_state=0).fit(frame, y)
    akrr.save(model, tmp_path / "model")
    close(akrr.load(tmp_path / "model").sample_y(frame[:5], 3, 0), model.sample_y(frame[:5], 3, 0))
    close(model.predict(frame, return_cov=True)[1].diagonal(), model.predict(frame, return_std=True)[1] ** 2)


@pytest.mark.parametrize(
    "ask", [lambda m, X: m.predict(X, return_cov=True), lambda m, X: m.sample_y(X)], ids=["return_cov", "sample_y"]
)
def test_what_cannot_be_given_is_refused_first(ask):
    model = AdaptiveKernelRidge(error_bars=True).fit(X, y)
    with pytest.raises(MemoryError, match=r"10,000,000 rows.*return_std"):
        ask(model, np.broadcast_to(X[0], (10**7, 3)))
    with pytest.raises(ValueError, match="compute"):
        ask(model, da.from_array(T))
    with pytest.raises(ValueError, match="error_bars=True"):
        ask(AdaptiveKernelRidge().fit(X, y), T)


def test_bad_arguments_are_explained():
    model = AdaptiveKernelRidge(error_bars=True).fit(X, y)
    with pytest.raises(ValueError, match="not both"):
        model.predict(T, return_std=True, return_cov=True)
    with pytest.raises(ValueError, match="n_samples must be a positive integer"):
        model.sample_y(T, 0)
