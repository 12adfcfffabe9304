"""The classifier's search: its splits and scores, hard tables, and reading and saving what it finds."""

import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, close, mixed, wavy
from scipy.special import expit
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import (
    StratifiedGroupKFold,
    StratifiedKFold,
    TimeSeriesSplit,
    cross_val_score,
    cross_validate,
)

import akrr
from akrr import AdaptiveKernelClassifier, AdaptiveKernelClassifierCV
from akrr._tuning import folds
from akrr.kernels import Gaussian
from akrr.plotting import EffectsDisplay

pytestmark = pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
GIVEN = {"kernel": Gaussian(1.5), "penalties": 1e-3, "linear_penalties": 0.01}


def search(*kernel, **options):
    return AdaptiveKernelClassifierCV(*kernel, random_state=0, **options)


def in_classes(n, classes, seed=0):
    X, y = wavy(n, seed=seed, noise=0.5)
    return X, np.argsort(np.argsort(y)) * classes // n


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("has_groups", [False, True])
def test_a_number_of_folds_scores_as_scikit_learn_does(classes, has_groups):
    (X, y), groups = in_classes(100, classes), np.arange(100) % 17 if has_groups else None
    X, y = X[np.argsort(y, kind="stable")], np.sort(y)
    plain = AdaptiveKernelClassifier(Gaussian(1.5), penalty=1e-3, linear_penalty=0.01)
    splitter = (StratifiedGroupKFold if has_groups else StratifiedKFold)(3)
    expected = cross_val_score(plain, X, y, groups=groups, cv=splitter, scoring="neg_log_loss").mean()
    for cv in splitter, 3:
        close(
            search(cv=cv, **GIVEN).fit(X, y, groups=groups).best_score_,
            expected,
            1e-5 if cv != 3 else 0.05 * has_groups + 1e-5,
        )


def test_class_weights_enter_the_score_and_not_the_folds():
    (X, y), splits = in_classes(90, 3), [(np.arange(90) % 3 > 0, np.arange(90) % 3 == 0)]
    y[np.arange(90) % 3 == 0], y[np.arange(90) % 3 > 0] = np.arange(30) % 3, np.arange(60) % 3
    weights, (train, test) = {0: 5, 1: 1, 2: 2}, splits[0]
    plain = AdaptiveKernelClassifier(Gaussian(1.5), penalty=1e-3, linear_penalty=0.01, class_weight=weights)
    expected = log_loss(
        y[test], plain.fit(X[train], y[train]).predict_proba(X[test]), sample_weight=np.array([5, 1, 2])[y[test]]
    )
    close(search(cv=splits, class_weight=weights, **GIVEN).fit(X, y).best_score_, -expected, 1e-5)
    equal = search(class_weight=dict.fromkeys(range(3), 7), **GIVEN).fit(X, y)
    close(equal.best_score_, search(**GIVEN).fit(X, y).best_score_)


def test_each_fold_gets_its_share_of_each_class():
    classes = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [85, 10, 5]))
    shares = folds.dealt(np.ones(100), 5, np.random.default_rng(0), classes)
    assert (shares @ np.eye(3)[classes]).tolist() == [[17, 2, 1]] * 5


@pytest.mark.parametrize("backend", BACKENDS)
def test_probabilities_are_near_the_true_ones(backend):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (3000, 3))
    p = expit(2 * np.sin(2 * X[:, 0]) + X[:, 1])
    y = rng.random(3000) < p
    model = search(backend=backend, n_components=100).fit(X[:600], y[:600])
    found = model.predict_proba(X[600:])[:, 1]
    assert np.mean(abs(found - p[600:])) < 0.06
    assert abs(-model.best_score_ - log_loss(y[600:], found)) < 0.06


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "model", [search(), AdaptiveKernelClassifier(), AdaptiveKernelClassifier(linear_penalty=0)], ids=str
)
def test_separable_classes(classes, model):
    y = np.arange(120) % classes
    X = np.random.default_rng(0).standard_normal((120, 2)) + 10 * y[:, None]
    model = clone(model).fit(X[:60], y[:60])
    assert np.isfinite(model.predict_log_proba(X)).all() and log_loss(y[60:], model.predict_proba(X[60:])) < 0.15


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("others", [1, 2])
@pytest.mark.parametrize("cv", [None, 3, TimeSeriesSplit(2)], ids=["own", "number", "time"])
def test_a_class_of_one_or_two_rows(rows, others, cv):
    X, y = in_classes(60, others)
    y[-rows:] = 9
    probabilities = search(cv=cv).fit(X, y).predict_proba(wavy(200, seed=1)[0])
    assert probabilities.shape == (200, others + 1) and 0 < probabilities[:, -1].mean() < 0.15


def test_one_positive_in_a_hundred():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((23_000, 3))
    p = expit(1.5 * X[:, 0] + abs(X[:, 1]) - 6.6)
    y = rng.random(len(X)) < p
    found = search().fit(X[:3000], y[:3000]).predict_proba(X[3000:])[:, 1]
    assert roc_auc_score(y[3000:], found) > roc_auc_score(y[3000:], p[3000:]) - 0.1  # it has seen 22 positives
    assert 0.7 < found.mean() / y[:3000].mean() < 1.4


def test_a_hundred_classes():
    rng, y = np.random.default_rng(0), np.arange(800) % 100
    X = 3 * rng.standard_normal((100, 5))[y] + 0.5 * rng.standard_normal((800, 5))
    model = search().fit(X[:400], y[:400])
    assert model.score(X[400:], y[400:]) > 0.9 and log_loss(y[400:], model.predict_proba(X[400:])) < 0.5


def test_rows_that_are_equal_but_for_their_label():
    X = np.repeat(np.arange(6.0), 100)[:, None]
    shares = np.array([0.11, 0.83, 0.5, 0.92, 0.25, 0.61])
    y = (np.arange(100) < 100 * shares[:, None]).ravel()
    close(search().fit(X, y).predict_proba(X[::100])[:, 1], shares, 0.06)
    close(search().fit(np.ones((600, 1)), y).predict_proba([[1.0]])[0, 1], y.mean(), 1e-3)


@pytest.fixture(scope="module", params=[2, 3])
def of_a_frame(request):
    frame, y = mixed(150)
    labels = pd.qcut(y, request.param, labels=["low", "<mid>", "top"][: request.param]).astype(str)
    return search(class_weight={"low": 2}).fit(frame, labels), frame, labels


def test_what_is_read_of_it_is_on_the_scale_of_the_decision_function(of_a_frame):
    model, frame = of_a_frame[0], mixed(60, seed=1)[0]
    decision = model.decision_function(frame)
    close(sum(model.predict_parts(frame)), decision)
    close(sum(model.predict_terms(frame).values()), decision)
    change = model.decision_function(frame.assign(size=frame["size"] + 1e-6)) - decision
    close(model.predict_gradient(frame)[..., 0], change / 1e-6, 1e-2 * abs(change).max() / 1e-6)
    effect = EffectsDisplay.from_estimator(model, frame[:50], ["size"]).effects[0]
    close(effect.whole[0].squeeze(), model.decision_function(frame[:50].assign(size=effect.grid[0])).mean(axis=0))
    close(model.feature_importances_.sum(), 1)
    summary = model.summary()
    assert f"{len(model.classes_)} classes" in str(summary) and "log loss" in str(summary)
    assert "<mid>" in str(summary) and "<mid>" not in summary._repr_html_()


def test_a_free_search_has_no_slopes_but_its_best_estimator_refits(of_a_frame):
    model, frame, labels = of_a_frame
    assert not hasattr(model, "coef_") and model.best_estimator_.coef_.shape[1] == 4
    close(clone(model.best_estimator_).fit(frame, labels).predict_proba(frame), model.predict_proba(frame), 1e-4)


def test_it_is_saved_whole(of_a_frame, tmp_path):
    model, frame, _ = of_a_frame
    akrr.save(model, tmp_path / "model")
    loaded = akrr.load(tmp_path / "model")
    close(loaded.predict_proba(frame), model.predict_proba(frame), 0)
    assert loaded.get_params() == model.get_params() and str(loaded.summary()) == str(model.summary())
    assert loaded.predict(frame).tolist() == model.predict(frame).tolist() and loaded.best_score_ == model.best_score_


def test_scorers_and_calibration_take_it():
    X, y = in_classes(120, 2)
    y = np.array(["no", "yes"])[y]
    scores = cross_validate(search(**GIVEN), X, y, cv=2, scoring=["roc_auc", "neg_log_loss", "f1_macro"])
    assert scores["test_roc_auc"].min() > 0.9 and scores["test_neg_log_loss"].min() > -0.5
    assert CalibratedClassifierCV(search(**GIVEN), cv=2).fit(X, y).score(X, y) > 0.8
