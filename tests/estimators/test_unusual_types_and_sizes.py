"""Unusual types, sizes and containers either work, or get a short error whose remedy does."""

import decimal
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray
from oracles import close, gaussian, wavy
from scipy import sparse
from sklearn.linear_model import LinearRegression

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, KernelRidge, PartiallyLinear
from akrr.kernels import Gaussian, PeriodicSpline, Scaled

X, y = wavy(100)
FRAME = pd.DataFrame(X, columns=list("abc"))


@pytest.mark.parametrize(("dtype", "start", "step"), [("f2", 2015, 1), ("f2", 100, 1 / 16), ("f4", 20_200_100, 2)])
def test_a_narrow_float_that_holds_its_numbers_exactly_fits_as_float64(dtype, start, step):
    steps = np.arange(40) % 4
    column = (start + step * steps)[:, None]
    close(AdaptiveKernelRidge().fit(column.astype(dtype), steps).predict(column), steps)


@pytest.mark.parametrize("unit", [1e-130, 1e80, 1e130])
@pytest.mark.parametrize("loss", ["squared_error", "huber"])
def test_the_unit_of_y_changes_nothing(unit, loss):
    usual, scaled = (AdaptiveKernelRidgeCV("matern", loss=loss, random_state=0).fit(X, own * y) for own in (1, unit))
    close(np.divide(scaled.predict_interval(X, adaptive=True), unit), usual.predict_interval(X, adaptive=True), 0.02)
    close(scaled.feature_importances_, usual.feature_importances_, 0.01)


@pytest.mark.parametrize("unit", [1e-130, 1e130])
def test_nor_does_it_to_an_effect(unit):
    model = PartiallyLinear([0], estimator=LinearRegression(), random_state=0)
    close(np.divide(model.fit(X, unit * y).coef_interval(), unit), model.fit(X, y).coef_interval())


@pytest.mark.parametrize(
    "model",
    [
        AdaptiveKernelRidge("periodic_spline"),
        AdaptiveKernelRidgeCV(Scaled(PeriodicSpline(2)) + Gaussian()),
        KernelRidge(kernel=PeriodicSpline()),
    ],
)
def test_a_spline_without_a_period_refuses_a_column_that_spans_more_than_one(model):
    hours = np.arange(48)[:, None] % 24
    with pytest.raises(ValueError, match=r"no period.*spans 23.*period=24"):
        model.fit(hours, np.cos(2 * np.pi * hours[:, 0] / 24))
    assert model.fit(hours / 24, np.cos(2 * np.pi * hours[:, 0] / 24)).predict([[0.0]]) > 0.8


def test_the_summary_shows_the_period():
    model = AdaptiveKernelRidge(PeriodicSpline(period=24, columns=["b"]) + Gaussian()).fit(FRAME, y)
    assert ["period", "24", "in", "b"] in [line.split() for line in repr(model.summary()).splitlines()]


def test_groups_of_mixed_types_are_labels():
    search = AdaptiveKernelRidgeCV(Gaussian(1.0), penalties=1e-3, random_state=0)
    expected = search.fit(X, y, groups=np.arange(100) % 4).best_score_
    assert search.fit(X, y, groups=np.array(["a", 1, "b", 2.5] * 25, object)).best_score_ == expected


LONG, HUGE = "x" * 10**6, pd.Series([10**400, *[1] * 99], dtype=object)


@pytest.mark.parametrize(
    ("table", "target", "message"),
    [
        (FRAME.assign(b=HUGE), y, "'b' of X holds a number above 1e308"),
        (FRAME, HUGE, "y holds a number above 1e308"),
        (FRAME.assign(b=1e141 * FRAME.b), y, r"'b' of X runs from .* below 1e\+140.*Rescale"),
        (pa.table(list(X.T), names=list("aba")), y, "two columns named 'a'.*rename_columns"),
        (xarray.DataArray(X).chunk(50), y, r"lazy DataArray.*X\.data"),
        (dask.delayed(X), y, r"X is a lazy Delayed.*X\.compute"),
        (X, dask.delayed(y), r"y is a lazy Delayed.*y\.compute"),
        (FRAME, [LONG] * 100, "y holds text, such as 'xxx"),
        (FRAME.assign(b=[LONG, *["2021-03-04"] * 99]), y, "'b' of X holds dates, but 'xxx"),
        (FRAME.assign(b=[LONG, *map(str, range(99))]), y, "'b' of X holds numbers as text, such as 'xxx"),
    ],
    ids=range(10),
)
def test_the_error_is_short_and_names_the_cause(table, target, message):
    with pytest.raises(ValueError, match=message) as caught:
        AdaptiveKernelRidge().fit(table, target)
    assert len(str(caught.value)) < 500


def test_the_remedies_work():
    expected = AdaptiveKernelRidge().fit(X, y).coef_
    close(AdaptiveKernelRidge().fit(xarray.DataArray(X).chunk(50).data, xarray.DataArray(y).chunk(50)).coef_, expected)
    decimals = dd.from_pandas(FRAME.map(decimal.Decimal), npartitions=2)
    with pytest.raises(ValueError, match=r"numbers as text.*astype\(float\)"):
        AdaptiveKernelRidge().fit(decimals, y)
    close(AdaptiveKernelRidge().fit(decimals.astype(float), y).coef_, expected)


def test_a_record_batch_keeps_its_names():
    model = AdaptiveKernelRidge(linear_columns=["b"]).fit(pa.RecordBatch.from_pandas(FRAME), y)
    close(model.predict(FRAME), AdaptiveKernelRidge(linear_columns=[1]).fit(X, y).predict(X))


def test_a_sum_of_hundreds_of_kernels_is_fitted_and_saved(tmp_path):
    scales = np.linspace(1, 3, 250)
    model = AdaptiveKernelRidge(sum(map(Gaussian, scales))).fit(X[:20], y[:20])
    close(model.kernel_(X), sum(gaussian(X, X, scale) for scale in scales))
    akrr.save(model, tmp_path / "model")
    for own in akrr.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        close(own.predict(X), model.predict(X))


@pytest.mark.parametrize(("estimator", "limit"), [(AdaptiveKernelRidge, "300MB"), (AdaptiveKernelRidgeCV, "900MB")])
def test_a_wide_sparse_table_is_refused_with_advice_that_works(estimator, limit, monkeypatch):
    monkeypatch.setenv("AKRR_MEMORY_LIMIT", limit)
    table = sparse.random_array((100, 50_000), density=0.05, format="csr", random_state=np.random.default_rng(0))
    with pytest.raises(MemoryError, match=r"TruncatedSVD.*KernelRidge"):
        estimator().fit(table, y)
    assert KernelRidge().fit(table, y).score(table, y) > 0.9
