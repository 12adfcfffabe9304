"""Rows by name, a few rows at a time, and predictions in float32."""

import numpy as np
import pandas as pd
import pytest
from oracles import close, mixed, wavy

import akrr
from akrr import AdaptiveKernelClassifier, AdaptiveKernelRidge, AdaptiveKernelRidgeCV, PartiallyLinear

FRAME, y = mixed(120)
NEW = mixed(30, seed=1)[0]
SPARE = NEW.assign(note="spare").iloc[:, ::-1]
MODEL = AdaptiveKernelRidge().fit(FRAME, y)
TABLES = {
    "records": SPARE.to_dict("records"),
    "lists": SPARE.to_dict("list"),
    "series": dict(SPARE.items()),
    "arrays": {name: column.to_numpy() for name, column in SPARE.items()},
    "record array": SPARE.to_records(),
    "rows as series": [row for _, row in SPARE.iterrows()],
}


@pytest.mark.parametrize("rows", TABLES.values(), ids=TABLES)
def test_rows_are_matched_by_name(rows):
    close(MODEL.predict(rows), MODEL.predict(NEW))
    close(MODEL.encoder_.transform(rows), MODEL.encoder_.transform(NEW))
    close(MODEL.score(rows, y[:30]), MODEL.score(NEW, y[:30]))


def test_one_row_in_any_form_gets_what_it_gets_in_a_table():
    rows = NEW.assign(city=NEW.city.where(NEW.index % 5 > 0, "Bern").where(NEW.index % 7 > 0, " Rome "))
    for k, expected in enumerate(MODEL.predict(rows)):
        for row in rows.iloc[[k]], rows.iloc[k], rows.iloc[k].to_dict(), rows.to_records()[k]:
            close(MODEL.predict(row), [expected])


def test_every_method_and_estimator_takes_them():
    row, search = NEW.iloc[0].to_dict(), AdaptiveKernelRidgeCV("matern", error_bars=True).fit(FRAME, y)
    for method in search.predict_interval, search.predict_parts, search.predict_contributions:
        close(method(row), method(NEW[:1]))
    close(search.predict(row, return_std=True), search.predict(NEW[:1], return_std=True))
    close(search.predict_gradient(row)[:, 0], search.predict_gradient(NEW[:1])[:, 0])
    classifier = AdaptiveKernelClassifier().fit(FRAME, y > y.mean())
    close(classifier.predict_proba(row), classifier.predict_proba(NEW[:1]))
    effect = PartiallyLinear(["size"], estimator=AdaptiveKernelRidge(), random_state=0).fit(FRAME, y)
    close(effect.predict(row), effect.predict(NEW[:1]))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"size": 1.0, "city": "Rome", "day": "2021-01-01"}, r"no value for \['age'\]"),
        ([*TABLES["records"][:2], {"size": 1.0}], "Row 2 of X has no value"),
        ([TABLES["records"][0], [1, 2, 3, 4]], "one form"),
        (TABLES["lists"] | {"age": 30}, "age: one value"),
        (TABLES["lists"] | {"age": [30]}, "age: 1"),
        ({name: [] for name in FRAME}, "at least one"),
        (TABLES["series"] | {"age": NEW.age[::-1]}, "different orders"),
        (TABLES["records"][0] | {"size": "large"}, "Column 'size' of X held numbers"),
        (TABLES["records"][0] | {"size": np.inf}, "infinity"),
        (pd.Series([1.0, 2.0], ["size", "size"]), "twice"),
    ],
)
def test_bad_rows_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        MODEL.predict(rows)


def test_a_model_without_names_refuses_them():
    with pytest.raises(ValueError, match="without column names"):
        AdaptiveKernelRidge().fit(*wavy(20)).predict({"x0": 1, "x1": 2, "x2": 3})


def test_a_large_search_predicts_in_float32_within_a_thousandth_of_its_error(tmp_path):
    (X, y), T = wavy(700, noise=0.3), wavy(1000, seed=1)[0]
    search = AdaptiveKernelRidgeCV("matern", random_state=0).fit(X, y)
    predicted, allowed = search.predict(T), 1e-3 * np.sqrt(-search.best_score_)
    changes = abs(predicted - (T @ search.coef_ + search.intercept_ + search.basis_(T) @ search.dual_coef_))
    assert predicted.dtype == np.float64 and 1e-10 < changes.max() < allowed
    close(search.predict(T[:1]), predicted[:1], allowed)
    close(sum(search.predict_terms(T).values()), predicted, 1e-10)
    akrr.save(search, tmp_path / "model")
    close(akrr.load(tmp_path / "model").predict(T), predicted, 0)


@pytest.mark.parametrize(("n", "noise"), [(200, 0.3), (700, 1e-5)], ids=["small", "precise"])
def test_others_stay_in_float64(n, noise):
    (X, y), T = wavy(n, noise=noise), wavy(100, seed=1)[0]
    search = AdaptiveKernelRidgeCV("matern", random_state=0).fit(X, y)
    close(search.predict(T), T @ search.coef_ + search.intercept_ + search.basis_(T) @ search.dual_coef_, 1e-8)
