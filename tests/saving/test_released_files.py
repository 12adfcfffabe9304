"""The files that each release wrote, in tests/saved, beside the outputs that they must give. Never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import close
from outputs import OUTPUTS, basic_outputs

import akrr

SAVED = Path(__file__).parents[1] / "saved"


def rows_for(model, values, dtypes):
    """JSON holds the rows as lists, and the ``dtypes`` of any columns that it cannot tell."""
    return pd.DataFrame(values, columns=getattr(model, "feature_names_in_", None)).astype(dtypes)


@pytest.mark.parametrize("file", sorted(SAVED.glob("v*/*.akrr")), ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_files_of_every_released_version_open(file, tmp_path):
    expected, model = json.loads(file.with_suffix(".json").read_text("utf-8")), akrr.load(file)
    rows = rows_for(model, expected.pop("X"), expected.pop("dtypes", {}))
    tolerance = expected.pop("tolerance", 1e-8)  # a model that predicts in float32 rounds by its processor
    if "labels" in expected:
        assert model.predict(rows).tolist() == expected.pop("labels")
    akrr.save(model, tmp_path / "again")
    again = akrr.load(tmp_path / "again")
    assert expected.keys() >= (basic_outputs(model) if hasattr(model, "predict_parts") else {"predict"})
    for name, value in expected.items():
        close(found := OUTPUTS[name](model, rows), value, tolerance)
        np.testing.assert_equal(OUTPUTS[name](again, rows), found)


def test_a_version_1_model_fills_a_gap_with_the_mean():
    model = akrr.load(SAVED / "v1" / "search.akrr")
    rows = pd.DataFrame([[np.nan] * model.n_features_in_], columns=getattr(model, "feature_names_in_", None))
    with pytest.warns(UserWarning, match="had none in the fit"):
        close(model.encoder_.transform(rows)[0], model._fit.model.centre)
