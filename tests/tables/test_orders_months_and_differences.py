"""The order of a category, the day of the month, and the difference of two nearly equal columns."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracles import close, gaussian, rms
from sklearn.base import clone

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr._learning.differences import nearly_equal_pairs
from akrr.kernels import Gaussian, Warped
from akrr.plotting import EffectsDisplay

SIZES = ["XS", "S", "M", "L", "XL"]
CELLS = ["L", "XS", "XL", "S", "L", None, "L", "XS"]
ORDERED = pd.DataFrame({"size": pd.Categorical(CELLS, SIZES, ordered=True)})


def ranks_by(model, X):
    return model.encoder_.transform(X)[:, list(model.encoder_.get_feature_names_out()).index("size: rank")]


@pytest.mark.parametrize(
    "table",
    [
        ORDERED,
        pl.DataFrame({"size": pl.Series(CELLS, dtype=pl.Enum(SIZES))}),
        pa.Table.from_pandas(ORDERED),
        dd.from_pandas(ORDERED, 2),
    ],
    ids=["pandas", "polars", "arrow", "dask"],
)
def test_an_ordered_type_gives_each_level_its_rank_even_one_that_no_row_has(table, tmp_path):
    model = AdaptiveKernelRidge(linear_penalty=1.0).fit(table, np.arange(8.0))
    akrr.save(model, tmp_path / "model")
    mean = np.mean([3, 0, 4, 1, 3, 3, 0])
    for own in model, akrr.load(tmp_path / "model"):
        close(ranks_by(own, pd.DataFrame({"size": [*SIZES, "XXL", None]})), [0, 1, 2, 3, 4, mean, mean])


def test_an_unordered_type_has_no_rank():
    X = ORDERED.assign(size=ORDERED["size"].cat.as_unordered())
    assert (
        "size: rank"
        not in AdaptiveKernelRidge(linear_penalty=1.0).fit(X, np.arange(8.0)).encoder_.get_feature_names_out()
    )


def test_an_ordered_category_does_as_well_as_its_ranks_and_is_drawn_in_order():
    rng = np.random.default_rng(0)
    names, ranks, x = rng.permutation([f"g{k}" for k in range(40)]), rng.integers(40, size=1200), rng.random(1200)
    f = np.sin(ranks / 5) * (1 + x)
    y = f + 0.3 * rng.standard_normal(1200)
    errors = []
    for column in ranks, names[ranks], pd.Categorical(names[ranks], names, ordered=True):
        X = pd.DataFrame({"grade": column, "x": x})
        model = AdaptiveKernelRidgeCV(random_state=0).fit(X[:200], y[:200])
        errors.append(rms(model.predict(X[200:]) - y[200:]))
    assert errors[2] < 1.02 * errors[0] < 0.95 * errors[1]
    drawn = EffectsDisplay.from_estimator(model, X, ["grade"]).effects[0].grid.tolist()
    assert drawn == [name for name in names if name in drawn]


def test_the_first_of_every_month_is_at_one_place_and_a_gradient_knows_each_months_length():
    days = pd.DataFrame({"day": pd.date_range("2023-01-01", periods=500)})
    model = AdaptiveKernelRidge(penalty=1e-3).fit(days, np.sin(days.day.dt.day / 5))
    features = pd.DataFrame(model.encoder_.transform(days), columns=model.encoder_.get_feature_names_out())
    angles = 2 * np.pi * (days.day.dt.day - 1) / days.day.dt.days_in_month
    close(
        features[["day: sin of month", "day: cos of month"]].to_numpy(),
        np.column_stack([np.sin(angles), np.cos(angles)]),
    )
    noon, minute = days + pd.Timedelta(hours=12), pd.Timedelta(minutes=1)
    close(model.predict_gradient(noon)[:, 0], 720 * (model.predict(noon + minute) - model.predict(noon - minute)), 1e-5)


def test_takings_that_rise_at_the_start_of_each_month_are_forecast():
    days = pd.DataFrame({"day": pd.date_range("2022-01-01", periods=912)})
    f = (10 + 3 * (days.day.dt.day <= 3) + (days.day.dt.day_of_week > 4)).to_numpy(float)
    y = f + 0.3 * np.random.default_rng(0).standard_normal(912)
    assert rms(AdaptiveKernelRidgeCV(random_state=0).fit(days[:730], y[:730]).predict(days[730:]) - y[730:]) < 0.45


def test_a_warped_kernel_sees_differences_after_its_columns():
    X = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 3)), columns=list("abc"))
    kernel = Warped(Gaussian([1.0, 2.0]), centre=0, width=np.inf, matrix=None, columns=["b"], differences=[("c", "a")])
    seen = np.column_stack([X.b, X.c - X.a])
    close(kernel(X), gaussian(seen, seen, np.array([1.0, 2.0])))
    model = AdaptiveKernelRidge(kernel, penalty=1e-3).fit(X, np.sin(X.c - X.a))
    changes = [(model.predict(X + step) - model.predict(X - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    close(model.predict_gradient(X), np.transpose(changes), 1e-6)
    with pytest.raises(ValueError, match="another backend than Fourier"):
        model.set_params(backend="fourier").fit(X, X.a)


@pytest.mark.parametrize(("differences", "message"), [([0, 1], "list of pairs"), ([("x", "kind")], "names a category")])
def test_bad_differences_are_refused(differences, message):
    X = pd.DataFrame({"x": np.arange(6.0), "kind": list("ababab")})
    with pytest.raises(ValueError, match=message):
        AdaptiveKernelRidge(Warped(Gaussian(), differences=differences)).fit(X, X.x)


def test_only_nearly_equal_columns_are_paired_and_none_twice():
    base, *small = np.random.default_rng(0).standard_normal((4, 500))
    X = np.column_stack([base, small[0], base + small[1] / 100, 2 * base, base + small[2] / 20 + 5, small[0]])
    assert nearly_equal_pairs(X, np.arange(6)) in ([[0, 2], [0, 4]], [[0, 2], [2, 4]])


def test_a_search_finds_what_depends_on_the_length_of_a_trip():
    rng = np.random.default_rng(0)
    start, length = rng.uniform(0, 1000, 700), rng.random(700)
    X = pd.DataFrame({"start": start, "end": start + length, "kind": rng.choice(list("abc"), 700)})
    y = np.sin(6 * length) + 0.1 * rng.standard_normal(700)
    model = AdaptiveKernelRidgeCV(random_state=0).fit(X[:300], y[:300])
    assert rms(model.predict(X[300:]) - y[300:]) < 0.12
    assert len(model.feature_importances_) == 3 and model.feature_importances_[2] < 0.02
    assert list(model.predict_terms(X)) == ["linear", "warped Matern 5/2", "warped Matern 1/2"]
    close(clone(model.best_estimator_).fit(X[:300], y[:300]).predict(X), model.predict(X), 1e-5)
    X.loc[:20, "kind"], X.loc[30, "start"] = "d", np.nan  # a refit adds features for these
    assert rms(clone(model.best_estimator_).fit(X[:300], y[:300]).predict(X[300:]) - y[300:]) < 0.13
