import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import BACKENDS, close, wavy

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr.datasets import make_correlated, make_spline, make_trigonometric
from akrr.kernels import Gaussian, Matern, PeriodicSpline
from akrr.theory import critical_radius, kernel_complexity, oracle_bound, risk, statistical_dimension

designs = st.tuples(st.integers(12, 40), st.integers(1, 6), st.integers(0, 1000)).map(lambda a: wavy(*a, noise=0))
kernels = st.sampled_from([Gaussian(), Matern(0.5, nu=0.5), PeriodicSpline(0.7, period=1, columns=[0])])
penalties = st.floats(-5, 2).map(lambda power: 10**power) | st.just(np.inf)


@settings(max_examples=60)
@given(designs, kernels, penalties, st.floats(-3, 2), st.sampled_from([0, 1, 10]))
def test_the_risk_never_exceeds_its_bound(design, kernel, penalty, log_mu, strength):
    X, f = design[0], strength * design[1]
    for model in (
        *(AdaptiveKernelRidge(linear_penalty=mu, fit_intercept=False) for mu in (0, 10**log_mu, np.inf)),
        AdaptiveKernelRidge(),
        TwoStepKernelRidge(),
        TwoStepKernelRidge(fit_intercept=False, linear_columns=[0]),
    ):
        model.set_params(kernel=kernel, penalty=penalty)
        assert sum(risk(model, X, f, 0.7)) <= oracle_bound(model, X, f, 0.7) * (1 + 1e-8) + 1e-12


def test_the_bounds_are_the_papers_formulas():
    (X, f), lam, mu = wavy(30), 0.01, 0.3
    K, identity, c = Gaussian(1.0)(X) / 30, np.eye(30), 4 / 30
    Q, Qmu = (identity - X @ np.linalg.solve(X.T @ X + 30 * m * np.eye(3), X.T) for m in (0, mu))
    S = K @ np.linalg.inv(K + lam * identity)

    def B(M, z):
        return lam * z @ np.linalg.solve(M + lam * identity, z) / 30

    def V(M, t):
        return np.sum((M @ np.linalg.inv(M + t * np.eye(len(M)))) ** 2)

    for estimator, m, expected in [
        (AdaptiveKernelRidge, np.inf, B(K, f) + c * V(K, lam)),
        (AdaptiveKernelRidge, 0, B(Q @ K @ Q, Q @ f) + c * (3 + V(Q @ K @ Q, lam))),
        (
            AdaptiveKernelRidge,
            mu,
            B(K + lam * X @ X.T / (30 * mu), f) + 2 * c * (V(X.T @ X / 30, mu) + V(Qmu @ K @ Qmu, lam)),
        ),
        (TwoStepKernelRidge, 0, B(K, Q @ f) + c * (3 + np.trace(Q @ S @ S))),
    ]:
        close(
            oracle_bound(estimator(Gaussian(1.0), penalty=lam, linear_penalty=m, fit_intercept=False), X, f, 2),
            expected,
        )


@given(designs, kernels, penalties)
def test_the_linear_part_adds_at_most_d_to_the_variance(design, kernel, penalty):
    X, f = design
    adaptive, standard = (
        risk(AdaptiveKernelRidge(kernel, penalty=penalty, linear_penalty=mu, fit_intercept=False), X, f, 2.0)[1]
        for mu in (0, np.inf)
    )
    assert adaptive <= standard + 4 * X.shape[1] / len(X) + 1e-9


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, TwoStepKernelRidge])
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_risk_agrees_with_simulation(estimator, backend):
    X, f = wavy(50, noise=0)
    model = estimator(penalty=0.01, backend=backend, n_components=15, random_state=0)
    bias, variance = risk(model, X, f, 0.5)
    assert not hasattr(model, "coef_")
    fits = model.fit(X, f[:, None] + 0.5 * np.random.default_rng(0).standard_normal((50, 4000))).predict(X)
    np.testing.assert_allclose(
        [bias, variance], [np.mean((fits.mean(axis=1) - f) ** 2), fits.var(axis=1).mean()], rtol=0.03
    )


@pytest.mark.parametrize(
    ("function", "model", "message"),
    [
        (risk, AdaptiveKernelRidgeCV(), "linear in y"),
        (risk, AdaptiveKernelRidge(backend="nystrom"), "random_state"),
        (risk, AdaptiveKernelRidge(solver="iterative", random_state=0), "direct"),
        (oracle_bound, AdaptiveKernelRidge(backend="nystrom"), "exact"),
        (oracle_bound, AdaptiveKernelRidge(linear_penalty=[0, 0, 0]), "scalar"),
        (oracle_bound, AdaptiveKernelRidge(linear_penalty=np.inf), "fit_intercept=False"),
        (oracle_bound, TwoStepKernelRidge(linear_penalty=1, fit_intercept=False), "linear_penalty=0"),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(function, model, message):
    with pytest.raises(ValueError, match=message):
        function(model, *wavy(20), 1.0)


@given(st.lists(st.floats(1e-9, 100), min_size=1, max_size=30), st.integers(1, 10**6))
def test_the_critical_radius_is_the_fixed_point(values, n):
    radius = critical_radius(values, n)
    np.testing.assert_allclose(np.sqrt(np.minimum(values, radius).sum() / n), radius)
    np.testing.assert_allclose(kernel_complexity(values, radius, n), radius)
    assert statistical_dimension(values, n) == sum(value >= radius for value in values)


@pytest.mark.parametrize(("make", "noise"), [(make_spline, 1.5), (make_trigonometric, 1), (make_correlated, 1)])
def test_noise_zero_gives_the_truth_at_the_same_rows(make, noise):
    (X, y), (same, f) = make(20_000, random_state=1), make(20_000, noise=0, random_state=1)
    close(X, same, 0)
    close((y - f).std(), noise, 0.03)


def test_the_designs_are_the_papers():
    X, f = make_spline(9, nonlinearity=1.5, noise=0)
    close(f, 2 * X[:, 0] + 1.5 * np.sin(2 * np.pi * X[:, 0]))
    X, f = make_trigonometric(9, nonlinearity=2, noise=0)
    a, b, c = X.T
    close(f, 2 * a - 1.5 * b + 0.5 * c + 2 * np.sin(np.pi * a) + 2 * np.cos(np.pi * b * c))
    X, f = make_correlated(50_000, n_features=4, correlation=0.6, correlation_length=2, noise=0, random_state=0)
    close(np.cov(X.T), 0.6 ** (abs(np.subtract.outer(range(4), range(4))) / 2), 0.03)
    own = sum((-1) ** j * X[:, j] + np.sin(np.pi * X[:, j]) + np.cos(2 * np.pi * X[:, j]) / 2 for j in range(4)) / 2
    close(f, own + sum(np.sin(X[:, j] * X[:, j + 1]) for j in range(3)) / (2 * np.sqrt(3)))
