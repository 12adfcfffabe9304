"""How kernels, arguments and fitted attributes refer to columns and features; and the bounds on new rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, Quadratic, close, laplacian, mixed, projected_system, rms, wavy
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ExpSineSquared
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import KFold, cross_val_score

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge, theory
from akrr.backends import Nystrom
from akrr.kernels import Gaussian, Matern, PeriodicSpline, Scaled, Warped

FRAME, y = mixed(200)
NEW, t = mixed(50, seed=1)
ENCODER = AdaptiveKernelRidge().fit(FRAME, y).encoder_
F, G = ENCODER.transform(FRAME), ENCODER.transform(NEW)
CODE, INDICATORS = 1, [11, 12, 13, 14]
NUMBERS = [0, *range(2, 11)]
SOURCES = [0, 1, 2, 3, 3, *[2] * 6, 1, 1, 1, 1]


def squared_distances(A, B, scales, codes):
    return sum(
        ((A[:, [j]] != B[:, j]) if j in codes else A[:, [j]] - B[:, j]) ** 2 / scale**2 for j, scale in scales.items()
    )


@pytest.mark.parametrize("codes", [[1], [0, 3], [0, 1, 2, 3]], ids=str)
def test_radial_kernels_compare_codes_for_equality_alone(codes):
    X, Z = (np.random.default_rng(seed).integers(0, 4, (70, 4)) * [1, 1e9 + 1, 0.1, -3] for seed in (0, 1))
    scales = [0.7, 2.0 if 1 in codes else 2e9, 1.3, 4.0]
    squares = squared_distances(X, Z, dict(enumerate(scales)), codes)
    close(Gaussian(scales, categorical=codes)(X, Z), np.exp(-squares / 2), 1e-14)
    close(Matern(scales, nu=0.5, categorical=codes)(X, Z), np.exp(-np.sqrt(squares)), 1e-14)


def test_categorical_refers_to_the_columns_of_X():
    frame = pd.DataFrame({"a": [0.0, 5], "b": [1.0, 9], "c": [2.0, 3]})
    close(Gaussian([2, 1], columns=["c", "b"], categorical=["b", "a"])(frame)[0, 1], np.exp(-(1 / 4 + 1) / 2))
    close(Gaussian([np.inf, 1e-200, 1], categorical=[0, 1])(frame), np.eye(2))


def assert_solves(model, formula, linear=(*NUMBERS, *INDICATORS[1:])):
    """One indicator is left out of the oracle, since the intercept spans it."""
    X, T = ((A - F.mean(axis=0))[:, list(linear)] for A in (F, G))
    close(model.fit(FRAME, y).predict(NEW), projected_system(formula(F, F), formula(G, F), X, y, T, 1e-3)[0], 1e-7)


@pytest.mark.parametrize("backend", ["exact", "nystrom", "sketch"])
def test_a_columns_length_scale_is_shared_by_its_features(backend):
    scales = [1.0, 0.8, 300.0, 15.0]
    model = AdaptiveKernelRidge(Gaussian(scales), penalty=1e-3, backend=backend)
    own = {k: scales[SOURCES[k]] for k in [CODE, *NUMBERS]}
    assert_solves(model, lambda A, B: np.exp(-squared_distances(A, B, own, [CODE]) / 2))
    assert model.kernel_.categorical == [CODE]


def test_a_column_stands_for_all_its_features():
    model = AdaptiveKernelRidge(Gaussian([9.0, 2.0], columns=["age", "city"]), penalty=1e-3, linear_columns=[1, "day"])
    own, linear = {3: 9.0, 4: 9.0, CODE: 2.0}, [2, *range(5, 11), *INDICATORS[1:]]
    assert_solves(model, lambda A, B: np.exp(-squared_distances(A, B, own, [CODE]) / 2), linear)
    model = AdaptiveKernelRidge(linear_penalty=[0, np.inf, np.inf, 0.1]).fit(FRAME, y)
    assert np.flatnonzero(model.feature_coef_).tolist() == [0, 3, 4]


def test_a_users_kernel_sees_the_indicators():
    seen = [*NUMBERS, *INDICATORS]
    assert_solves(AdaptiveKernelRidge(laplacian, penalty=1e-3), lambda A, B: laplacian(A[:, seen], B[:, seen]))
    model = AdaptiveKernelRidge(Quadratic(columns=["city"]) * Gaussian(1.0, columns=[0]), penalty=1e-3)
    assert_solves(
        model, lambda A, B: Quadratic()(A[:, 11:], B[:, 11:]) * np.exp(-cdist(A[:, :1], B[:, :1], "sqeuclidean") / 2)
    )


def test_fourier_sees_the_indicators():
    frequencies = AdaptiveKernelRidge(backend="fourier", n_components=10).fit(FRAME, y).basis_.frequencies
    assert np.flatnonzero(~frequencies.any(axis=1)).tolist() == [CODE]
    with pytest.raises(ValueError, match="categorical_columns"):
        AdaptiveKernelRidge(Gaussian(categorical=[0]), backend="fourier").fit(*wavy(20))


def test_a_spline_sees_a_dates_days_and_no_category():
    model = AdaptiveKernelRidge(PeriodicSpline(period=365.25, columns=["day"]), penalty=1e-3)
    assert_solves(model, lambda A, B: PeriodicSpline(period=365.25)(A[:, [2]], B[:, [2]]))
    with pytest.raises(ValueError, match="not categories"):
        AdaptiveKernelRidge(PeriodicSpline(columns=["city"])).fit(FRAME, y)


def test_a_warp_leaves_codes_alone_and_a_matrix_never_reads_them():
    warp = AdaptiveKernelRidge(Warped(Matern())).fit(FRAME, y).kernel_
    assert (warp.centre[CODE], warp.width[CODE], warp.kernel.categorical) == (0, np.inf, [CODE])
    with pytest.raises(ValueError, match="codes as numbers"):
        AdaptiveKernelRidge(Warped(Matern(), matrix=np.eye(4))).fit(FRAME, y)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kernel", ["auto", Warped(Matern()), Scaled(Gaussian(columns=["size", "city"])) + Matern()])
@pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
def test_the_encoder_and_the_fitted_values_give_the_same_model(backend, kernel):
    search = AdaptiveKernelRidgeCV(kernel, backend=backend, n_components=40, random_state=0).fit(FRAME, y)
    names = "encoder", "kernel", "penalty", "linear_penalty", "backend", "n_components"
    model = clone(AdaptiveKernelRidge(random_state=0, **{name: getattr(search, f"{name}_") for name in names}))
    far = NEW.assign(age=10 * NEW.age)
    close(model.fit(FRAME, y).predict(far), search.predict(far))
    others = (FRAME.city != "Rome") & FRAME.age.notna()
    assert model.fit(FRAME[others], y[others]).encoder_ is search.encoder_
    with pytest.raises(ValueError, match="encoder_ as encoder"):
        model.set_params(encoder=None, kernel="matern").fit(FRAME, y)


def test_with_an_encoder_positions_refer_to_features():
    model = AdaptiveKernelRidge(encoder=ENCODER, linear_columns=[3, "city = Rome"]).fit(FRAME, y)
    assert np.flatnonzero(model.feature_coef_).tolist() == [3, 13]
    close(
        AdaptiveKernelRidge(encoder=ENCODER).fit(FRAME, y).predict(NEW),
        AdaptiveKernelRidge().fit(FRAME, y).predict(NEW),
    )
    with pytest.raises(ValueError, match="same order"):
        model.fit(FRAME.iloc[:, ::-1], y)


def test_landmarks_are_rows_like_those_of_X(tmp_path):
    model = AdaptiveKernelRidge(backend=Nystrom(NEW)).fit(FRAME, y)
    close(model.basis_.points, G)
    close(AdaptiveKernelRidge(backend=model.backend_).fit(FRAME, y).predict(NEW), model.predict(NEW))
    akrr.save(model, tmp_path / "model")
    close(akrr.load(tmp_path / "model").fit(FRAME, y).predict(NEW), model.predict(NEW))


def test_error_bars_have_one_entry_for_each_column():
    model = AdaptiveKernelRidge(Gaussian(1.0, columns=["size"]), error_bars=True).fit(FRAME, np.c_[y, 2 * y])
    by_hand = AdaptiveKernelRidge(Gaussian(1.0, columns=[0]), linear_columns=[*NUMBERS, *INDICATORS], error_bars=True)
    by_hand.fit(F, np.c_[y, 2 * y])
    close(model.coef_std_, by_hand.coef_std_[:, :4])
    close(model.predict(NEW, return_std=True), by_hand.predict(G, return_std=True))


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge])
@pytest.mark.filterwarnings("ignore:.*is left out")
@pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
def test_a_saved_model_holds_its_encoder(estimator, tmp_path):
    def richer(frame):
        later = frame.day.dt.tz_localize("Europe/Oslo")
        return frame.assign(
            day=later, wait=later - later.min(), code=frame.index % 3, name=frame.index.map("n{}".format)
        )

    model = estimator(categorical_columns=["code"], random_state=0).fit(richer(FRAME), y)
    akrr.save(model, tmp_path / "model")
    new = richer(NEW).assign(age=1000, city=["Bern", "oslo"] * 25)
    for loaded in akrr.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        close(loaded.predict(new), model.predict(new), 0)
        assert loaded.encoder_.get_feature_names_out().tolist() == model.encoder_.get_feature_names_out().tolist()
    akrr.save(AdaptiveKernelRidge(encoder=model.encoder_).fit(richer(FRAME), y), tmp_path / "model")
    close(akrr.load(tmp_path / "model").encoder.transform(new), model.encoder_.transform(new), 0)


def test_scikit_learns_tools_take_such_frames():
    frame = FRAME.assign(noise=np.resize(list("abc"), 200), city=FRAME.city.fillna("Bern"))
    model = AdaptiveKernelRidgeCV(Matern([1, 1, 500, 20, 5]), cv=KFold(3), random_state=0).fit(frame, y)
    importances = permutation_importance(model, frame, y, n_repeats=2, random_state=0).importances_mean
    assert importances[:4].min() > 5 * abs(importances[4])
    effect = partial_dependence(model, frame, ["city"], categorical_features=["city"])
    assert effect["grid_values"][0][effect["average"].argmax()] == "Rome"
    assert partial_dependence(model, frame, ["size"], grid_resolution=9)["average"].shape == (1, 9)
    assert cross_val_score(AdaptiveKernelRidge(), frame, y, cv=3).min() > 0.5


def test_the_theory_holds_on_features():
    model = AdaptiveKernelRidge(penalty=0.01)
    assert 0 < sum(theory.risk(model, FRAME[:60], y[:60], 0.5)) <= theory.oracle_bound(model, FRAME[:60], y[:60], 0.5)


# Extrapolation


def test_bounded_holds_each_number_near_its_range_and_leaves_dates_free():
    x = np.arange(101.0)
    frame = pd.DataFrame({"even": x, "outlying": np.r_[x[:-1], 1000], "day": x.astype("M8[D]")})
    far = pd.DataFrame({"even": [-1e6, 140, 1e6], "outlying": [-1e6, 500, 1e6], "day": np.array([0, 0, 9000], "M8[D]")})
    linear, bounded = (AdaptiveKernelRidge(extrapolation=rule).fit(frame, x) for rule in ("linear", "bounded"))
    close(bounded.encoder_.transform(far)[:, :3], [[-50, -50, 0], [140, 500, 0], [150, 1050, 9000]])
    close(linear.encoder_.transform(far)[:, :2], far[["even", "outlying"]])
    close(bounded.predict(frame), linear.predict(frame), 0)
    with pytest.raises(ValueError, match="infinity"):
        bounded.predict(far.assign(even=np.inf))


@pytest.mark.parametrize("n", [15, 300])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
def test_auto_keeps_a_straight_trend(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((n, 1))
    model = AdaptiveKernelRidgeCV(random_state=0).fit(x, 1 + 2 * x[:, 0] + 0.01 * rng.standard_normal(n))
    close(model.predict([[10.0], [-10.0]]), [21, -19], 0.6)


@pytest.mark.parametrize(
    "model",
    [
        AdaptiveKernelRidgeCV(random_state=0),
        AdaptiveKernelRidgeCV("matern", linear_penalties=0, random_state=0),
        AdaptiveKernelRidge(extrapolation="auto"),
    ],
    ids=["free search", "given kernel", "plain fit"],
)
def test_auto_bounds_the_other_columns_in_every_estimator(model):
    rng = np.random.default_rng(0)
    X = np.c_[rng.random((300, 3)), rng.lognormal(0, 1.5, (300, 2))]
    y = 2 * X[:, 0] + np.exp(3 * X[:, 1]) / 5 + X[:, 3] + np.sqrt(X[:, 4]) + 0.05 * rng.standard_normal(300)
    is_free = model.fit(X, y).encoder_.transform(np.full((1, 5), 1e6))[0] == 1e6
    assert is_free.tolist() == [True, False, False, True, False]  # straight; curved; idle; and the first two, skewed


@pytest.mark.parametrize("rule", ["auto", "bounded"])
@pytest.mark.parametrize("kernel", [PeriodicSpline(2, period=5), ExpSineSquared(1, 5)], ids=["own", "scikit-learn's"])
def test_a_periodic_column_is_never_bounded(kernel, rule):
    x = np.linspace(0, 20, 200)[:, None]
    model = AdaptiveKernelRidge(kernel, linear_penalty=np.inf, extrapolation=rule).fit(x, np.sin(0.4 * np.pi * x[:, 0]))
    close(model.predict(x + 1000), model.predict(x), 1e-6)


@pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
def test_one_outlying_new_row_does_not_multiply_the_error():
    rng = np.random.default_rng(0)
    X = rng.lognormal(0, 2, (40, 1))
    y = np.log1p(X[:, 0]) + 0.1 * rng.standard_normal(40)
    assert rms(AdaptiveKernelRidgeCV(random_state=0).fit(X, y).predict([[1e4 * X.max()]]) - y.max()) < y.std()
