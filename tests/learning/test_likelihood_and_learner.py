"""Learning a kernel: the likelihood, its gradients, and what they find."""

from dataclasses import replace

import numpy as np
import pytest
from oracles import BACKENDS, Quadratic, bound, close, rms, wavy
from scipy.stats import multivariate_normal
from sklearn.datasets import make_friedman1

from akrr import AdaptiveKernelRidgeCV
from akrr._learning.automatic import automatic
from akrr._learning.learner import Learned, average
from akrr._learning.likelihood import Likelihood, Patch
from akrr._learning.parameters import Coordinates
from akrr._learning.radial_sum import as_radial_sum
from akrr._machine.likelihood_loops import InverseCovariance
from akrr._tables.layout import Layout, Role
from akrr.kernels import Gaussian, Laplacian, Matern, PeriodicSpline, Polynomial, Scaled, Warped
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample

TEMPLATES = [
    Gaussian(),
    *(Matern(nu=nu) for nu in (0.5, 1.5, 2.5)),
    Scaled(Gaussian(columns=[0, 2])) + Scaled(PeriodicSpline(period=1, columns=[1])),
    Gaussian(columns=[0]) * (Matern() + 2.0 * Quadratic()),
    Warped(Matern()),
    Warped(Laplacian(), matrix=None) + Laplacian(columns=[1, 2], categorical=[2]),
    Scaled(Polynomial(3)) + Warped(Polynomial(1, coef0=0)),
    Matern(nu=0.5, categorical=[2]) + Gaussian(columns=[2, 1], categorical=[2]),
    Warped(Gaussian(1.0), width=[1, np.inf], columns=[2, 0]),
    Warped(Matern(nu=0.5), centre=0.2, matrix=np.ones((3, 2)) + np.eye(3, 2)),
    Warped(Scaled(Gaussian(columns=[1])) + Quadratic() * Warped(Matern(nu=2.5))),
]


def likelihood_of(template, counts=1):
    """The likelihood at any point, its coordinates, a random point, and a patch with two targets, a copy and ties."""
    rng, (X, y) = np.random.default_rng(0), wavy(30)
    X[1], X[::3, 2] = X[0], X[0, 2]
    kernel = bind(template, TrainingSample(X, np.ones(30), X.std(axis=0), is_for_learning=True))
    start = Likelihood(kernel, 0.1, np.array([0.3, 0.2]), np.array([0, 1, 1]), 0.7, np.arange(2), least_noise=0.01)
    coordinates = Coordinates(start.free_parameters, start.parameters)
    point = 0.2 * rng.standard_normal(len(coordinates.rates))
    patch = Patch(X, np.c_[y, X[:, 0] ** 2], X / 2, rng.uniform(0.5, 2, 30), 1 + np.arange(30) % counts)
    return lambda at: start.with_parameters(coordinates.parameters(at)), coordinates, point, patch


@pytest.mark.parametrize("template", TEMPLATES, ids=range(len(TEMPLATES)))
def test_other_parameters_make_another_kernel_and_leave_the_first(template):
    likelihood_at, _, point, patch = likelihood_of(template)
    first = likelihood_at(point).kernel
    values, described = first.matrix(patch.X, patch.X), repr(first.describe())
    other = first.with_parameters(1.5 * first.parameters)
    close(other.parameters, 1.5 * first.parameters, 0)
    close(other.describe()(patch.X), other.matrix(patch.X, patch.X), 1e-12)
    assert not np.allclose(other.matrix(patch.X, patch.X), values)
    close(first.matrix(patch.X, patch.X), values, 0)
    assert repr(first.describe()) == described


@pytest.mark.parametrize("template", TEMPLATES, ids=range(len(TEMPLATES)))
def test_the_loss_is_that_of_a_normal_distribution(template):
    likelihood_at, _, point, patch = likelihood_of(template)
    model = likelihood_at(point)
    K, (loss, _, scales) = model.kernel.describe()(patch.X), model.evaluate(patch)
    covariance = K + np.diag(0.01 * K.diagonal() + model.noise / patch.w) + model.level
    covariance += patch.Z * model.slopes[model.groups] @ patch.Z.T
    densities = [multivariate_normal.logpdf(y, cov=s * covariance) for y, s in zip(patch.y.T, scales, strict=True)]
    close(loss, -2 * np.mean(densities) - 30 * np.log(2 * np.pi), 1e-6)


@pytest.mark.parametrize("template", TEMPLATES, ids=range(len(TEMPLATES)))
def test_gradients_match_finite_differences(template):
    likelihood_at, coordinates, point, patch = likelihood_of(template, counts=3)

    def loss(at):
        return likelihood_at(at).evaluate(patch).loss

    gradient = coordinates.gradient(likelihood_at(point).evaluate(patch).gradient)
    close(gradient, [(loss(point + h) - loss(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))], 1e-4)


@pytest.mark.parametrize("size", [1, 7, 32, 77])
def test_the_compiled_inverse_matches_lapacks(size):
    rng = np.random.default_rng(0)
    rows, y, variances = rng.standard_normal((size, size + 3)), rng.standard_normal((size, 2)), rng.random(40)
    Z = rng.standard_normal((size, 40)) * (rng.random((size, 40)) < np.linspace(0, 0.5, 40))  # sparse columns and dense
    K, noise = rows @ rows.T, rng.random(size)
    covariance = K + np.diag(0.5 * K.diagonal() + noise) + Z * variances @ Z.T + 2
    inverse = InverseCovariance(np.tril(K), 1.5, Z, variances, 2, noise, y)
    close(inverse.log_determinant, np.linalg.slogdet(covariance)[1], 1e-6)  # it adds a jitter
    close(inverse.matrix, expected := np.linalg.inv(covariance))
    close(inverse.solved, y.T @ expected)
    close(inverse.subtract_square(y.T), np.diag(Z.T @ (expected - y @ y.T) @ Z))
    with pytest.raises(np.linalg.LinAlgError):
        InverseCovariance(-K, 1, Z, 0 * variances, 0, 0 * noise, y)


SUMS = [
    *(Matern(nu=nu) for nu in (0.5, 1.5, 2.5)),
    Warped(Matern()) + Warped(Scaled(Matern(nu=0.5)), matrix=None),
    Warped(Matern(nu=0.5, categorical=[0]), matrix=None, width=[np.inf, 1], columns=[2, 1]),
    Gaussian(columns=[2, 1], categorical=[2]) + Scaled(Gaussian(0.01, columns=[2], categorical=[2])),
    Warped(Gaussian(1.0), width=[1, np.inf], columns=[2, 0]),
    Warped(Matern(nu=0.5), centre=0.2, matrix=np.ones((3, 2)) + np.eye(3, 2)),
]


@pytest.mark.parametrize("template", SUMS, ids=range(len(SUMS)))
def test_a_compiled_sum_has_the_likelihood_and_the_gradient_of_its_kernel(template):
    likelihood_at, _, point, patch = likelihood_of(template, counts=3)
    by_tree = likelihood_at(point)
    compiled = replace(by_tree, kernel=as_radial_sum(likelihood_at(0 * point).kernel))
    found = compiled.with_parameters(by_tree.parameters).evaluate(patch)
    for own, expected in zip(found, by_tree.evaluate(patch), strict=True):
        close(own, expected)


@pytest.mark.parametrize("columns", [3, 70, 150])
def test_the_automatic_kernel_is_compiled_at_any_width(columns):
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(4, size=(45, columns // 2)), rng.lognormal(size=(45, columns - columns // 2))]
    roles = np.where(np.arange(columns) < columns // 2, Role.CODE, Role.NUMBER)
    data = TrainingSample(X, np.ones(45), X.std(axis=0), is_code=roles == Role.CODE, is_for_learning=True)
    kernel = automatic(Layout(np.arange(columns), roles, None, False), data, is_one_term=False).start
    G = np.cov(rng.standard_normal((45, 60)))
    (K, backward), (expected, expected_backward) = as_radial_sum(kernel).differentiable(X), kernel.differentiable(X)
    close(K, np.tril(expected))
    close(backward(G, False).parameters, expected_backward(G, False).parameters)


@pytest.mark.parametrize(
    "template",
    [
        Laplacian(),
        Gaussian() * Matern(),
        Scaled(Gaussian() + Matern()),
        Scaled(Scaled(Matern())),
        Warped(Warped(Matern())),
    ],
    ids=range(5),
)
def test_any_other_kernel_is_left_as_it_is(template):
    likelihood_at, _, point, _ = likelihood_of(template)
    assert as_radial_sum(likelihood_at(point).kernel) is None


def test_an_average_has_the_mean_covariance_in_each_part():
    X = wavy(10)[0]
    members = [
        Learned(bound(Gaussian(1.0)), 0.1, np.array([1.0, np.inf, np.inf]), 2.0),
        Learned(bound(Matern(0.5)), 0.003, np.array([0.2, 5.0, np.inf]), 7.0),
    ]

    def parts(model):
        return (
            model.scale * np.r_[model.kernel.matrix(X, X).ravel(), model.penalty, model.penalty / model.linear_penalty]
        )

    close(parts(average(members)), (parts(members[0]) + parts(members[1])) / 2)


def test_irrelevant_columns_fall_away():
    X, y = make_friedman1(400, 12, noise=0.5, random_state=0)
    scales = AdaptiveKernelRidgeCV("gaussian", random_state=0).fit(X, y).kernel_.length_scale
    assert scales[5:].min() > 5 * scales[:3].max()


def test_numbers_stay_fixed_and_the_balance_is_learned():
    X = np.random.default_rng(0).uniform(0, 4, (300, 2))
    y = 5 * np.sin(2 * np.pi * X[:, 0]) + 0.2 * np.sin(X[:, 1]) + 0.1 * np.random.default_rng(1).standard_normal(300)
    template = Scaled(PeriodicSpline(2, period=1, columns=[0])) + Scaled(Gaussian(1.0, columns=[1]))
    # The learned kernel is listed first. Here the rule of thumb predicts about as well, so either may be chosen.
    kernel = AdaptiveKernelRidgeCV(template, random_state=0).fit(X, y).cv_results_["param_kernel"][0]
    assert kernel.k1.scale > 10 * kernel.k2.scale
    assert (kernel.k2.kernel.length_scale, template.k1.scale) == (1.0, "auto")


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_warp_and_a_matrix_are_found_where_they_help(backend):
    rng = np.random.default_rng(0)
    U = rng.standard_normal((900, 4))
    X, f = np.exp(U) * [1, 1e3, 1e-3, 1], np.sin(U @ [1.5, -1.5, 1, 0])
    y, common = f + 0.05 * rng.standard_normal(900), {"backend": backend, "n_components": 200, "random_state": 0}
    learned, fixed = (
        AdaptiveKernelRidgeCV(k, **common).fit(X[:400], y[:400]) for k in ("auto", Gaussian(X.std(axis=0)))
    )
    assert "matrix=[" in repr(learned.kernel_)
    assert rms(learned.predict(X[400:]) - f[400:]) < 0.4 * rms(fixed.predict(X[400:]) - f[400:])


def test_fourier_is_offered_no_kernel_that_it_cannot_serve():
    U = np.random.default_rng(0).standard_normal((500, 3))
    y = np.sin(3 * U[:, 0]) + U[:, 1] * U[:, 2] + abs(U[:, 2])  # a sum of two warped terms suits it best
    model = AdaptiveKernelRidgeCV(backend="fourier", n_components=100, random_state=0).fit(np.exp(U), y)
    assert isinstance(model.kernel_, Warped)


@pytest.mark.parametrize("n", [2, 3, 5, 9])
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_handful_of_rows_fits(n, backend):
    X, y = wavy(n)
    prediction = AdaptiveKernelRidgeCV(backend=backend, n_components=10, random_state=0).fit(X, y).predict(X)
    assert rms(prediction - y) <= y.std() + 1e-9
