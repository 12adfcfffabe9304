"""Arguments are paired by position, and so are refused where their labels or their order say otherwise."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import close, wavy
from sklearn.base import clone
from sklearn.model_selection import KFold

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, KernelRidge, PartiallyLinear, TwoStepKernelRidge
from akrr.kernels import Gaussian, Warped

X, y = wavy(60)
FRAME, SERIES = pd.DataFrame(X, columns=list("abc")), pd.Series(y)
SORTED = FRAME.sort_values("b")
MODELS = [
    AdaptiveKernelRidge(),
    AdaptiveKernelRidgeCV(Gaussian(1.0), penalties=1e-3, linear_penalties=0),
    TwoStepKernelRidge(),
    KernelRidge(kernel="rbf"),
    PartiallyLinear([0], estimator=KernelRidge(), random_state=0),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


def reloaded(model, folder):
    akrr.save(model, folder / "model")
    return akrr.load(folder / "model")


@every_model
def test_the_same_row_labels_in_another_order_are_refused_with_both_remedies(model):
    model, in_order = clone(model).fit(FRAME, SERIES), SERIES.loc[SORTED.index]
    for method in model.fit, model.score:
        with pytest.raises(ValueError, match=r"different orders.*y\.loc\[X\.index\].*y\.to_numpy\(\)"):
            method(SORTED, SERIES)
        with pytest.raises(ValueError, match="X and sample_weight have the same index labels"):
            method(SORTED, in_order, SERIES.abs())
    assert model.score(SORTED, in_order) == pytest.approx(model.score(FRAME, SERIES))
    assert model.score(FRAME, SERIES.set_axis(range(30, 90))) == model.score(FRAME, y)  # no permutation: by position


@pytest.mark.parametrize("model", [MODELS[1], MODELS[4]])
def test_so_are_those_of_groups(model):
    with pytest.raises(ValueError, match="y and groups have the same index labels"):
        clone(model).fit(X, SERIES, groups=(SERIES > 0)[::-1])


def test_so_are_those_of_a_dask_frame_that_was_sorted_on_its_way_in():
    in_order = SERIES.loc[SORTED.index]
    for target in in_order, dd.from_pandas(in_order, npartitions=2, sort=False):
        with pytest.raises(ValueError, match=r"different orders.*sort=False"):
            AdaptiveKernelRidge().fit(dd.from_pandas(SORTED, npartitions=3), target)
        found = AdaptiveKernelRidge().fit(dd.from_pandas(SORTED, npartitions=3, sort=False), target)
        close(found.coef_, AdaptiveKernelRidge().fit(X, y).coef_)


@every_model
@pytest.mark.parametrize("labels", [[0, 1, 2], [(1, 2), (1, 3), (2, 2)]])
def test_columns_that_are_not_named_by_text_keep_their_order_too(model, labels, tmp_path):
    frame = FRAME.set_axis(labels, axis=1)
    model = clone(model).fit(frame, y)
    for own in model, reloaded(model, tmp_path):
        with pytest.raises(ValueError, match="not in the same order"):
            own.predict(frame.iloc[:, [0, 2, 1]])
        close(own.predict(frame.set_axis([7, 8, 9], axis=1)), model.predict(X))


@pytest.mark.parametrize("model", [MODELS[0], MODELS[3]])
def test_targets_in_another_order_are_not_scored(model, tmp_path):
    Y = pd.DataFrame({"u": y, "v": -3 * y})
    model = clone(model).fit(X, Y)
    for own in model, reloaded(model, tmp_path):
        with pytest.raises(ValueError, match=r"y has the columns of the fit.*\['u', 'v'\]"):
            own.score(X, Y[["v", "u"]])


@pytest.mark.parametrize("table", [FRAME, FRAME.assign(b=np.where(FRAME.b > 0, "up", "down"))], ids=["plain", "mixed"])
@pytest.mark.parametrize(
    "make",
    [
        lambda values: AdaptiveKernelRidge(linear_penalty=values),
        lambda values: AdaptiveKernelRidge(l1_penalty=values),
        lambda values: AdaptiveKernelRidge(Gaussian(values) + Warped(Gaussian(values), width=values)),
        lambda values: AdaptiveKernelRidgeCV(Gaussian(1.0), penalties=1e-3, linear_penalties=[values]),
    ],
)
def test_a_series_with_a_value_for_each_column_is_matched_by_name(make, table, tmp_path):
    model = make(pd.Series({"c": np.inf, "b": 2.0, "a": 0.1})).fit(table, y)
    expected = make([0.1, 2.0, np.inf]).fit(table, y).predict(table)
    close(model.predict(table), expected)
    close(reloaded(model, tmp_path).fit(table, y).predict(table), expected)
    with pytest.raises(ValueError, match=r"no value for \['a'\]"):
        make(pd.Series({"c": np.inf, "b": 2.0, "A": 0.1})).fit(table, y)


def test_so_is_one_for_each_target_and_one_candidate_by_itself():
    Y, values = pd.DataFrame({"u": y, "v": 3 * y}), pd.Series({"v": 2.0, "u": 0.1})
    close(KernelRidge(alpha=values).fit(X, Y).predict(X), KernelRidge(alpha=[0.1, 2.0]).fit(X, Y).predict(X))
    close(AdaptiveKernelRidge(loss="huber", huber_threshold=values).fit(X, Y).huber_threshold_, [0.1, 2.0])
    search = AdaptiveKernelRidgeCV(Gaussian(1.0), linear_penalties=pd.Series({"c": np.inf, "b": 0, "a": 1}))
    assert search.fit(FRAME, y).linear_penalty_.tolist() == [1, 0, np.inf]


# Lazy Polars frames

rng = np.random.default_rng(0)
ROWS = pl.DataFrame({"id": rng.integers(0, 300, 2000), "x": rng.random(2000)}).with_columns(y=3 * pl.col("x"))


@pytest.mark.parametrize(
    "query",
    [
        lambda rows: rows.group_by("id").mean(),
        lambda rows: rows.unique("id").filter(pl.col("x") > 0.1),
        lambda rows: rows.join(rows.select("id").unique(), on="id"),
        lambda rows: rows.sort("id"),
        lambda rows: rows.filter(pl.int_range(pl.len()).shuffle() < 100),
    ],
)
def test_a_lazy_frame_of_no_definite_order_is_refused(query):
    lazy, model = query(ROWS.lazy()), AdaptiveKernelRidge(penalty=np.inf).fit(ROWS.select("x"), ROWS["y"])
    for call in lambda: model.fit(lazy.select("x"), lazy.select("y")), lambda: model.predict(lazy.select("x")):
        with pytest.raises(ValueError, match=r"no definite order.*collect\(\)"):
            call()


@pytest.mark.parametrize(
    "query",
    [
        lambda rows: rows.filter(pl.col("x") > pl.col("x").mean()).drop_nulls().head(500),
        lambda rows: rows.with_columns(pl.col("id").alias("SORT\nBY")).with_row_index().cast({"id": pl.Float32}),
        lambda rows: pl.concat([rows, rows]),
        lambda rows: rows.group_by("id", maintain_order=True).mean().sort("id", maintain_order=True),
    ],
)
@pytest.mark.parametrize("kind", ["parquet", "csv", "ipc"])
def test_one_that_was_read_and_filtered_is_paired(query, kind, tmp_path):
    getattr(ROWS, f"write_{kind}")(tmp_path / "rows")
    lazy = query(getattr(pl, f"scan_{kind}")(tmp_path / "rows"))
    model = AdaptiveKernelRidge(penalty=np.inf).fit(lazy.select("x"), lazy.select("y"))
    close(model.coef_, [[3]])
    assert model.score(lazy.select("x"), lazy.select("y")) == pytest.approx(1)


def test_a_splitter_gets_a_lazy_y_as_numbers():
    search = clone(MODELS[1]).set_params(cv=KFold())
    assert search.fit(X, pl.DataFrame({"y": y}).lazy()).best_score_ == clone(search).fit(X, y).best_score_
