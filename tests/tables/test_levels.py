"""A cell's level is its own, whatever else is in its batch and whichever library holds it."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import Quadratic, close

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr.kernels import Gaussian, Polynomial

MOMENTS = pd.to_datetime(["2021-03-04 00:00", "2021-03-04 10:30", "2022-01-01 00:00"])
LEVELS = {
    "intervals": pd.cut([10, 30, 80], [0, 18, 65, 100]).astype("interval[int64]"),
    "dates": MOMENTS.as_unit("ns"),
    "zoned dates": MOMENTS.tz_localize("Europe/Oslo"),
    "durations": pd.to_timedelta([1, 24, 50], unit="h").as_unit("ns"),
    "float32": np.float32([0.1, 0.2, 3]),
    "large integers": 2**60 + np.arange(3),
}


def in_pandas(levels, codes):
    return pd.DataFrame({"c": pd.Categorical.from_codes(codes, levels)})


def in_arrow(levels, codes):
    return pa.array(pd.Series(levels)).take(pa.array(np.array(codes), mask=np.array(codes) < 0))


HOLDERS = {
    "pandas": in_pandas,
    "dask": lambda *given: dd.from_pandas(in_pandas(*given), npartitions=2),
    "pandas on arrow": lambda *given: pa.table({"c": in_arrow(*given)}).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda *given: pl.DataFrame({"c": pl.from_arrow(in_arrow(*given))}),
    "arrow": lambda *given: pa.table({"c": in_arrow(*given)}),
    "arrow dictionary": lambda *given: pa.table({"c": in_arrow(*given).dictionary_encode()}),
    "null in the dictionary": lambda *given: pa.table({"c": in_arrow(*given).dictionary_encode("encode")}),
}


def fit(X, y, **options):
    return AdaptiveKernelRidge(penalty=np.inf, **options).fit(X, y)


@pytest.mark.parametrize("kind", LEVELS)
@settings(max_examples=40)
@given(data=st.data(), has_gaps=st.booleans(), batch=st.lists(st.integers(-1, 2), min_size=1, max_size=5))
def test_a_level_depends_on_neither_its_batch_nor_its_library(kind, data, has_gaps, batch):
    holders = st.sampled_from(["pandas", "dask"] if kind == "intervals" else list(HOLDERS))
    fitted, asked = HOLDERS[data.draw(holders)], HOLDERS[data.draw(holders)]
    codes, means = [0, 1, 2, *[-1] * has_gaps] * 3, np.array([1.0, 2.0, 6.0, 3.0])  # the last is the mean of the others
    model = fit(fitted(LEVELS[kind], codes), means[codes], categorical_columns=["c"])
    close(np.asarray(model.predict(asked(LEVELS[kind], batch))), means[batch])


def test_intervals_and_float32_keep_their_levels_when_a_user_widens_the_type():
    for kind, wider in ("intervals", "interval[float64]"), ("float32", "f8"):
        frame = pd.DataFrame({"c": LEVELS[kind]})
        close(
            fit(pd.concat([frame] * 3), [1, 2, 6] * 3, categorical_columns=[0]).predict(frame.astype(wider)), [1, 2, 6]
        )


def test_decimals_keep_their_levels_at_any_scale_and_versions_as_text_do_not_merge():
    model = fit(pl.DataFrame({"c": [*map(Decimal, ["1.1", "1.25"])] * 3}), [1, 3] * 3, categorical_columns=[0])
    close(model.predict(pl.DataFrame({"c": [Decimal("1.1")]})), [1])
    close(model.predict(pl.DataFrame({"c": ["1.100"]})), [2])


def test_large_integers_stay_apart_in_lists_and_masked_arrays_and_are_refused_as_floats():
    ids = LEVELS["large integers"]
    model = fit([[int(own), 0.5] for own in ids] * 3, [1, 2, 6] * 3, categorical_columns=[0])
    close(model.predict(np.ma.masked_equal(np.c_[[*ids, -1], [0] * 4], -1)), [1, 2, 6, 3])
    with pytest.raises(ValueError, match=r"Column 0 of X holds floats.*Int64"):
        model.predict(np.c_[ids, [0.5] * 3])


def test_a_word_among_numbers_as_text_makes_them_labels_and_a_placeholder_does_not():
    y, new = np.arange(4.0).repeat(5), pd.DataFrame({"cylinders": ["5"]})
    close(fit(pd.DataFrame({"cylinders": np.repeat(["4", "6", "8", "rotary"], 5)}), y).predict(new), [1.5])
    for placeholder in "?", "n/a", "Unknown":
        with pytest.raises(ValueError, match="held a few numbers as text"):
            fit(pd.DataFrame({"cylinders": np.repeat(["4", "6", "8", placeholder], 5)}), y).predict(new)


@pytest.mark.parametrize("pattern", ["{}", "{} mg", "${}.50"])
def test_a_new_number_among_a_few_as_text_is_refused_unless_they_are_declared_labels(pattern):
    doses = np.arange(10, 70, 10).repeat(5)
    frame, new = (pd.DataFrame({"dose": [pattern.format(dose) for dose in own]}) for own in (doses, [15, 55]))
    model = fit(frame, doses)
    close(model.predict(frame), doses)
    close(model.predict(pd.DataFrame({"dose": ["other"]})), [35])
    with pytest.raises(ValueError, match=r"'dose' of X held a few numbers as text.*15.*categorical_columns"):
        model.predict(new)
    close(fit(frame.astype("category"), doses).predict(new), [35, 35])


def test_booleans_that_dask_has_made_text_are_read():
    frame = pd.DataFrame({"flag": pd.Series([True, False, None] * 4, dtype=object)})
    y = np.array([1.0, 2.0, 6.0] * 4)
    close(fit(frame, y).predict(dd.from_pandas(frame, npartitions=2)).compute(), y)


SHOPS = pd.DataFrame({"shop": [f"shop {k % 60}" for k in range(240)], "x": np.arange(240) % 7})
SALES = np.resize(np.random.default_rng(0).standard_normal(60), 240)


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge])
def test_the_fourier_backend_refuses_levels_that_it_would_not_see(estimator):
    with pytest.raises(ValueError, match=r"'shop' of X has more than 50 levels.*nystrom.*sketch.*exact"):
        estimator(backend="fourier").fit(SHOPS, SALES)


@pytest.mark.parametrize("kernel", [Polynomial(2), Quadratic()])
def test_so_does_a_kernel_unless_another_term_sees_them(kernel):
    with pytest.raises(ValueError, match=r"'shop' of X has more than 50 levels.*Gaussian"):
        AdaptiveKernelRidge(kernel).fit(SHOPS, SALES)
    assert AdaptiveKernelRidge(kernel + Gaussian(columns=["shop"])).fit(SHOPS, SALES).score(SHOPS, SALES) > 0.99
