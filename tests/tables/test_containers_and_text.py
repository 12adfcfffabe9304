"""Tables as users hold them: categories, missing values and dates, in every container."""

import datetime
import io
import tracemalloc
import unicodedata

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster
from oracles import BACKENDS, close, mixed, rms, wavy

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr._tables import inference

FRAME, y = mixed(300)
NEW, t = mixed(200, seed=1)


def fit(X, y=y, w=None, **arguments):
    return AdaptiveKernelRidge("matern", random_state=0, **arguments).fit(X, y, w)


MODEL = fit(FRAME)


def as_csv(frame):
    return io.BytesIO(frame.to_csv(index=False).encode())


FORMS = {
    "categorical": lambda f: f.astype({"city": "category"}),
    "other categories": lambda f: f.astype({"city": pd.CategoricalDtype(["Rome", "Bern", "Oslo", "Málaga"])}),
    "objects": lambda f: f.astype(object),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow types": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "nanoseconds": lambda f: f.astype({"day": "M8[ns]"}),
    "python dates": lambda f: f.assign(day=f.day.dt.date),
    "periods": lambda f: f.assign(day=f.day.dt.to_period("D")),
    "utc": lambda f: f.assign(day=f.day.dt.tz_localize("UTC")),
    "pandas csv": lambda f: pd.read_csv(as_csv(f)),
    "polars": pl.from_pandas,
    "polars types": lambda f: pl.from_pandas(f).cast({"city": pl.Categorical, "day": pl.Date, "age": pl.Int8}),
    "128 bits": lambda f: pl.from_pandas(f).cast({"age": pl.Int128}),
    "polars csv": lambda f: pl.read_csv(as_csv(f)),
    "lazy polars": lambda f: pl.from_pandas(f).lazy(),
    "pyarrow": pa.table,
    "pyarrow dictionary": lambda f: pa.table(f.astype({"city": "category"})),
    "dask": lambda f: dd.from_pandas(f, npartitions=4),
    "dask text": lambda f: dd.from_pandas(pd.read_csv(as_csv(f)), npartitions=70),
    "spaces": lambda f: f.assign(city=np.where(np.arange(len(f)) % 2, f.city + " ", "\xa0" + f.city)),
    "decomposed": lambda f: f.assign(city=f.city.map(lambda s: unicodedata.normalize("NFD", s), na_action="ignore")),
    "blanks": lambda f: f.assign(city=f.city.fillna("")),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_model_and_the_same_predictions(form):
    expected, model = MODEL.predict(NEW), fit(form(FRAME))
    close(model.predict(NEW), expected)
    close(np.asarray(MODEL.predict(form(NEW))), expected)
    assert model.feature_names_in_.tolist() == list(FRAME)


@pytest.mark.parametrize("form", [lambda f: f.to_numpy(object), lambda f: f.to_numpy(object).tolist()])
def test_object_arrays_and_lists(form):
    close(fit(form(FRAME)).predict(form(NEW)), MODEL.predict(NEW))


def test_the_features_are_the_columns_and_then_what_they_need():
    assert MODEL.encoder_.get_feature_names_out().tolist() == [
        *FRAME,
        "age is missing",
        *(f"day: {wave} of {cycle}" for cycle in ("week", "month", "year") for wave in ("sin", "cos")),
        *["city = Oslo", "city = Málaga", "city = Rome", "city is missing"],
    ]
    features, days = MODEL.encoder_.transform(NEW), NEW.day.to_numpy().astype("M8[D]").astype(float)
    close(features[:, [0, 2, 3, 4]], np.c_[NEW["size"], days, NEW.age.fillna(FRAME.age.median()), NEW.age.isna()])
    close(features[:, 5], np.sin(2 * np.pi * days / 7))
    close(features[:, 11:], np.eye(4)[features[:, 1].astype(int)])
    close(features[:, 13], NEW.city == "Rome")


def test_numeric_complete_columns_are_their_own_features():
    X, y = wavy(50)
    model = fit(X, y)
    close(model.encoder_.transform(X), X, 0)
    close(model.feature_coef_, model.coef_, 0)
    assert model.encoder_.get_feature_names_out().tolist() == ["x0", "x1", "x2"]


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge])
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_adaptive_estimators_learn_a_mixed_table_on_every_backend(estimator, backend):
    model = estimator(backend=backend, n_components=150, random_state=0).fit(FRAME, y)
    model = getattr(model, "best_estimator_", model)
    features = model.encoder_.transform(NEW)
    linear = features @ model.feature_coef_ + model.intercept_
    close(linear + model.basis_(features) @ model.dual_coef_, model.predict(NEW))
    assert model.coef_.shape == (4,) and model.coef_[1] == 0
    assert rms(model.predict(NEW) - t) < 0.6 * t.std()


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_encodes_where_the_rows_lie():
    frame, y = mixed(45_000)
    table, columns = dd.from_pandas(frame.assign(y=y), npartitions=7), list(frame)
    expected = fit(frame, y, n_components=60)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        model = fit(table[columns], table.y, n_components=60)
        close(model.predict(table[columns]).compute(), expected.predict(frame), 1e-3)
        close(model.score(table[columns], table.y), expected.score(frame, y), 1e-3)


def test_a_mapped_file_with_gaps_and_codes_is_never_loaded(tmp_path):
    X, y = wavy(600_000, 20)
    X[:, 0], X[::7, 1] = np.arange(len(X)) % 5, np.nan
    np.save(tmp_path / "X.npy", X.astype("f4"))
    mapped, peaks = np.load(tmp_path / "X.npy", mmap_mode="r"), []
    fit(mapped[:20_000], y[:20_000], n_components=10, categorical_columns=[0])  # compiles
    for n in 300_000, 600_000:
        tracemalloc.start()
        fit(mapped[:n], y[:n], n_components=10, categorical_columns=[0]).predict(mapped[:n])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < mapped[300_000:].nbytes / 2


def test_weights_are_repeats_and_the_order_of_the_rows_is_immaterial():
    w = np.random.default_rng(0).integers(0, 4, len(y))
    frame = FRAME.assign(city=FRAME.city.where(w > 0, "Bern"), size=FRAME["size"].where(w > 0))
    rows = np.random.default_rng(1).permutation(np.repeat(np.arange(len(y)), w))
    weighted, repeated = (
        fit(frame, y, w, extrapolation="bounded"),
        fit(frame.iloc[rows], y[rows], extrapolation="bounded"),
    )
    close(weighted.encoder_.transform(NEW), repeated.encoder_.transform(NEW))
    close(weighted.predict(NEW), repeated.predict(NEW))


# Categories


def test_a_search_learns_how_alike_the_levels_are():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.uniform(-2, 2, 300), "real": rng.choice(list("abc"), 300), "idle": rng.choice(list("abc"), 300)}
    )
    y = np.sin(frame.x * frame.real.map({"a": 1, "b": 2, "c": 3})) + 0.05 * rng.standard_normal(300)
    kernel = AdaptiveKernelRidgeCV("matern", random_state=0).fit(frame, y).kernel_
    assert kernel.length_scale[2] > 10 * kernel.length_scale[1]


def test_the_names_of_the_levels_do_not_matter():
    rename = {"city": {"Oslo": "z", "Málaga": "a", "Rome": "m"}}
    close(fit(FRAME.replace(rename)).predict(NEW.replace(rename)), MODEL.predict(NEW))


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV])
def test_an_unseen_level_predicts_as_a_typical_one(estimator):
    model, shares = estimator(random_state=0).fit(FRAME, y), FRAME.city.value_counts(normalize=True, dropna=False)
    each = np.array([model.predict(NEW.assign(city=city)) for city in shares.index])
    unseen = model.predict(NEW.assign(city="Bern"))
    assert rms(unseen - shares.to_numpy() @ each) < 0.3 * rms(each - shares.to_numpy() @ each)
    close(model.predict(NEW.assign(city="Bonn")), unseen, 0)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_thousands_of_levels_take_few_features_and_each_keeps_its_effect(solver):
    rng = np.random.default_rng(0)
    shop, effect = np.arange(4500) % 1500, rng.standard_normal(1500)
    frame = pd.DataFrame({"shop": [f"shop {k}" for k in shop], "x": rng.random(4500)})
    model = fit(frame, effect[shop] + 0.1 * rng.standard_normal(4500), backend="exact", solver=solver)
    assert len(model.feature_coef_) == 52
    assert rms(model.predict(frame[:1500]) - effect) < 0.3


@pytest.mark.parametrize("later", [float, "Int64", "float32", str, "category", object])
def test_codes_keep_their_meaning_in_any_type(later):
    codes = {"Oslo": 1, "Málaga": 20, "Rome": 3}
    frame, new = (f.assign(city=f.city.map(codes).fillna(7).astype(int)) for f in (FRAME, NEW))
    model = fit(frame, categorical_columns=["city"])
    close(model.predict(new.astype({"city": later})), MODEL.predict(NEW))


def test_codes_beyond_float64_and_in_arrays():
    ids = 2**60 + np.arange(300) % 3
    model = fit(ids[:, None], ids % 4, categorical_columns=[0])
    close(model.predict(ids[:3, None]), [0, 1, 2])


def test_levels_that_differ_in_case_warn_in_a_fit_and_are_matched_later():
    close(MODEL.predict(NEW.assign(city=NEW.city.str.lower())), MODEL.predict(NEW), 0)
    with pytest.warns(UserWarning, match="'city'.*only in case.*'Oslo' and 'oslo'"):
        model = fit(FRAME.assign(city=["oslo"] * 20 + FRAME.city[20:].tolist()))
    assert {"city = Oslo", "city = oslo"} < set(model.encoder_.get_feature_names_out())


def test_text_that_is_nearly_all_distinct_is_left_out_unless_declared():
    frame = FRAME.assign(name=[f"item {k // 2 if k < 20 else k}" for k in range(300)])
    with pytest.warns(UserWarning, match="'name' of X is left out.*'item 0'.*categorical_columns"):
        model = fit(frame)
    close(model.predict(NEW.assign(name=3.5)), MODEL.predict(NEW))
    assert "name = item 0" in fit(frame, categorical_columns=["name"]).encoder_.get_feature_names_out()


def test_the_levels_that_are_kept_are_bounded(monkeypatch):
    monkeypatch.setattr(inference, "MOST_LEVELS", 50)
    frame = FRAME.assign(name=[f"item {k // 2}" for k in range(300)])
    with pytest.warns(UserWarning, match="'name' of X is left out, since it has more than 50"):
        fit(frame)
    with pytest.raises(ValueError, match=r"'name' of X has more than 50 levels"):
        fit(frame, categorical_columns=["name"])


# Text that is something else


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        ([f"{k},5" for k in range(300)], "0,5"),
        ([f"${1000 + k:,}" for k in range(300)], r"\$1,000"),
        ([f"{k} 000,50 €" for k in range(300)], "0 000,50 €"),
        ([f"({k}.25)" for k in range(300)], r"\(0.25\)"),
        ([f"{k % 40}%" for k in range(300)], "0%"),
        ([f"{k % 40} kg" for k in range(300)], "0 kg"),
        ([f"{k % 24}:30" for k in range(300)], "0:30"),
        ([f"{k % 40} days 05:00:00" for k in range(300)], "0 days 05:00:00"),
        ([str(k / 8) for k in range(300)], "0"),
        ([*map(str, range(299)), "?"], r"\?"),
        ([*range(299), "n/a"], "n/a"),
        ([*map(str, range(30)), *["n/a"] * 270], "n/a"),
    ],
)
def test_numbers_as_text_are_refused_unless_declared(cells, shown):
    frame = FRAME.assign(price=cells)
    with pytest.raises(ValueError, match=f"'price' of X holds numbers as text, such as '{shown}'.*categorical_columns"):
        fit(frame)
    assert fit(frame, categorical_columns=["price"]).coef_[4] == 0


@pytest.mark.parametrize("levels", [["1", "2", "3", "4+"], [f"A{k}" for k in range(30)], ["1.2.10", "1.3.1"], ["May"]])
def test_labels_with_digits_are_categories(levels):
    assert f"kind = {levels[0]}" in fit(FRAME.assign(kind=np.resize(levels, 300))).encoder_.get_feature_names_out()


@pytest.mark.parametrize(
    "pattern",
    ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y %H:%M", "%d%b%Y", "%c"],
)
@pytest.mark.parametrize("distinct", [2, 300])
def test_dates_in_other_forms_ask_for_a_conversion(pattern, distinct):
    cells = np.resize(FRAME.day[:distinct].dt.strftime(pattern), 300)
    for call in fit, MODEL.predict:
        with pytest.raises(ValueError, match=r"'day' of X holds dates, but '.*\d' is not.*to_datetime"):
            call(FRAME.assign(day=cells))


@pytest.mark.parametrize("stray", ["n/a", "2021-02-30", "03/04/2021"])
def test_a_stray_cell_among_iso_dates_is_named(stray):
    with pytest.raises(ValueError, match=f"'day' of X holds dates, but '{stray}'"):
        fit(FRAME.assign(day=[stray, *FRAME.day[1:].astype(str)]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": ["?", *NEW.age[1:]]}, r"'age' of X held numbers in the fit, but holds text here, such as '\?'"),
        ({"size": NEW.day}, "'size' of X held numbers in the fit, but holds dates"),
        ({"day": 18_000}, "'day' of X held dates in the fit, but holds numbers here, such as 18000"),
        ({"day": NEW.day.dt.tz_localize("Asia/Tokyo")}, "no time zone in the fit.*Asia/Tokyo.*tz_localize"),
    ],
)
def test_a_column_that_has_changed_its_kind_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        MODEL.predict(NEW.assign(**change))


# Missing values


@pytest.mark.parametrize("blank", [np.nan, None, pd.NA, pd.NaT, ""])
def test_a_column_that_is_all_missing_in_one_batch_predicts_as_in_any_other(blank):
    frame = FRAME.assign(day=FRAME.day.where(np.arange(300) % 9 > 0))
    model, gaps = fit(frame), NEW[:5].assign(city=blank, age=blank, day=blank)
    among_others = NEW.copy()
    among_others.loc[:4, ["city", "age", "day"]] = None
    close(model.predict(gaps), model.predict(among_others)[:5])
    close(model.predict(pl.from_pandas(NEW[:5]).with_columns(city=None, age=None, day=None)), model.predict(gaps))


def test_a_gap_is_filled_and_flagged():
    X, y = wavy(200)
    X[::5, 1] = np.nan
    by_hand = np.c_[np.nan_to_num(X, nan=np.nanmedian(X[:, 1])), np.isnan(X[:, 1])]
    close(fit(X, y).predict(X), fit(by_hand, y).predict(by_hand))
    close(fit(np.ma.masked_invalid(X), y).predict(X), fit(by_hand, y).predict(by_hand))


def test_a_gap_in_a_column_that_had_none_is_averaged_over_with_a_warning():
    with pytest.warns(UserWarning, match="'size' of X has missing values, but had none") as caught:
        filled = MODEL.predict(pd.concat([NEW] * 100).assign(size=np.nan))
    close(filled[:200], np.mean([MODEL.predict(NEW.assign(size=size)) for size in FRAME["size"]], axis=0), 0.01)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_column_with_no_values_is_left_out():
    with pytest.warns(UserWarning, match="'note' of X is left out, since all its values are missing"):
        model = fit(FRAME.assign(note=np.nan))
    close(model.predict(NEW.assign(note="text")), MODEL.predict(NEW))


# Dates and durations


@pytest.mark.parametrize(
    ("step", "count", "cycles"),
    [
        ("min", 100, []),
        ("h", 72, ["day"]),
        ("D", 20, ["week"]),
        ("D", 70, ["week", "month"]),
        ("W", 110, ["month", "year"]),
        ("MS", 40, ["year"]),
        ("YS", 40, []),
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_dates_get_the_cycles_that_they_span_and_resolve(step, count, cycles, zone):
    frame = pd.DataFrame({"t": pd.date_range("2021-03-20 09:20", periods=count, freq=step, tz=zone)})
    names = fit(frame, np.arange(count)).encoder_.get_feature_names_out()
    assert [name.removeprefix("t: sin of ") for name in names[1::2]] == cycles


def test_the_day_follows_the_local_clock_and_later_rows_may_be_in_any_zone():
    moments = pd.Series(pd.date_range("2021-01-01", periods=1500, freq="5h", tz="America/New_York"))
    y = np.sin(2 * np.pi * moments.dt.hour / 24)
    model = fit(moments.to_frame("t"), y, penalty=np.inf)
    in_tokyo, by_file = (moments.dt.tz_convert(zone).to_frame("t") for zone in ("Asia/Tokyo", "dateutil/Asia/Tokyo"))
    close(fit(by_file, y).encoder_.transform(by_file.astype(object)), fit(in_tokyo, y).encoder_.transform(in_tokyo))
    offset = moments.dt.tz_convert(datetime.timezone(datetime.timedelta(hours=5, minutes=30))).to_frame("t")
    for later in (
        in_tokyo,
        pl.from_pandas(in_tokyo),
        pa.table(in_tokyo),
        in_tokyo.astype(str),
        in_tokyo.astype(object),
        offset,
    ):
        close(model.predict(later), y)
    close(
        fit(offset, y).encoder_.transform(offset),
        fit(naive := offset.t.dt.tz_localize(None).to_frame(), y).encoder_.transform(naive),
    )


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_slopes_are_per_day_in_any_unit(unit):
    hours = np.arange(100) * 7
    waits = pd.DataFrame({"wait": hours.astype("m8[h]").astype(f"m8[{unit}]")})
    for frame in waits, waits.astype(object), pa.table(waits), waits + np.datetime64("1969-12-25"), waits.to_numpy():
        close(fit(frame, hours, penalty=np.inf).coef_, [24])


def test_times_of_day_are_numbers():
    frame = pd.DataFrame({"start": [datetime.time(hour, 30) for hour in range(24)]})
    for form in frame, pl.from_pandas(frame):
        close(fit(form, np.arange(24), penalty=np.inf).coef_, [24])
