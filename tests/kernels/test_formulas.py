"""Each kernel's values against an independent formula, and its arguments."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from oracles import KERNELS, Quadratic, bound, close, gaussian, matern, mixed, wavy
from scipy.spatial.distance import cdist, pdist
from sklearn.base import clone
from sklearn.gaussian_process import kernels as theirs

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, kernels
from akrr._machine import patch_loops
from akrr._machine.interpreter import Op, Step
from akrr._machine.radial import FORMULAS
from akrr._machine.tiles import CompiledTiles
from akrr._machine.wide import WideTiles
from akrr.kernels import Gaussian, Laplacian, Matern, PeriodicSpline, Polynomial, Product, Scaled, Sum, Warped


def resolved(kernel, X, w=None):
    return AdaptiveKernelRidge(kernel, penalty=np.inf).fit(X, np.arange(len(X)), w).kernel_


@pytest.mark.parametrize("name", [name for name in KERNELS if name != "callable"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (7, 33), (1500, 301)])
def test_values_match_the_formula(name, n, m, two_threads):
    kernel, formula = KERNELS[name]
    X, Z = wavy(n)[0], wavy(m, seed=1)[0]
    close(kernel(X, Z), formula(X, Z), 2e-12)


@pytest.mark.parametrize("d", [1, 8, 50, 300])
def test_gaussian_and_roughest_matern_are_accurate_up_to_300_columns_and_near_zero(d):
    X = wavy(60, d)[0]
    X[30:] = X[:30] + 1e-9
    close(Gaussian(np.sqrt(d))(X), gaussian(X, X, np.sqrt(d)), 1e-14)
    close(Matern(np.sqrt(d), nu=0.5)(X), matern(X, X, np.sqrt(d), 0.5), 1e-14)


@pytest.mark.parametrize("name", FORMULAS)
def test_every_loop_computes_each_formula_alike(name):
    X, norm = wavy(41, 100)[0] / 10, FORMULAS[name].norm
    step = Step(Op.EUCLIDEAN if norm == 2 else Op.MANHATTAN, 100, formula=name)
    narrow, wide = (kind([step], lambda rows: rows, X).matrix(X) for kind in (CompiledTiles, WideTiles))
    close(wide, narrow, 1e-12)
    close(patch_loops.values_and_derivatives(name, cdist(X, X, "minkowski", p=norm) ** norm)[0], narrow, 1e-12)


@pytest.mark.parametrize("name", FORMULAS)
def test_each_formulas_derivative_and_spectrum_belong_to_its_value(name):
    formula, totals = FORMULAS[name], np.linspace(0.1, 9, 21)
    above, below = (patch_loops.values_and_derivatives(name, totals + step)[0] for step in (1e-6, -1e-6))
    close(patch_loops.values_and_derivatives(name, totals)[1], (above - below) / 2e-6)

    rng, offsets = np.random.default_rng(0), wavy(10, 2)[0]
    frequencies = formula.spectrum(lambda columns: rng.random((100_000, columns)), 2)
    values, _ = patch_loops.values_and_derivatives(name, (abs(formula.rate * offsets) ** formula.norm).sum(axis=1))
    close(np.cos(frequencies @ offsets.T).mean(axis=0), values, 0.01)  # Bochner's theorem


@pytest.mark.parametrize("name", [name for name in KERNELS if name != "callable"])
def test_the_learning_sees_the_formula_too(name):
    (kernel, formula), X = KERNELS[name], wavy(40)[0]
    close(bound(kernel).differentiable(X)[0], formula(X, X), 1e-6)


@pytest.mark.parametrize("clusters", [1, 2, 100])
def test_wide_rows_lose_no_digits_far_from_the_origin_or_in_tight_clusters(clusters, two_threads):
    rng = np.random.default_rng(0)
    X = 2.0**20 + 1024 * rng.integers(-9, 9, (clusters, 128))[np.arange(300) % clusters] + rng.random((300, 128))
    close(Gaussian(4.0)(X), gaussian(X, X, 4), 1e-11 if clusters > 1 else 1e-14)
    close(Matern(4.0, nu=0.5)(X), matern(X, X, 4, 0.5), 1e-11 if clusters > 1 else 1e-14)


@pytest.mark.parametrize(("backend", "solver"), [("exact", "direct"), ("exact", "iterative"), ("nystrom", "iterative")])
def test_a_wide_combination_fits_as_its_formula_does(backend, solver):
    X, y = wavy(150, 120)
    X[:, 0] = np.arange(150) % 3
    kernel = 2.0 * Matern(12.0, categorical=[0]) * Gaussian(1.0, columns=[1]) + Polynomial(2, length_scale=15.0)

    def formula(X, Z):
        def spread(A):  # two levels are then 1 apart
            return np.c_[np.equal.outer(np.rint(A[:, 0]), range(3)) / 2**0.5, A[:, 1:]]

        return 2 * matern(spread(X), spread(Z), 12, 1.5) * gaussian(X[:, 1:2], Z[:, 1:2], 1) + (1 + X @ Z.T / 225) ** 2

    close(kernel(X, X[:40]), formula(X, X[:40]), 1e-12)
    options = {"backend": backend, "solver": solver, "n_components": 60, "linear_penalty": 1.0, "random_state": 0}
    ours, expected = (AdaptiveKernelRidge(own, penalty=1e-2, **options).fit(X, y) for own in (kernel, formula))
    close(ours.predict(X), expected.predict(X), 1e-3)
    close(ours.predict_gradient(X[:3] + 0.01)[:, 1:], expected.predict_gradient(X[:3] + 0.01)[:, 1:], 0.05)


@pytest.mark.parametrize(("name", "kind"), [("rbf", Gaussian), ("laplacian", Laplacian), ("poly", Polynomial)])
def test_scikit_learns_names_are_learned_on_a_table_and_saved(name, kind, tmp_path):
    X, y = mixed(200)
    search = AdaptiveKernelRidgeCV(name, random_state=0).fit(X, y)
    akrr.save(search, tmp_path / "model")
    assert type(search.kernel_) is kind and search.score(*mixed(300, seed=1)) > 0.8
    close(akrr.load(tmp_path / "model").predict(X), search.predict(X), 0)


def test_an_automatic_polynomial_ignores_units_and_origins():
    X, y = wavy(60)
    plain, moved = (AdaptiveKernelRidge("poly").fit(A, y).predict(A) for A in (X, X * [1, 1e3, 1e-3] + 50))
    close(moved, plain, 1e-7)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_is_scikit_learns(nu):
    X = wavy(30)[0]
    close(Matern([1, 2, 3], nu=nu)(X), theirs.Matern([1, 2, 3], nu=nu)(X), 1e-14)


@pytest.mark.parametrize("order", [0.5001, 0.55, 0.7, 1, 1.4499, 1.4999999999, 1.5, 1.5000001, 1.999, 2.5, 3, 16.2, 40])
def test_spline_matches_mpmath(order):
    t = [0, 1e-12, 1e-4, 0.1, 0.33, 0.5, 0.9, -3.25]
    with mpmath.workdps(40):
        s = 2 * mpmath.mpf(order)
        exact = [float(1 + 2 * (mpmath.clcos(s, 2 * mpmath.pi * x) if x else mpmath.zeta(s))) for x in t]
    close(PeriodicSpline(order)([[0.0]], np.c_[t])[0], exact, 1e-12 * exact[0])


def test_narrow_kernels_give_no_subnormal_numbers():
    X = wavy(50)[0]
    for kernel in Gaussian(1e-3), Matern(1e-200), Gaussian(1e-3) * Gaussian(1e-3) * Gaussian(1e-3):
        K = kernel(X)
        close(K, np.eye(50), 1e-50)
        assert K.min() > 1e-70


def test_auto_scale_follows_each_columns_spread():
    rng = np.random.default_rng(0)
    X, w = (
        np.c_[rng.random(9000), 3.0 * (rng.random(9000) < 0.01), np.full(9000, 0.1), rng.random(9000)],
        rng.random(9000),
    )
    deviation = np.sqrt(np.cov(X[:, 0], aweights=w, bias=True))
    scale = resolved(Gaussian(columns=[0, 1, 2]), X, w).length_scale
    np.testing.assert_allclose(scale, [deviation, 3, np.inf])


def test_adjusted_median_is_the_papers_rule_and_counts_weights_as_repeats():
    X, w = wavy(50)[0], np.arange(50) % 3
    close(2 * resolved(Gaussian("adjusted_median"), X).length_scale ** 2, 0.2 * np.median(pdist(X)) ** 2)
    repeated = resolved(Matern("adjusted_median"), np.repeat(X, w, axis=0))
    close(resolved(Matern("adjusted_median"), X, w).length_scale, repeated.length_scale)


def test_rules_of_thumb_for_scaled_and_warped():
    X = np.c_[np.arange(101.0), np.arange(101) > 90]
    close(resolved(Scaled(PeriodicSpline(period=1, columns=[0])), X).scale, 1 / (1 + np.pi**2 / 3))
    close(resolved(Scaled(Quadratic()), X).scale, 1 / Quadratic()(X).diagonal().mean())
    warp = resolved(Warped(Gaussian()), X)
    assert (warp.centre.tolist(), warp.width.tolist(), warp.matrix) == ([50, 0], [50, np.inf], None)


def test_operators_and_parameters():
    kernel = np.float64(2) * Gaussian(1.0) + Matern(1.0) * PeriodicSpline()
    assert [type(k) for k in (kernel, kernel.k1, kernel.k2)] == [Sum, Scaled, Product]
    model = clone(AdaptiveKernelRidge(kernel)).set_params(kernel__k1__kernel__length_scale=3.0)
    assert (model.get_params()["kernel__k1__kernel__length_scale"], kernel.k1.kernel.length_scale) == (3, 1)
    assert AdaptiveKernelRidge().set_params(kernel__length_scale=2).kernel.length_scale == 2
    close(sum([Gaussian(1.0), Gaussian(1.0)])([[0.0]]), [[2.0]])


@pytest.mark.parametrize(
    "kernel", [Warped(Matern(nu=2.5)), Scaled(Gaussian()) + PeriodicSpline(0.7, period=1, columns=[0])]
)
def test_a_printed_kernel_can_be_pasted(kernel):
    X = np.c_[wavy(30, 12)[0], np.ones(30)]
    fitted = resolved(kernel, X)
    close(eval(repr(fitted), vars(kernels))(X), fitted(X), 1e-6)


def test_a_subclass_that_changes_the_formula_is_obeyed():
    class Doubled(Gaussian):
        def evaluate(self, X, Z):
            return 2 * super().evaluate(X, Z)

    X = wavy(10)[0]
    close((Doubled(1.0, columns=[2]) + Gaussian(1.0))(X), 2 * gaussian(X[:, 2:], X[:, 2:], 1) + gaussian(X, X, 1))


def test_names_become_positions():
    frame = pd.DataFrame(wavy(20)[0], columns=["a", "b", "c"])
    assert resolved(Gaussian(columns=["c", 0]), frame).columns == [2, 0]
    close(Gaussian(1.0, columns="b")(frame), Gaussian(1.0)(frame[["b"]]))


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (Gaussian(), "kernel_"),
        (Scaled(Gaussian(1.0)), "kernel_"),
        (Warped(Gaussian(1.0)), "kernel_"),
        (Gaussian(0), "length_scale must be a positive"),
        (Gaussian(np.nan), "length_scale must be a positive"),
        (Gaussian("median"), "adjusted_median"),
        (Gaussian([1, 2]), "2 values for 3 columns"),
        (Gaussian(1.0, columns=[3]), "from 0 to 2"),
        (Gaussian(1.0, columns=["a"]), "set_output"),
        (Gaussian(1.0, columns=[]), "at least one column"),
        (Matern(1.0, nu=2), "nu must be"),
        (Polynomial(2.5, length_scale=1), "whole number"),
        (Polynomial(length_scale=1, coef0=-1), "coef0"),
        (Gaussian(1.0) + (lambda x, z: np.exp(-np.sum((x - z) ** 2))), "single pairs"),
        (Gaussian(1.0) + np.dot, "single pairs"),
        (PeriodicSpline(0.5), "above 1/2"),
        (PeriodicSpline(period=0), "period"),
        (-1 * Gaussian(1.0), "scale must be a positive"),
        (Warped(Gaussian(1.0), centre=0, width=1, matrix=np.eye(2)), r"must be \(3, k\)"),
        (Sum(Gaussian, Gaussian(1.0)), "pass an instance"),
        (Gaussian(1.0) + (lambda X, Z: X), "returned shape"),
        (Gaussian(1.0) + (lambda X, Z: np.full((len(X), len(Z)), np.nan)), "returned NaN"),
    ],
)
def test_bad_kernels_say_what_is_wrong(kernel, message):
    with pytest.raises(ValueError, match=message):
        kernel(wavy(5)[0])
