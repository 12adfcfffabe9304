"""Shapley values, against their definition."""

import itertools
import math

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, close, laplacian, mixed, wavy

import akrr
from akrr import AdaptiveKernelClassifierCV, AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr._reading import contributions
from akrr.kernels import Gaussian, Laplacian, Matern, PeriodicSpline, Scaled, Warped
from akrr.plotting import ContributionsDisplay, EffectsDisplay

pytestmark = pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
FRAME, y = mixed(150)
NEW = mixed(20, seed=1)[0]


def by_definition(predict, row, background):
    """For frames. Each column's mean gain over all the sets of the others, weighted by how many orders give each."""
    names = list(row)
    sets = [own for size in range(len(names) + 1) for own in itertools.combinations(names, size)]
    mixtures = pd.concat([background.assign(**{name: row[name].iloc[0] for name in own}) for own in sets])
    predicted = predict(mixtures)
    worth = dict(zip(map(frozenset, sets), predicted.reshape(len(sets), -1, *predicted.shape[1:]).mean(1), strict=True))
    values = [
        sum(
            (worth[own | {name}] - worth[own]) / (len(names) * math.comb(len(names) - 1, len(own)))
            for own in worth
            if name not in own
        )
        for name in names
    ]
    return np.transpose([*values, worth[frozenset()]])


@pytest.fixture(params=["every mixture", "paths"])
def tolerance(request, monkeypatch):
    """As a share of the predictions' spread. On so few columns, paths are taken only if they are asked for."""
    if request.param == "every mixture":
        return 1e-9
    monkeypatch.setattr(contributions, "_MOST_EXACT_PREDICTIONS", 0)
    monkeypatch.setattr(contributions, "_FEWEST_PREDICTIONS", 4000)
    return 0.02


MODELS = {
    **{backend: AdaptiveKernelRidge(backend=backend, n_components=40, random_state=0) for backend in BACKENDS},
    "two steps": TwoStepKernelRidge("matern"),
    "a sum": AdaptiveKernelRidge(Scaled(Laplacian(), 2.0) + Warped(Matern(nu=0.5))),
    "a product": AdaptiveKernelRidge(Gaussian(columns=["size"]) * PeriodicSpline(period=365.25, columns=["day"])),
    "your own": AdaptiveKernelRidge(laplacian, penalty=1e-3),
    "a link": AdaptiveKernelRidge(loss="poisson"),
    "a transform": AdaptiveKernelRidge(target_transform="log"),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_they_are_shapley_values_and_add_up(model, tolerance):
    model.fit(FRAME, y - y.min() + 1)
    found, spread = model.predict_contributions(NEW[:2], FRAME[:10]), model.predict(FRAME).std()
    close(found.sum(axis=1), model.predict(NEW[:2]), 1e-10)
    close(found[1], by_definition(model.predict, NEW[1:2], FRAME[:10]), tolerance * spread)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifiers_are_those_of_its_decision_function(classes, tolerance):
    model = AdaptiveKernelClassifierCV(Matern(), penalties=1e-3).fit(FRAME, pd.qcut(y, classes, labels=False))
    expected = by_definition(model.decision_function, NEW[:1], FRAME[:10])
    close(
        model.predict_contributions(NEW[:1], FRAME[:10])[0], expected, tolerance * model.decision_function(FRAME).std()
    )


def test_a_gap_that_the_fit_never_met_and_a_new_level(tolerance):
    model, row = AdaptiveKernelRidge().fit(FRAME, y), NEW[:1].assign(size=np.nan, city="Bern")
    with pytest.warns(UserWarning, match="had none in the fit"):
        close(
            model.predict_contributions(row, FRAME[:4])[0], by_definition(model.predict, row, FRAME[:4]), 2 * tolerance
        )


def test_a_search_with_many_interacting_columns_is_within_two_percent():
    X = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (300, 10)), columns=list("abcdefghij"))
    model = AdaptiveKernelRidgeCV(random_state=0).fit(X, 4 * X.a * X.b * X.c + np.sin(2 * (X.d + X.e + X.f)))
    expected = by_definition(model.predict, X[-1:], X[:30])
    close(model.predict_contributions(X[-1:], X[:30])[0], expected, 0.02 * model.predict(X).std())


def test_a_linear_models_are_exact_at_any_width():
    X = np.random.default_rng(0).standard_normal((200, 40))
    model = AdaptiveKernelRidge(penalty=np.inf).fit(X, np.column_stack([X @ np.arange(40), X[:, 3]]))
    found = model.predict_contributions(X[:3], X[50:57])
    close(found[..., :-1], (X[:3, None] - X[50:57].mean(axis=0)) * model.coef_)


@pytest.fixture(scope="module")
def search():
    return AdaptiveKernelRidgeCV(random_state=0).fit(FRAME, y)


def test_a_search_keeps_rows_to_compare_with_and_a_plain_fit_asks_for_them(search, tmp_path):
    found = search.predict_contributions(NEW[:3])
    assert abs(found[0, -1] - y.mean()) < 0.05 * y.std()
    akrr.save(search, tmp_path / "model")
    for model in search, search.best_estimator_, akrr.load(tmp_path / "model"):
        close(model.predict_contributions(NEW[2:3]), found[2:], 1e-10)
    with pytest.raises(ValueError, match="as background"):
        AdaptiveKernelRidge().fit(FRAME, y).predict_contributions(NEW)


def test_no_cell_of_a_column_that_is_not_read_is_saved_among_them(tmp_path):
    X, y = wavy(40)
    model = AdaptiveKernelRidgeCV(Gaussian(1.0, columns=[0]), linear_columns=[1]).fit(X, y)
    akrr.save(model, tmp_path / "model")
    assert not any(cell.tobytes() in (tmp_path / "model").read_bytes() for cell in X[:, 2])
    close(akrr.load(tmp_path / "model").predict_contributions(X[:2]), model.predict_contributions(X[:2]))


def test_dask_rows_give_a_lazy_result():
    X, y = wavy(40)
    model = AdaptiveKernelRidge().fit(X, np.column_stack([y, -y]))
    close(model.predict_contributions(da.from_array(X[:6], (4, 3)), X).compute(), model.predict_contributions(X[:6], X))


def test_the_waterfall_leads_to_the_prediction(search):
    row = NEW.iloc[0].to_dict() | {"city": "$x^2$", "age": None}
    display = ContributionsDisplay.from_estimator(search, row)
    assert display.labels[1:] == ["city = $x^2$", f"day = {row['day']:%Y-%m-%d}", "age = (missing)"]
    last = display.ax_.patches[-1]
    close(last.get_x() + last.get_width(), search.predict(row)[0])
    assert not any(label.get_parse_math() for label in display.ax_.get_yticklabels())
    with pytest.raises(ValueError, match="one row; got 20"):
        ContributionsDisplay.from_estimator(search, NEW)


def test_the_waterfall_of_a_classifier_is_for_the_predicted_class_or_any_other():
    X, y = wavy(60, d=14)
    model = AdaptiveKernelClassifierCV(Matern(), penalties=1e-3).fit(X, pd.qcut(y, 3, labels=list("abc")))
    scores = model.decision_function(X[:1])[0]
    for output, expected in (None, scores.max()), ("b", scores[1]):
        display = ContributionsDisplay.from_estimator(model, X[0], X[:5], output=output)
        close(display.base + display.contributions.sum(), expected)
    assert display.ax_.get_yticklabels()[-1].get_text() == "4 other columns"


def test_a_pairs_map_is_the_mean_prediction_and_levels_rise_with_their_effect(search):
    pair, in_float32 = EffectsDisplay.from_estimator(search, FRAME[:40], [("size", "city"), "city"]).effects
    assert (np.diff(in_float32.whole[:, 0]) > 0).all() and (np.diff(pair.whole.mean(axis=(0, 2))) > 0).all()
    rows = FRAME[:40].assign(size=pair.grid[0][3], city="Rome")
    close(pair.whole[3, pair.grid[1].tolist().index("Rome"), 0], search.predict(rows).mean())
    with pytest.raises(ValueError, match="one column, or a pair"):
        EffectsDisplay.from_estimator(search, FRAME, [("size", "city", "age")])
