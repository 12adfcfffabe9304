"""Warnings of a value that is probably a mistake, and of a column that only counts the rows."""

import numpy as np
import pandas as pd
import pytest
from oracles import wavy

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, PartiallyLinear, TwoStepKernelRidge
from akrr.exceptions import UnfamiliarRowsWarning
from akrr.kernels import Gaussian, PeriodicSpline

rng = np.random.default_rng(0)
HOUSES = pd.DataFrame({"area": rng.uniform(50, 200, 200), "built": np.r_[1900, 2010, rng.integers(1900, 2010, 198)]})
PRICE = HOUSES.area + 20 * np.cos(HOUSES.built / 10) + rng.standard_normal(200)
MODEL = AdaptiveKernelRidgeCV("matern", error_bars=True, random_state=0).fit(HOUSES, PRICE)
CALLS = {
    name: getattr(MODEL, name)
    for name in ("predict", "predict_parts", "predict_terms", "predict_gradient", "predict_interval", "sample_y")
} | {"std": lambda X: MODEL.predict(X, return_std=True), "cov": lambda X: MODEL.predict(X, return_cov=True)}


@pytest.mark.parametrize("year", [0, 19990])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_method_warns_once_with_the_column_the_value_and_the_range(call, year):
    with pytest.warns(UnfamiliarRowsWarning, match=f"'built' of X has the value {year}, .* 1900 to 2010") as caught:
        call(HOUSES.assign(built=year))
    assert [warning.filename for warning in caught] == [__file__]


def test_many_blocks_and_columns_make_one_warning(tmp_path):
    akrr.save(MODEL, tmp_path / "model")
    with pytest.warns(UnfamiliarRowsWarning, match="'area' .* and 1 more of the columns") as caught:
        akrr.load(tmp_path / "model").predict(pd.concat([HOUSES] * 200) * 1e3)
    assert len(caught) == 1


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, TwoStepKernelRidge])
def test_a_straight_trend_under_linear_extrapolation_is_no_mistake(estimator):
    model = estimator().fit(HOUSES, PRICE)
    assert model.predict(HOUSES.assign(area=1e4)).min() > 5e3
    with pytest.warns(UnfamiliarRowsWarning, match="'built'"):
        model.predict(HOUSES.assign(built=0))


def test_a_date_is_named_as_one_and_an_ordinary_forecast_passes():
    days = pd.DataFrame({"day": pd.date_range("2020-01-01", "2022-12-31", freq="W")})
    model = AdaptiveKernelRidge(extrapolation="auto").fit(days[:52], np.linspace(0, 1, 52))
    assert model.predict(days)[-1] == pytest.approx(3, abs=0.1)
    with pytest.warns(UnfamiliarRowsWarning, match="value 9999-01-01, .* 2020-01-05 to 2020-12-27"):
        model.predict(pd.DataFrame({"day": np.array(["9999-01-01"], "M8[s]")}))


def test_no_warning_for_a_column_that_is_periodic_unread_constant_or_long_tailed():
    X = np.c_[rng.random((300, 2)), np.zeros(300), rng.lognormal(0, 2, 300)]
    kernel = PeriodicSpline(period=1, columns=[0]) + Gaussian(columns=[2, 3])
    model = AdaptiveKernelRidge(kernel, linear_columns=[2, 3], extrapolation="auto").fit(X, np.sin(2 * np.pi * X[:, 0]))
    assert model.predict([[1000.25, 1e6, 1, 10 * X[:, 3].max()]])[0] == pytest.approx(1, abs=0.3)


def test_the_folds_of_an_effect_are_silent_and_its_prediction_warns_once():
    X, y = wavy(120)
    X[0, 2] = 1e4
    model = PartiallyLinear([1], estimator=AdaptiveKernelRidge(extrapolation="bounded"), random_state=0).fit(X, y)
    with pytest.warns(UnfamiliarRowsWarning) as caught:
        model.predict(X[1:] + np.array([1e3, 0, 0]))
    assert len(caught) == 1


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge(), AdaptiveKernelRidgeCV("matern")], ids=["plain", "search"])
@pytest.mark.parametrize("y", [PRICE, -PRICE, PRICE.round(-1)], ids=["rising", "falling", "with ties"])
def test_a_row_number_in_a_file_sorted_by_y_is_named(estimator, y):
    order = np.argsort(y.abs().to_numpy())
    with pytest.warns(UserWarning, match="'id' of X counts the rows"):
        estimator.fit(HOUSES.iloc[order].assign(id=range(200)), y.iloc[order])


@pytest.mark.parametrize("trend", [lambda t: t**2.0, np.sqrt, lambda t: t + 0.1 * np.sin(t**2), lambda t: t + PRICE])
def test_a_real_trend_is_not_taken_for_one(trend):
    steps = np.arange(200)
    assert AdaptiveKernelRidge().fit(HOUSES.assign(step=steps), trend(steps)).coef_[-1] > 0
