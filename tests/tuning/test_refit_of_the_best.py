"""A clone of a search's best estimator learns the levels and the ranges of its own rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, close
from sklearn.base import clone

import akrr
from akrr import AdaptiveKernelRidgeCV
from akrr.backends import Nystrom
from akrr.kernels import Gaussian, Matern

EFFECTS = {"A": 0, "B": 2, "C": -1, "D": 5, "E": -4}


def shops(names, n=250, span=3):
    rng = np.random.default_rng(len(names))
    X = pd.DataFrame({"shop": rng.choice(list(names), n), "x": rng.uniform(0, span, n)})
    return X, X.shop.map(EFFECTS) + np.sin(2 * X.x) + 0.1 * rng.standard_normal(n)


def best_of(kernel="auto", **options):
    return AdaptiveKernelRidgeCV(kernel, random_state=0, **options).fit(*shops("ABC")).best_estimator_


@pytest.mark.parametrize(
    "options",
    [
        *({"backend": backend, "n_components": 200} for backend in BACKENDS),
        {"kernel": Matern(columns=["shop"]) * Gaussian(columns=["x"])},
        {"kernel": Gaussian(columns=["x"]), "l1_penalties": "auto"},
        {"backend": Nystrom(shops("ABC", 60, 12)[0]), "linear_penalties": 0},
    ],
    ids=range(7),
)
def test_new_levels_and_a_wider_range_are_learned(options):
    best = best_of(**options)
    for X, y in shops("ABCDE"), shops("ABC", span=12), shops("DEB"):
        assert clone(best).fit(X, y).score(X, y) > 0.9


def test_new_gaps_get_a_flag_and_a_level_that_is_gone_is_unseen():
    X, y = shops("DEB")
    X.loc[:40, "x"] = np.nan
    model = clone(best_of()).fit(X, y + 3 * X.x.isna())
    assert "x is missing" in model.encoder_.get_feature_names_out()
    assert model.score(X, y + 3 * X.x.isna()) > 0.98
    close(model.predict(X.assign(shop="A")), model.predict(X.assign(shop="Z")))


def test_the_searchs_own_encoder_stays_frozen():
    best, (X, y) = best_of(), shops("ABCDE")
    model = clone(best).set_params(encoder=best.encoder_).fit(X, y)
    assert model.encoder_ is best.encoder_
    close(model.predict(X.assign(shop="D")), model.predict(X.assign(shop="E")))


def test_it_learns_them_after_load_and_from_dask(tmp_path):
    best, (X, y) = best_of(), shops("ABCDE")
    akrr.save(best, tmp_path / "best")
    expected = clone(best).fit(X, y).predict(X)
    akrr.save(akrr.load(tmp_path / "best").fit(X, y), tmp_path / "again")
    close(akrr.load(tmp_path / "again").predict(X), expected)
    close(clone(best).fit(dd.from_pandas(X, 3), y.to_numpy()).predict(X), expected, 1e-6)


def test_its_file_has_no_level_of_a_column_that_it_does_not_read(tmp_path):
    X, y = shops("ABC")
    search = AdaptiveKernelRidgeCV(Gaussian(columns=["x"]), linear_columns=["x"])
    akrr.save(search.fit(X.assign(shop="secret " + X.shop), y).best_estimator_, tmp_path / "best")
    assert not any("secret" in level for level in akrr.load(tmp_path / "best").encoder.encoder.coded[0][1].levels)
