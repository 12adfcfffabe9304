"""The estimators pass scikit-learn's checks, and work inside its tools."""

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from oracles import BACKENDS, close, wavy
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.inspection import partial_dependence
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.parallel import Parallel, delayed

from akrr import (
    AdaptiveKernelClassifier,
    AdaptiveKernelClassifierCV,
    AdaptiveKernelRidge,
    AdaptiveKernelRidgeCV,
    TwoStepKernelRidge,
)
from akrr._machine import threads
from akrr.kernels import Gaussian

X, y = wavy(90)


@pytest.mark.filterwarnings("ignore:The unpenalised linear part")
@parametrize_with_checks(
    [
        *(AdaptiveKernelRidge(backend=backend) for backend in BACKENDS),
        AdaptiveKernelRidge(backend="exact", solver="iterative"),
        *(TwoStepKernelRidge(backend=backend) for backend in ("exact", "nystrom")),
        *(  # the whole ladder of mu is the same on every basis, and slow
            AdaptiveKernelRidgeCV(Gaussian(3.0), linear_penalties=mus, backend=backend, n_components=200)
            for backend, mus in [("exact", "auto"), ("nystrom", [0.1, 1]), ("sketch", [0.1, 1]), ("fourier", [0.1, 1])]
        ),
        AdaptiveKernelRidgeCV(),
        *(AdaptiveKernelRidge(loss=loss) for loss in ("poisson", "gamma", "tweedie", "quantile")),
        AdaptiveKernelRidge(target_transform="log"),
        AdaptiveKernelRidgeCV(Gaussian(3.0), linear_penalties=[0.1, 1], loss="poisson"),
        *(AdaptiveKernelClassifier(backend=backend) for backend in ("exact", "nystrom")),
        AdaptiveKernelClassifierCV(Gaussian(3.0), penalties=[1e-3, 1e-2], linear_penalties=0.01),
    ],
    expected_failed_checks=lambda estimator: (
        {"check_regressor_multioutput": "it ignores the tag positive_only"}
        if getattr(estimator, "target_transform", None) == "log"
        else {}
    ),
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_in_a_pipeline_with_encoded_categories():
    frame = pd.DataFrame({"x": X[:, 0], "kind": np.resize(list("abc"), 90)})
    target = np.sin(2 * frame.x) + 3 * (frame.kind == "b")
    encode = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False), ["kind"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    model = AdaptiveKernelRidgeCV(Gaussian(columns=["x"]), linear_columns=["kind_b", "kind_c"], linear_penalties=0)
    close(make_pipeline(encode, model).set_output(transform="pandas").fit(frame, target)[-1].coef_, [3, 0, 0], 1e-3)


def test_a_parallel_grid_search_over_a_kernels_parameter():
    grid = {"kernel__length_scale": [0.01, 1.5, 1000]}
    parallel, serial = (GridSearchCV(AdaptiveKernelRidge(Gaussian()), grid, n_jobs=jobs).fit(X, y) for jobs in (2, 1))
    close(parallel.cv_results_["mean_test_score"], serial.cv_results_["mean_test_score"])
    assert parallel.best_estimator_.kernel_.length_scale == 1.5


def test_joblib_workers_are_not_oversubscribed():
    with joblib.parallel_backend("loky", inner_max_num_threads=1):
        assert Parallel(2)(delayed(threads.count)() for _ in range(2)) == [1, 1]


def test_a_transformed_target_and_partial_dependence():
    model = TransformedTargetRegressor(AdaptiveKernelRidge(), transformer=StandardScaler()).fit(X, y)
    close(model.predict(X), AdaptiveKernelRidge().fit(X, y).predict(X))
    effect = partial_dependence(AdaptiveKernelRidge().fit(X, X @ [1, 2, 3]), X, [1], grid_resolution=5)
    close(np.diff(effect["average"][0]), 2 * np.diff(effect["grid_values"][0]))


def test_metadata_routing_brings_weights_and_groups():
    w, groups = np.random.default_rng(0).random(90), np.arange(90) // 6
    model = AdaptiveKernelRidgeCV(Gaussian(1.0), random_state=0)
    expected = [
        model.fit(X[train], y[train], w[train], groups=groups[train]).score(X[test], y[test])
        for train, test in GroupKFold(3).split(X, y, groups)
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=True, groups=True).set_score_request(sample_weight=False)
        close(cross_val_score(model, X, y, cv=GroupKFold(3), params={"sample_weight": w, "groups": groups}), expected)
