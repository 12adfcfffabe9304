"""`PartiallyLinear`, against DoubleML and statsmodels."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from oracles import close, mixed
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks
from studies import confounded, linear

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, PartiallyLinear
from akrr.kernels import Gaussian, Matern


@parametrize_with_checks(
    [linear(cv=2)],
    expected_failed_checks=lambda _: dict.fromkeys(
        ["check_sample_weight_equivalence_on_dense_data", "check_sample_weight_equivalence_on_sparse_data"],
        "a row of weight 2 is one observation, and lies in one fold",
    ),
)
@pytest.mark.filterwarnings("ignore:The other columns")
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("count", [2, 4])
def test_it_agrees_with_doubleml(count):
    X, y = confounded(300)
    learner, folds = KNeighborsRegressor(), list(KFold(count, shuffle=True, random_state=0).split(X))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import doubleml

        data = doubleml.DoubleMLData.from_arrays(X[:, 1:], y, X[:, 0])
        theirs = doubleml.DoubleMLPLR(data, learner, learner, draw_sample_splitting=False)
        theirs.set_sample_splitting(folds).fit(store_models=True)
    ours = PartiallyLinear([0], estimator=learner, cv=folds).fit(X, y)
    close([ours.coef_, ours.coef_std_], [theirs.coef, theirs.se], 1e-10)

    # DoubleML takes the folds to be independent. Add the jackknife variance of each row's score over its learners.
    is_tested, held_out, refitted = np.array([np.isin(range(300), test) for _, test in folds]), [], []
    for name, target in ("ml_l", y), ("ml_m", X[:, 0]):
        held_out.append(target - theirs.predictions[name].ravel())
        own = np.ma.array([target - model.predict(X[:, 1:]) for model in theirs.models[name]["d"][0]], mask=is_tested)
        shrinkage = np.sqrt((own**2).sum(axis=1) / (~is_tested @ held_out[-1] ** 2))
        refitted.append(own / shrinkage[:, None])

    def scores(step):
        outcome, treatment = (a + step * (b - a) for a, b in zip(held_out, refitted, strict=True))
        return treatment * (outcome - theirs.coef * treatment)

    between = (count - 1) * ((scores(1) - scores(-1)) / 2).var(axis=0, ddof=1).data if count > 2 else 0
    parts = (theirs.psi.ravel() ** 2 + between) / np.sum(held_out[1] ** 2) ** 2
    freedom = 2 * 300 / stats.variation(parts) ** 2  # Satterthwaite's
    close(ours.coef_interval(0.9), stats.t.interval(0.9, freedom, theirs.coef, np.sqrt(parts.sum())), 1e-10)


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("is_clustered", [False, True])
def test_with_a_linear_learner_it_is_close_to_statsmodels(is_weighted, is_clustered):
    rng, groups = np.random.default_rng(0), np.arange(4000) // 10
    X = rng.standard_normal((4000, 4)) + rng.standard_normal((400, 4))[groups]
    X[:, 0] += X[:, 1] + X[:, 2]
    y = X @ [1, -2, 1, 1] + abs(X[:, 0]) * rng.standard_normal(4000) + 2 * rng.standard_normal(400)[groups]
    w = rng.uniform(0.2, 3, 4000) if is_weighted else np.ones(4000)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if is_clustered else {"cov_type": "HC1"}
    theirs = sm.WLS(y, sm.add_constant(X), w).fit(**errors)
    ours = linear([0, 1]).fit(X, y, w, groups=groups if is_clustered else None)
    close(ours.coef_std_ / theirs.bse[1:3], np.ones(2), 0.03)
    close((ours.coef_ - theirs.params[1:3]) / ours.coef_std_, np.zeros(2), 0.3)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_mixed_table_with_two_treatments_is_fitted_and_saved(library, tmp_path):
    (frame, y), rng = mixed(400), np.random.default_rng(1)
    frame["dose"], frame["<b>treated"] = frame["size"] + rng.standard_normal(400), rng.random(400) < 0.5
    y = y + 2 * frame.dose.to_numpy() - frame["<b>treated"].to_numpy()
    frame = frame if library is pd else pl.from_pandas(frame)
    learner = AdaptiveKernelRidge(Gaussian(), penalty=3e-3)
    model = PartiallyLinear(["dose", "<b>treated"], estimator=learner, random_state=0).fit(frame, y)
    assert (abs(model.coef_ - [2, -1]) < 3.5 * model.coef_std_).all() and model.score(frame, y) > 0.9
    assert "<b>treated" in repr(model.summary()) and "<b>" not in model.summary()._repr_html_()

    akrr.save(model, tmp_path / "model")
    loaded = akrr.load(tmp_path / "model")
    close(loaded.predict(frame), model.predict(frame), 1e-12)
    assert repr(loaded.summary()) == repr(model.summary()) and repr(loaded) == repr(model)


def test_a_foreign_learner_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match="pickle or joblib"):
        akrr.save(linear().fit(*confounded(50)), tmp_path / "model")


def test_the_scale_of_the_weights_and_rows_without_any_change_nothing():
    (X, y), w = confounded(200), np.random.default_rng(0).uniform(1, 2, 200)
    expected = linear().fit(X[:150], y[:150], w[:150])
    X[150:, 0], y[150:], w[150:] = np.nan, np.nan, 0
    found = linear().fit(X, y, 1000 * w)
    close([found.coef_, found.coef_std_], [expected.coef_, expected.coef_std_])


def test_folds_are_shuffled_and_keep_groups_whole():
    seen = []

    class Spy(LinearRegression):
        def fit(self, X, y):
            seen.append(X[:, 0].astype(int))
            return super().fit(X, y)

    rng = np.random.default_rng(0)
    linear(estimator=Spy()).fit(np.c_[rng.random(100), np.arange(100)], rng.random(100), groups=np.arange(100) // 5)
    assert len(seen) == 10 and all(set(np.bincount(rows // 5)) == {0, 5} for rows in seen)
    assert any((np.diff(rows) > 1).sum() > 1 for rows in seen)


@pytest.mark.parametrize(
    ("treatment", "learner"),
    [
        (lambda W: W[:, 0] - 2 * W[:, 1], RandomForestRegressor()),
        (lambda W: np.sin(W[:, 0]) * W[:, 1], AdaptiveKernelRidge(Gaussian(2.0), penalty=1e-8)),
    ],
)
def test_a_treatment_that_the_other_columns_determine_is_refused(treatment, learner):
    X, y = confounded(300)
    X[:, 0], model = treatment(X[:, 1:]), linear(estimator=learner)
    with pytest.raises(ValueError, match="determine the treatment 'x0'"):
        model.fit(X, y)
    assert not hasattr(model, "n_features_in_")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatments": []}, "at least one column"),
        ({"treatments": ["city"]}, "numbers or booleans"),
        ({"treatments": ["age"]}, "missing values"),
        ({"treatments": ["weight"]}, "not among"),
        ({"estimator": LogisticRegression()}, "must be a regressor"),
        ({"cv": ShuffleSplit()}, "every row exactly once"),
        ({"cv": 1}, "between 2 and"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        PartiallyLinear(**{"treatments": ["size"]} | options).fit(*mixed(50))


def test_a_treatment_of_which_mostly_the_learners_error_is_left_is_refused():
    X, y = confounded(200, left=0.04)
    with pytest.raises(ValueError, match=r"determine the treatment 'x0'.*learner's own error"):
        PartiallyLinear([0], cv=3, random_state=0).fit(X, y)


def test_the_interval_allows_for_a_learners_error_where_little_is_left():
    """Without that allowance it holds 40% of these."""
    covered, learner = [], AdaptiveKernelRidgeCV(Matern([3, 6, 6], nu=2.5), penalties=[1e-7, 1e-6], linear_penalties=0)
    for seed in range(20):
        X, _ = confounded(200, seed, left=0.15)
        y = X[:, 0] + 3 * confounded(200, seed, left=0.0)[0][:, 0]
        lower, upper = linear(estimator=learner).fit(X, y).coef_interval()
        covered.append(lower[0] <= 1 <= upper[0])
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize("unit", ["row", "group"])
def test_an_effect_on_one_unit_is_refused_and_one_on_three_is_covered(unit):
    units, covered = np.arange(200) // (5 if unit == "group" else 1), []
    groups = units if unit == "group" else None
    for seed in range(80):
        W, noise, shared = np.random.default_rng(seed).standard_normal((3, 200))
        y = (units < 3) + W + noise + shared[units]
        lower, upper = linear(cv=2).fit(np.c_[units < 3, W], y, groups=groups).coef_interval()
        covered.append(lower[0] <= 1 <= upper[0])
    assert np.mean(covered) >= 0.92
    with pytest.raises(ValueError, match=f"in all but about one {unit}"):
        linear().fit(np.c_[units < 1, W], y, groups=groups)


@pytest.mark.parametrize("is_discrete", [False, True])
def test_copies_stay_on_one_side_and_count_once(is_discrete):
    X, y = confounded(300)
    X, y = (1.0 * (X > 0), 1.0 * (y > 3)) if is_discrete else (X, y)
    model = linear() if is_discrete else linear(estimator=AdaptiveKernelRidge(Gaussian(0.3), penalty=1e-3))
    once = model.fit(X, y).coef_interval()
    close(model.fit(np.tile(X, (3, 1)), np.tile(y, 3)).coef_interval(), once, 0.02 if is_discrete else 1e-6)


@pytest.mark.parametrize("columns", [2, 7, 10])
def test_rows_that_agree_by_chance_are_no_copies(columns):
    rng = np.random.default_rng(0)
    X = rng.integers(2, size=(600, columns))
    y = 1.0 * (rng.random(600) < 0.3 + 0.25 * X[:, 0] + 0.2 * X[:, 1])
    close(linear().fit(X, y).coef_std_ / sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC1").bse[1], [1], 0.03)


@pytest.mark.parametrize(
    ("dtype", "sign", "name"),
    [(str, 1, "arm = treated"), (pd.CategoricalDtype(["other", "treated", "control"]), -1, "arm = control")],
)
def test_a_treatment_of_two_levels_is_named_by_the_second(dtype, sign, name, tmp_path):
    (X, y), learner = confounded(100), AdaptiveKernelRidge()
    numbers = pd.DataFrame({"arm": X[:, 0] > 1, "w": X[:, 1]})
    frame = numbers.assign(arm=np.where(numbers.arm, "treated", "control")).astype({"arm": dtype})
    expected = linear(estimator=learner).fit(numbers, y)
    akrr.save(linear(estimator=learner).fit(frame, y), tmp_path / "model")
    model = akrr.load(tmp_path / "model")
    close(model.coef_, sign * expected.coef_)
    close(model.predict(frame[:1]), expected.predict(numbers[:1]))
    assert name in repr(model.summary())
    with pytest.raises(ValueError, match=r"'arm' of X is a treatment with the levels.*'placebo'"):
        model.predict(frame.assign(arm="placebo"))
