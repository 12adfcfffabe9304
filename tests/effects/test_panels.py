"""`PartiallyLinear` with categories among the other columns. The within estimator is the oracle."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import close
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import akrr
from akrr import AdaptiveKernelRidge, PartiallyLinear
from akrr.kernels import Gaussian

SHRINKING = AdaptiveKernelRidge(penalty=0.01, linear_penalty=0.1)
CURVED = AdaptiveKernelRidge(Gaussian(1.0, columns=["w"]), penalty=1e-3, linear_columns=["w"])


def panel(firms, years, seed=0, level=1.0):
    """The effect of D is 1. Each firm's level is in both D and y, and so is a curve of w."""
    rng, firm = np.random.default_rng(seed), np.repeat(np.arange(firms), years)
    a, w = level * rng.standard_normal(firms)[firm], rng.uniform(-2, 2, len(firm))
    D = a + np.sin(2 * w) + rng.standard_normal(len(firm))
    y = D + 2 * a + np.sin(2 * w) + rng.standard_normal(len(firm))
    return pd.DataFrame({"D": D, "firm": [f"firm {k}" for k in firm], "w": w}), y, firm


def within(columns, y, *categories, weights=1.0, groups=None):
    dummies = [pd.get_dummies(own, dtype=float).to_numpy()[:, min(k, 1) :] for k, own in enumerate(categories)]
    errors = {"cov_type": "HC1"} if groups is None else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    found = sm.WLS(y, np.column_stack([*columns, *dummies]), weights).fit(**errors)
    return found.params[0], found.bse[0]


def effect(learner=SHRINKING, **options):
    return PartiallyLinear(["D"], estimator=learner, random_state=0, **options)


@pytest.mark.parametrize("shape", [(20, 15), (120, 4), (100, 2)])
@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("cv", [5, KFold(3, shuffle=True, random_state=0)])
def test_with_no_other_column_it_is_the_within_estimator(shape, is_clustered, cv):
    X, y, firm = panel(*shape)
    model = effect(cv=cv).fit(X[["D", "firm"]], y, groups=firm if is_clustered else None)
    estimate, error = within([X.D], y, firm, groups=firm if is_clustered else None)
    error *= np.sqrt(1 - 1 / shape[1]) if is_clustered else 1  # statsmodels charges for levels within groups too
    close(model.coef_, [estimate], 1e-6)
    close(model.coef_std_ / error, [1], 0.01)


def test_so_it_is_with_two_categories_weights_and_missing_rows():
    (X, y, firm), rng = panel(40, 6), np.random.default_rng(1)
    year, w = np.arange(240) % 6, rng.uniform(1, 3, 240) * (rng.random(240) < 0.8)
    X, y = X[["D", "firm"]].assign(D=X.D + year, year=pd.Categorical(year)), y + year**2
    learner = make_pipeline(OneHotEncoder(handle_unknown="ignore"), Ridge(5.0))
    close(
        effect(learner).fit(X, y, w).coef_,
        [within([X.D[w > 0]], y[w > 0], firm[w > 0], year[w > 0], weights=w[w > 0])[0]],
        0.01,
    )


def test_the_size_of_the_levels_changes_nothing():
    small, large = (effect().fit(*panel(60, 4, level=level)[:2]) for level in (0.0, 100.0))
    close(large.coef_interval(), small.coef_interval(), 1e-6)


@pytest.mark.parametrize("shape", [(30, 10), (120, 4)])
@pytest.mark.parametrize("is_clustered", [False, True])
def test_its_interval_covers(shape, is_clustered):
    """A quick version of benchmarks/effects.py."""
    covered, gaps = [], []
    for seed in range(25):
        X, y, firm = panel(*shape, seed)
        model = effect(CURVED, cv=2).fit(X, y, groups=firm if is_clustered else None)
        (lower,), (upper,) = model.coef_interval()
        covered.append(lower <= 1 <= upper)
        gaps.append(model.coef_[0] - within([X.D, np.sin(2 * X.w)], y, firm)[0])
    assert np.mean(covered) >= 0.84 and abs(np.mean(gaps)) < 0.01 and np.std(gaps) < 0.03


def test_a_long_panel_learns_its_rough_curve_from_some_of_the_firms(monkeypatch):
    monkeypatch.setattr("akrr._effects.levels._CURVE_ROWS", 300)
    X, y, firm = panel(250, 4)
    close(effect(CURVED, cv=2).fit(X, y).coef_, [within([X.D, np.sin(2 * X.w)], y, firm)[0]], 0.02)


def test_the_default_learner_fits_a_panel():
    X, y, firm = panel(40, 4)
    model = effect(None, cv=2).fit(X, y, groups=firm)
    assert abs(model.coef_[0] - within([X.D, np.sin(2 * X.w)], y, firm)[0]) < 0.6 * model.coef_std_[0]
    assert "clustered in 40 groups" in repr(model.summary())


@pytest.mark.parametrize("spelling", ["declared", "dummies", "dummies but one"])
def test_the_category_may_be_codes_or_dummies_and_its_levels_are_predicted_and_saved(spelling, tmp_path):
    X, y, firm = panel(30, 6, level=10.0)
    expected, learner = effect(CURVED).fit(X, y, groups=firm), CURVED
    if spelling == "declared":
        X, learner = (
            X.assign(firm=firm),
            akrr.AdaptiveKernelRidge(**CURVED.get_params(False) | {"categorical_columns": [0]}),
        )
    else:
        X = pd.get_dummies(X, drop_first=spelling == "dummies but one")
    model = effect(learner).fit(X, y, groups=firm)
    close(model.coef_, expected.coef_, 0.03)
    akrr.save(model, tmp_path / "model")
    assert 0.7 < np.std(akrr.load(tmp_path / "model").predict(X) - y) < 1.05


@pytest.mark.parametrize("is_clustered", [False, True])
def test_splits_that_hide_every_tested_level_are_refused(is_clustered):
    X, y, firm = panel(20, 5)
    with pytest.raises(ValueError, match=r"'firm' of X.*unseen.*number of folds"):
        effect(cv=list(GroupKFold().split(X, groups=firm))).fit(X, y, groups=firm if is_clustered else None)


def test_splits_are_used_as_given():
    (X, y, firm), seen = panel(20, 5), []

    class Spy(LinearRegression):
        def fit(self, X, y):
            seen.append(X[:, 0].tolist())
            return super().fit(X, y)

    splits = list(KFold(2, shuffle=True, random_state=0).split(X))
    effect(make_pipeline(make_column_transformer(("passthrough", ["w"])), Spy()), cv=splits).fit(X, y, groups=firm)
    assert seen[::2] == [X.w[train].tolist() for train, _ in splits]


def test_a_treatment_that_the_levels_determine_is_refused():
    X, y, firm = panel(30, 5)
    with pytest.raises(ValueError, match=r"determine the treatment 'D'.*constant within each level of column 'firm'"):
        effect().fit(X.assign(D=firm % 2), y)
    with pytest.raises(ValueError, match=r"determine the treatment 'D'.*linear function"):
        effect().fit(X.assign(D=np.sin(firm) + X.w), y)
