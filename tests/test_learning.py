import numpy as np
import pytest
from oracles import BACKENDS, Quadratic, close, rms, wavy
from sklearn.datasets import make_friedman1
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr._tuning import search
from akrr._tuning.learnable import Stretched, node_for
from akrr._tuning.likelihood import objective
from akrr._tuning.patches import Patch
from akrr.kernels import Gaussian, Matern, PeriodicSpline, Scaled, Warped

TEMPLATES = [
    Gaussian(),
    *(Matern(nu=nu) for nu in (0.5, 1.5, 2.5)),
    Scaled(Gaussian(columns=[0, 2])) + Scaled(PeriodicSpline(columns=[1])),
    Gaussian(columns=[0]) * (Matern() + 2.0 * Quadratic()),
    Warped(Matern()),
    Matern(nu=0.5, categorical=[2]) + Gaussian(columns=[2, 1], categorical=[2]),
    Warped(Gaussian(1.0), width=[1, np.inf], columns=[2, 0]),
    Warped(Matern(nu=0.5), centre=0.2, matrix=np.ones((3, 2)) + np.eye(3, 2)),
    Warped(Scaled(Gaussian(columns=[1])) + Quadratic() * Warped(Matern(nu=2.5))),
]


@pytest.mark.parametrize("template", TEMPLATES, ids=range(len(TEMPLATES)))
@pytest.mark.parametrize("stretched", [False, True])
def test_gradients_match_finite_differences(template, stretched):
    rng, (X, y) = np.random.default_rng(0), wavy(50)
    X[1], X[::3, 2] = X[0], X[0, 2]
    node = node_for(template, AdaptiveKernelRidge(template).fit(X, y).kernel_, X, mixing=True)
    node = Stretched(node) if stretched else node
    patches = [
        Patch(X[s], np.c_[y, X[:, 0] ** 2][s], rng.uniform(0.5, 2, 25), X[s] / 2) for s in (slice(25), slice(25, 50))
    ]
    point = np.r_[-2, -1, 0.2 * rng.standard_normal(node.size)]
    close(node.forward(point[2:], X)[0], node.kernel(point[2:])(X), 1e-10)
    differences = [
        (objective(point + h, node, patches, 1.3)[0] - objective(point - h, node, patches, 1.3)[0]) / 2e-6
        for h in 1e-6 * np.eye(len(point))
    ]
    close(objective(point, node, patches, 1.3)[1], differences, 1e-4)


def test_irrelevant_columns_fall_away():
    X, y = make_friedman1(400, 12, noise=0.5, random_state=0)
    scales = AdaptiveKernelRidgeCV("gaussian", random_state=0).fit(X, y).kernel_.length_scale
    assert scales[5:].min() > 5 * scales[:3].max()


def test_numbers_stay_fixed_and_the_balance_is_learned():
    X = np.random.default_rng(0).uniform(0, 4, (300, 2))
    y = 5 * np.sin(2 * np.pi * X[:, 0]) + 0.2 * np.sin(X[:, 1]) + 0.1 * np.random.default_rng(1).standard_normal(300)
    template = Scaled(PeriodicSpline(2, columns=[0])) + Scaled(Gaussian(1.0, columns=[1]))
    kernel = AdaptiveKernelRidgeCV(template, random_state=0).fit(X, y).kernel_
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


def test_the_basis_grows_only_while_that_helps(monkeypatch):
    monkeypatch.setattr(search, "SEARCHED_COMPONENTS", 25)
    X = np.random.default_rng(0).uniform(-3, 3, (3000, 2))
    noise = 0.3 * np.random.default_rng(1).standard_normal(3000)
    smooth, rough = (
        AdaptiveKernelRidgeCV(Gaussian(scale), backend="nystrom", random_state=0).fit(
            X, np.sin(X / scale).prod(axis=1) + noise
        )
        for scale in (2.0, 0.4)
    )
    assert smooth.n_components_ <= 50
    assert 200 <= rough.n_components_ < 1600


def awkward(kind, n, rng):
    d = 300 if kind == "wide" else 12
    X = rng.standard_normal((n, d))
    if kind == "dummies":
        X = np.c_[X[:, :2], np.eye(40)[rng.integers(40, size=n)]]
    if kind == "outliers":
        X = rng.standard_t(2, (n, d))
    noise = rng.standard_t(2.5, n) if kind == "outliers" else rng.standard_normal(n)
    return X, X @ np.cos(np.arange(X.shape[1])) / (4 if kind == "wide" else 1) + noise


@pytest.mark.parametrize(
    ("kind", "n"), [("wide", 100), ("dummies", 150), ("outliers", 200), ("repeated", 100), ("tiny", 30)]
)
def test_it_is_never_clearly_worse_than_ridge(kind, n):
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        (X, y), (T, t) = awkward(kind, n, rng), awkward(kind, 2000, rng)
        if kind == "repeated":
            X, y = np.tile(X, (3, 1)), np.tile(y, 3)
        models = AdaptiveKernelRidgeCV(random_state=0), make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 4, 15)))
        ratios.append(np.divide(*(rms(model.fit(X, y).predict(T) - t) for model in models)))
    assert np.mean(ratios) < 1.05


@pytest.mark.parametrize("n", [2, 3, 5, 9])
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_handful_of_rows_fits(n, backend):
    X, y = wavy(n)
    prediction = AdaptiveKernelRidgeCV(backend=backend, n_components=10, random_state=0).fit(X, y).predict(X)
    assert rms(prediction - y) <= y.std() + 1e-9
