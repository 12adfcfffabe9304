"""Labels of any type come back as they were given, and a y that holds no classes gets a clear error."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracles import close, wavy
from sklearn.exceptions import DataConversionWarning, NotFittedError

import akrr
from akrr import AdaptiveKernelClassifier, AdaptiveKernelClassifierCV

X = wavy(60)[0]
CODES = np.argsort(np.argsort(X[:, 0])) // 20
EXPECTED = AdaptiveKernelClassifier().fit(X, CODES)
TEXT = np.array(["a", "bb", "ç"])[CODES]
FORMS = {
    "text": TEXT,
    "list": TEXT.tolist(),
    "objects": TEXT.astype(object),
    "huge integers": np.array([-(2**62), 2**60, 2**60 + 1])[CODES],
    "small integers": CODES.astype(np.uint8),
    "whole floats": CODES * 2.0,
    "dates": np.array(["2020-01-01", "2021-01-01", "2022-01-01"], "M8[D]")[CODES],
    "text beside numbers": np.array([1, 2, "many"], object)[CODES],
    "pandas": pd.Series(TEXT),
    "nullable": pd.Series(CODES, dtype="Int64"),
    "categorical": pd.Series(pd.Categorical(TEXT, ["ç", "unused", "bb", "a"])),
    "categorical fractions": pd.Series(CODES / 2, dtype="category"),
    "bare categorical": pd.Categorical(TEXT),
    "polars": pl.Series(TEXT.tolist(), dtype=pl.Categorical),
    "pyarrow": pa.array(TEXT.tolist()),
}


@pytest.mark.parametrize("y", FORMS.values(), ids=FORMS)
def test_labels_come_back_as_they_were_given_and_are_saved(y, tmp_path):
    model = AdaptiveKernelClassifier().fit(X, y)
    akrr.save(model, tmp_path / "model")
    given = np.asarray(y, object if isinstance(y, list) else None)
    for own in model, akrr.load(tmp_path / "model"):
        close(own.predict_proba(X), EXPECTED.predict_proba(X))
        assert own.predict(X).tolist() == given[[np.argmax(k == CODES) for k in EXPECTED.predict(X)]].tolist()
        assert own.classes_.dtype == (y.dtype if isinstance(y, np.ndarray) else model.classes_.dtype)
        assert own.score(X, y) == EXPECTED.score(X, CODES)


def test_true_and_false():
    predicted = AdaptiveKernelClassifier().fit(X, CODES > 0).predict(X)
    assert predicted.dtype == bool and np.mean(predicted == (CODES > 0)) > 0.9


@pytest.mark.parametrize("y", [TEXT[:, None], pd.DataFrame({"y": TEXT})], ids=["array", "frame"])
def test_one_column_is_taken_for_the_labels(y):
    with pytest.warns(DataConversionWarning):
        assert AdaptiveKernelClassifier().fit(X, y).classes_.tolist() == ["a", "bb", "ç"]


@pytest.mark.parametrize("estimator", [AdaptiveKernelClassifier, AdaptiveKernelClassifierCV])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a"] * 60, "only one class, 'a'"),
        (np.where(CODES, CODES, np.nan), "missing"),
        ([None, *TEXT[1:]], "missing"),
        (pd.Series([None, *CODES[1:]], dtype="Int64"), "missing"),
        (pd.Series([None, *TEXT[1:]], dtype="category"), "missing"),
        (X[:, 0], "continuous.*AdaptiveKernelRidgeCV"),
        (np.where(CODES, CODES, np.inf), "continuous"),
        (np.arange(60) * 1000, "60 different values in 60 rows"),
        (np.eye(3)[CODES], "1d array"),
        (CODES[:50], "inconsistent numbers"),
    ],
)
def test_a_y_without_classes_is_refused(estimator, y, message):
    model = estimator()
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize(
    ("class_weight", "message"),
    [({"A": 2}, "not in y"), ({"a": 0}, "above 0"), ({"a": np.nan}, "above 0"), ("auto", "balanced"), ([1, 2], "dict")],
)
def test_bad_class_weights_are_refused(class_weight, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveKernelClassifier(class_weight=class_weight).fit(X, TEXT)


def test_labels_are_paired_with_rows_as_targets_are():
    with pytest.raises(ValueError, match="different orders"):
        AdaptiveKernelClassifier().fit(pd.DataFrame(X), pd.Series(TEXT)[::-1])


def test_a_score_counts_an_unknown_label_as_wrong_and_refuses_labels_of_another_kind():
    assert EXPECTED.score(X, np.where(np.arange(60) < 15, 7, EXPECTED.predict(X))) == 0.75
    with pytest.raises(ValueError, match="none of the classes"):
        EXPECTED.score(X, CODES.astype(str))


def test_labels_that_a_file_cannot_hold_are_named(tmp_path):
    model = AdaptiveKernelClassifier().fit(X, [datetime.date(2020, 1, 1 + k) for k in CODES])
    with pytest.raises(ValueError, match=r"not datetime\.date"):
        akrr.save(model, tmp_path / "model")


def test_a_row_number_in_a_file_that_is_sorted_by_class_gets_a_warning():
    with pytest.warns(UserWarning, match="counts the rows"):
        AdaptiveKernelClassifier().fit(np.column_stack([X, np.arange(60)]), np.sort(TEXT))
