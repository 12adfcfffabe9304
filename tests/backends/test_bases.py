"""The basis that each backend chooses, and the fit in it, against dense oracles."""

import numpy as np
import pytest
from oracles import KERNELS, SPECTRAL_KERNELS, EveryOther, close, laplacian, projected_system, rms, wavy
from scipy import sparse

from akrr import AdaptiveKernelRidge
from akrr._core.basis import warped_rows
from akrr.backends import Backend, Centres, Exact, Fourier, Nystrom, Sketch, Waves
from akrr.kernels import Gaussian, Matern, PeriodicSpline, Warped

X, y = wavy(150)
T, w = wavy(20, seed=1)[0], np.random.default_rng(2).uniform(0.1, 3, 150)
Y = np.c_[y, np.cos(X[:, 2]) + 4]
BUILT_IN = [Nystrom(), Nystrom("leverage"), Sketch(), Sketch("gaussian"), Fourier(), Fourier("random")]


class Recording(Backend):
    def __init__(self, inner):
        self.inner, self.bases = inner, []

    def make_basis(self, *arguments):
        self.bases.append(self.inner.make_basis(*arguments))
        return self.bases[-1]


def basis_of(backend, kernel, X, m):
    return backend.make_basis(kernel, X, np.ones(len(X)), m, np.random.default_rng(0))


def approximate_gram(basis, formula, A, B):
    if isinstance(basis, Waves):
        bend = (lambda A: A) if basis.warp is None else lambda A: warped_rows(basis.warp, A)
        left, right = (
            basis.amplitudes * np.cos((bend(C) - basis.origin) @ basis.frequencies + basis.phases) for C in (A, B)
        )
        return left @ right.T
    S, P = np.eye(len(basis.points)) if basis.mixing is None else basis.mixing, basis.points
    S = S.toarray() if sparse.issparse(S) else S
    return formula(A, P) @ S @ np.linalg.solve(S.T @ formula(P, P) @ S, S.T @ formula(P, B))


@pytest.mark.parametrize(
    ("backend", "name"),
    [(b, k) for b in [*BUILT_IN, EveryOther()] for k in (SPECTRAL_KERNELS if isinstance(b, Fourier) else KERNELS)],
    ids=str,
)
@pytest.mark.parametrize(("mu", "intercept"), [(0.0, True), (0.05, False)])
def test_contract(backend, name, mu, intercept):
    """Each backend solves the paper's projected system for its own approximate Gram matrix."""
    (kernel, formula), recording = KERNELS[name], Recording(backend)
    model = AdaptiveKernelRidge(
        kernel,
        penalty=1e-3,
        linear_penalty=mu,
        fit_intercept=intercept,
        backend=recording,
        n_components=21,
        random_state=0,
    ).fit(X, Y, w)
    gram, cross = (approximate_gram(recording.bases[0], formula, A, X) for A in (X, T))
    expected, slopes = projected_system(gram, cross, X, Y, T, 1e-3, mu, w, intercept)
    close(model.predict(T), expected)
    close(model.coef_, slopes)
    close(T @ model.coef_.T + model.intercept_ + model.basis_(T) @ model.dual_coef_, expected)
    assert getattr(model.basis_, "mixing", None) is None
    close(model.set_params(solver="iterative").fit(X, Y, w).predict(T), expected, 1e-3)


@pytest.mark.parametrize(
    "backend", [Nystrom(), Nystrom(X), Sketch(), Sketch("gaussian")], ids=lambda b: type(b).__name__
)
def test_with_every_row_it_is_exact(backend):
    exact = AdaptiveKernelRidge(Matern(), backend="exact").fit(X, y, w)
    close(AdaptiveKernelRidge(Matern(), backend=backend).fit(X, y, w).predict(T), exact.predict(T))


@pytest.mark.parametrize("backend", BUILT_IN, ids=str)
def test_the_error_against_exact_falls_as_the_basis_grows(backend):
    X, y = wavy(600)
    exact = AdaptiveKernelRidge(penalty=1e-3).fit(X, y).predict(X)
    models = (AdaptiveKernelRidge(penalty=1e-3, backend=backend, n_components=m, random_state=0) for m in (8, 60, 500))
    few, some, many = (rms(model.fit(X, y).predict(X) - exact) for model in models)
    assert few > 1.5 * some > 1.5**2 * many


@pytest.mark.parametrize("backend", BUILT_IN, ids=str)
def test_a_basis_gives_each_level_of_a_category_its_own_curve(backend):
    """Centres whose codes were averaged match no level, and leave most of this target unexplained."""
    rng = np.random.default_rng(0)
    level, x = rng.integers(4, size=6000), rng.uniform(-2, 2, 6000)
    X, y = np.c_[level, 1000 * x], np.sin(2 * x + 2 * level)  # in these units, near rows have any level
    model = AdaptiveKernelRidge(
        Gaussian([1.0, 1000.0]),
        penalty=1e-4,
        categorical_columns=[0],
        backend=backend,
        n_components=200,
        random_state=0,
    )
    assert rms(model.fit(X, y).predict(X) - y) < 0.25 * y.std()


def test_nystrom_is_stable_at_tiny_penalties_on_redundant_landmarks():
    X, y = wavy(3000, 2)
    models = (
        AdaptiveKernelRidge(penalty=p, backend="nystrom", n_components=500, random_state=0) for p in (1e-6, 1e-9, 1e-12)
    )
    errors = [rms(model.fit(X, y).predict(X) - y) for model in models]
    assert 0.11 > errors[0] >= errors[1] >= errors[2] > 0.09


@pytest.mark.parametrize("backend", [Nystrom(), Nystrom("leverage"), Sketch(), Sketch("gaussian")], ids=str)
def test_rows_of_weight_zero_are_absent(backend):
    present = np.arange(150) % 3 > 0
    model = AdaptiveKernelRidge(backend=backend, n_components=20, random_state=0)
    expected = model.fit(X[present], y[present]).predict(T)
    close(model.fit(np.where(present[:, None], X, 1e9), y, present).predict(T), expected)


def test_leverage_scores_find_isolated_rows():
    X = np.r_[0.05 * wavy(2000)[0], 20 * wavy(10, seed=1)[0]]
    points = basis_of(Nystrom("leverage"), Gaussian(1.0), X, 40).points
    assert np.isin(X[-10:, 0], points[:, 0]).all()


def test_the_shapes_of_the_sketches():
    X = wavy(6000)[0]
    basis = basis_of(Sketch(), Gaussian(1.0), X, 50)
    assert basis.points.shape == (200, 3)
    assert ((basis.mixing != 0).sum(axis=0) == 4).all()
    assert basis_of(Sketch("gaussian"), Gaussian(1.0), X, 50).mixing.shape == (5000, 50)
    assert basis_of(Sketch("gaussian"), Gaussian(1.0), X[:300], 50).mixing.shape == (300, 50)


@pytest.mark.parametrize("backend", [Fourier(), Fourier("random")], ids=str)
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("kernel", [Gaussian(0.7), Matern(0.7, nu=0.5), Matern(0.7), Matern(0.7, nu=2.5)], ids=str)
def test_fourier_features_are_unbiased_with_few_columns_and_an_odd_count(backend, d, kernel):
    X, rng = wavy(8, d)[0], np.random.default_rng(0)
    features = [backend.make_basis(kernel, X, np.ones(8), 25, rng)(X) for _ in range(400)]
    close(np.mean([F @ F.T for F in features], axis=0), kernel(X), 0.04)


@pytest.mark.parametrize("name", SPECTRAL_KERNELS)
def test_fourier_features_converge_to_the_kernel(name):
    kernel, formula = SPECTRAL_KERNELS[name]
    F = AdaptiveKernelRidge(kernel).fit(X, y).kernel_
    F = basis_of(Fourier(), F, T, 30_001)(T)
    close(F @ F.T, formula(T, T), 0.03 * formula(T, T).max())


def test_the_spline_uses_its_own_series_lowest_first():
    basis = basis_of(Fourier(), PeriodicSpline(2.0, period=0.5), X[:, :1], 7)
    close(basis.frequencies[0], 4 * np.pi * np.array([0, 1, 1, 2, 2, 3, 3]))
    close(basis.amplitudes**2, [1, 2, 2, 2 / 16, 2 / 16, 2 / 81, 2 / 81])


@pytest.mark.parametrize("kernel", [laplacian, Gaussian() + laplacian, 2.0 * Warped(Gaussian())])
def test_a_kernel_without_a_spectrum_names_the_other_backends(kernel):
    with pytest.raises(ValueError, match=r'"nystrom", "sketch" or "exact"'):
        AdaptiveKernelRidge(kernel, backend="fourier").fit(X, y)


def test_sizes_are_recorded():
    def size(**arguments):
        return AdaptiveKernelRidge(random_state=0, **arguments).fit(X, y).n_components_

    assert [size(backend=b, n_components=200) for b in ("nystrom", "sketch", "fourier")] == [150, 150, 200]
    assert size(backend=Nystrom(T)) == size(backend=Nystrom(T), n_components=20) == 20
    with pytest.raises(ValueError, match="20 landmarks are given"):
        size(backend=Nystrom(T), n_components=5)


def test_auto_is_exact_for_few_rows_and_nystrom_beyond():
    X, y = wavy(10_001)
    model = AdaptiveKernelRidge(penalty=np.inf)
    assert isinstance(model.fit(X[1:], y[1:]).backend_, Exact)
    assert (repr(model.fit(X, y).backend_), model.n_components_) == ("Nystrom(landmarks='uniform')", 1000)


def test_a_bad_basis_is_refused():
    class Returning(Backend):
        def __init__(self, basis):
            self.basis = basis

        def make_basis(self, *_):
            return self.basis

    with pytest.raises(TypeError, match="Centres or Waves"):
        AdaptiveKernelRidge(backend=Returning(X)).fit(X, y)
    for basis in Centres(Gaussian(1.0), X[:, :2]), Waves(np.ones((2, 5)), 0, 1):
        with pytest.raises(ValueError, match="basis takes 2"):
            AdaptiveKernelRidge(backend=Returning(basis)).fit(X, y)
