"""`score`, in memory and on Dask."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
from oracles import close, wavy
from sklearn.exceptions import NotFittedError, UndefinedMetricWarning
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline

from akrr import AdaptiveKernelRidge, TwoStepKernelRidge

X, y = wavy(300)
w = np.r_[np.zeros(100), np.random.default_rng(0).random(200)]  # whole partitions have no weight


def lazy(array, rows=70):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, TwoStepKernelRidge])
@pytest.mark.parametrize("weights", [None, w], ids=["plain", "weighted"])
@pytest.mark.parametrize("Y", [y, np.c_[y, 1e6 + y**2]], ids=["one target", "two targets"])
def test_the_score_of_dask_arrays_is_r2_score(estimator, weights, Y):
    model = estimator().fit(X[:50], Y[:50])
    expected = r2_score(Y, model.predict(X), sample_weight=weights)
    close(model.score(lazy(X), lazy(Y, 41), weights), expected)
    close(model.score(X, lazy(Y), None if weights is None else lazy(weights)), expected)


def test_the_score_of_dask_frames_is_r2_score():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model, table = AdaptiveKernelRidge().fit(frame[:50], y[:50]), dd.from_pandas(frame.assign(y=y, w=w), npartitions=4)
    close(model.score(table[["a", "b", "c"]], table.y, table.w), r2_score(y, model.predict(frame), sample_weight=w))
    with pytest.raises(ValueError, match="feature names"):
        model.score(table[["b", "a", "c"]], table.y)


def test_constant_targets_and_single_rows_score_as_in_memory():
    model = AdaptiveKernelRidge().fit(X, np.zeros(300))
    assert [model.score(lazy(X), np.full(300, level)) for level in (0.0, 1.0)] == [1.0, 0.0]
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(model.score(lazy(X[:1]), y[:1]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None,), "y is None"),
        ((y[1:],), "equally many rows"),
        ((np.c_[y, y],), "as many targets"),
        ((y * np.nan,), "y has missing values"),
        ((y, -w), "negative"),
        ((y, 0 * w), "weight is zero"),
    ],
)
def test_a_lazy_score_reports_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveKernelRidge().fit(X, y).score(lazy(X), *arguments)


def test_score_needs_a_fit():
    with pytest.raises(NotFittedError):
        AdaptiveKernelRidge().score(lazy(X), y)


def test_weights_are_routed_to_score():
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(AdaptiveKernelRidge().set_score_request(sample_weight=True)).fit(X[:50], y[:50])
        expected = r2_score(y, pipeline.predict(X), sample_weight=w)
        close([pipeline.score(rows, y, sample_weight=w) for rows in (X, lazy(X))], [expected, expected])
