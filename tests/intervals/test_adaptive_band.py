"""The adaptive band follows the rows as far as their residuals give evidence."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, bound, close, gaussian, mixed

import akrr
from akrr import AdaptiveKernelRidgeCV
from akrr._intervals.learning_curve import error_ratio
from akrr.kernels import Gaussian


def search(**options):
    quick = {"kernel": Gaussian(1.5), "penalties": [1e-4, 1e-3], "linear_penalties": 0, "random_state": 0}
    return AdaptiveKernelRidgeCV(**quick | options)


def draw(n, seed, noise):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (n, 3))
    return X, 2 * np.sin(X[:, 0]) + noise(X, rng)


def widening(X, rng):
    """It follows a column that has no effect on the mean."""
    return 0.3 * np.exp(X[:, 1]) * rng.standard_normal(len(X))


def holds(y, band):
    return (band[0] <= y) & (y <= band[1])


def interval_score(y, band):
    return np.mean(band[1] - band[0] + 20 * np.maximum(band[0] - y, 0) + 20 * np.maximum(y - band[1], 0))


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_fifth_is_covered_where_the_constant_band_fails(backend):
    model = search(backend=backend, n_components=100).fit(*draw(1200, 0, widening))
    X, y = draw(10_000, 1, widening)
    constant, adaptive = model.predict_interval(X, adaptive=False), model.predict_interval(X, adaptive=True)
    fifths = np.array_split(np.argsort(X[:, 1]), 5)
    assert holds(y, constant)[fifths[-1]].mean() < 0.75
    assert min(holds(y, adaptive)[fifth].mean() for fifth in fifths) > 0.84
    assert abs(holds(y, adaptive).mean() - 0.9) < 0.025
    assert abs(holds(y, model.predict_interval(X, 0.5, adaptive=True)).mean() - 0.5) < 0.04
    assert interval_score(y, adaptive) < 0.8 * interval_score(y, constant)


def test_the_skew_follows_the_row():
    def skewed(X, rng):
        return np.sign(X[:, 1]) * (rng.exponential(size=len(X)) - 1)

    model, rows = search().fit(*draw(1500, 0, skewed)), np.array([[0, -1.5, 0], [0, 1.5, 0]])
    lower, upper = model.predict_interval(rows, adaptive=True)
    ratios = (upper - model.predict(rows)) / (model.predict(rows) - lower)
    assert ratios[0] < 0.7 and ratios[1] > 1.4  # the true quantiles have 0.48 and 2.1


@pytest.mark.parametrize(("n", "tolerance"), [(30, 0.0), (100, 0.1), (600, 0.1)])
def test_without_evidence_it_stays_near_the_constant_band(n, tolerance):
    changes = []
    for seed in range(5):
        X, y = draw(n, seed, lambda X, rng: rng.standard_normal(len(X)))
        model = search().fit(X, y)
        constant, adaptive = (np.diff(model.predict_interval(X, adaptive=flag), axis=0) for flag in (False, True))
        changes.append(np.mean(abs(adaptive / constant - 1)))
    assert np.mean(changes) <= tolerance


def test_many_useless_columns_do_not_narrow_the_band():
    rng, covered = np.random.default_rng(0), []
    for _ in range(8):
        X, y = rng.standard_normal((2150, 60)), rng.standard_normal(2150)
        model = search(kernel=Gaussian(8.0), penalties=0.1, linear_penalties=np.inf).fit(X[:150], y[:150])
        covered.append(holds(y[150:], model.predict_interval(X[150:], adaptive=True)).mean())
    assert np.mean(covered) > 0.87


@pytest.mark.filterwarnings("ignore:The worst 2%")
def test_the_noise_of_a_group_is_not_learned_from_its_own_rows():
    def grouped(count, rng):
        groups = np.repeat(np.arange(count), 10)
        noise = np.exp(rng.standard_normal(count))[groups] * rng.standard_normal(len(groups))
        return rng.standard_normal((count, 3))[groups], noise, groups

    rng, covered = np.random.default_rng(0), []
    for _ in range(4):
        (X, y, groups), (new, truth, _) = grouped(60, rng), grouped(500, rng)
        model = search(kernel=Gaussian(0.3), penalties=1.0).fit(X, y, groups=groups)
        covered.append(holds(truth, model.predict_interval(new, adaptive=True)).mean())
    assert np.mean(covered) > 0.86


def test_each_target_has_its_own_band():
    X, y = draw(800, 0, widening)
    other = draw(800, 0, lambda X, rng: widening(-X, rng))[1]
    lower, upper = search().fit(X, np.column_stack([y, other])).predict_interval([[0, -1.5, 0], [0, 1.5, 0]], 0.9, True)
    (first_left, second_left), (first_right, second_right) = upper - lower
    assert first_right > 3 * first_left and second_left > 3 * second_right


def test_units_order_and_repeats_change_nothing(in_float64):
    X, y = draw(300, 0, widening)
    w = np.random.default_rng(0).integers(1, 4, 300)
    expected = search().fit(X, y, w).predict_interval(X, adaptive=True)
    rows = np.repeat(np.arange(300), w)[::-1]
    close((np.array(search().fit(X[rows], 5 * y[rows] + 1).predict_interval(X, adaptive=True)) - 1) / 5, expected, 1e-6)


def test_it_is_saved_for_a_mixed_table(tmp_path):
    frame, y = mixed(300)
    y += (frame.city == "Rome").to_numpy(float, na_value=0) * np.random.default_rng(1).standard_normal(300)
    model = search(kernel="matern", penalties=1e-3).fit(frame, y)
    akrr.save(model, tmp_path / "model")
    lower, upper = band = akrr.load(tmp_path / "model").predict_interval(frame, adaptive=True)
    close(band, model.predict_interval(frame, adaptive=True), 1e-12)
    assert np.mean((upper - lower)[frame.city == "Rome"]) > 1.5 * np.mean((upper - lower)[frame.city == "Oslo"])


def test_a_version_1_file_gives_its_constant_band_either_way():
    model = akrr.load(Path(__file__).parents[1] / "saved/v1/search.akrr")
    rows = pd.DataFrame(np.eye(model.n_features_in_), columns=model.feature_names_in_)
    close(model.predict_interval(rows, adaptive=True), model.predict_interval(rows, adaptive=False), 0)


def test_a_target_without_error_gets_a_band_without_width():
    X = draw(100, 0, widening)[0]
    close(search().fit(X, np.full(100, 3.0)).predict_interval(X, adaptive=True), np.full((2, 100), 3.0))


@pytest.mark.parametrize("noise", [1e-4, 1.0])
def test_the_gain_from_further_rows_is_that_of_the_whole_process(noise):
    X = np.random.default_rng(0).uniform(0, 12, (1000, 2))
    covariance = gaussian(X, X, 0.4) + noise * np.eye(1000)
    precisions = np.linalg.inv(covariance[:800, :800]).diagonal() / np.linalg.inv(covariance).diagonal()[:800]
    found = error_ratio(bound(Gaussian(0.4), 2), X, np.full(1000, noise), np.ones(2), 0.2)
    assert np.log(found) == pytest.approx(np.log(precisions).mean() / 2, rel=0.3)
