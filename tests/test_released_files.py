"""The files that each release wrote, in tests/saved, beside the outputs that they must give. Never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import close

import akrr

SAVED = Path(__file__).parent / "saved"

OUTPUTS = {
    "predict": lambda model, X: model.predict(X),
    "parts": lambda model, X: model.predict_parts(X),
    "terms": lambda model, X: list(model.predict_terms(X).values()),
    "gradient": lambda model, X: np.nan_to_num(model.predict_gradient(X)),
    "std": lambda model, X: model.predict(X, return_std=True)[1],
    "covariance": lambda model, X: model.predict(X, return_cov=True)[1],
    "interval": lambda model, X: model.predict_interval(X),
    "adaptive_interval": lambda model, X: model.predict_interval(X, adaptive=True),
    "coef": lambda model, _: model.coef_,
    "feature_coef": lambda model, _: model.feature_coef_,
    "dual_coef": lambda model, _: model.dual_coef_,
    "coef_std": lambda model, _: model.coef_std_,
    "coef_interval": lambda model, _: model.coef_interval(),
    "intercept": lambda model, _: model.intercept_,
    "noise": lambda model, _: model.noise_std_,
    "threshold": lambda model, _: model.huber_threshold_,
    "importances": lambda model, _: model.feature_importances_,
    "scores": lambda model, _: model.cv_results_["mean_test_score"],
}


def rows_for(model, values, dtypes):
    """JSON holds the rows as lists, and the ``dtypes`` of any columns that it cannot tell."""
    return pd.DataFrame(values, columns=getattr(model, "feature_names_in_", None)).astype(dtypes)


@pytest.mark.parametrize("file", sorted(SAVED.glob("v*/*.akrr")), ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_files_of_every_released_version_open(file, tmp_path):
    expected, model = json.loads(file.with_suffix(".json").read_text("utf-8")), akrr.load(file)
    rows = rows_for(model, expected.pop("X"), expected.pop("dtypes", {}))
    akrr.save(model, tmp_path / "again")
    again = akrr.load(tmp_path / "again")
    assert "predict" in expected
    for name, value in expected.items():
        close(found := OUTPUTS[name](model, rows), value)
        np.testing.assert_equal(OUTPUTS[name](again, rows), found)


def test_a_version_1_model_fills_a_gap_with_the_mean():
    model = akrr.load(SAVED / "v1" / "search.akrr")
    rows = pd.DataFrame([[np.nan] * model.n_features_in_], columns=getattr(model, "feature_names_in_", None))
    with pytest.warns(UserWarning, match="had none in the fit"):
        close(model.encoder_.transform(rows)[0], model._model.centre)
