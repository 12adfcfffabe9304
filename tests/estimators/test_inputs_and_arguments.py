"""Every form of the arguments gives the clean result, or an error that names the cause."""

import decimal
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracles import BACKENDS, close, wavy
from scipy import sparse
from sklearn.exceptions import NotFittedError

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr.backends import Fourier, Nystrom, Sketch
from akrr.kernels import Gaussian

rng = np.random.default_rng(0)
X = np.c_[rng.integers(0, 50, 60), rng.integers(0, 2, 60), rng.integers(0, 64, 60) / 8]
y = np.rint(10 * np.sin(X[:, 2]) + X[:, 0])
NAMES = ["count", "flag", "size"]
FRAME = pd.DataFrame(X, columns=NAMES)
FORMS = {
    "list": X.tolist(),
    "float32": X.astype("f4"),
    "big-endian": X.astype(">f8"),
    "fortran": np.asfortranarray(X),
    "strided": np.repeat(X, 2, axis=1)[:, ::2],
    "objects": X.astype(object),
    "masked": np.ma.masked_array(X),
    "csr": sparse.csr_matrix(X),
    "coo": sparse.coo_array(X),
    "pandas": FRAME.astype({"count": "int8", "flag": bool}).set_index(np.arange(60)[::-1]),
    "nullable": FRAME.astype({"count": "Int64", "flag": "boolean", "size": "Float32"}),
    "arrow": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.DataFrame(X, schema=NAMES).cast({"count": pl.UInt8, "flag": pl.Boolean}),
    "lazy polars": pl.LazyFrame(X, schema=NAMES),
    "pyarrow": pa.table(FRAME.astype({"count": "int16", "flag": bool})),
    "repeated labels": pd.DataFrame(X, columns=[0, 1, 1]),
    "sparse pandas": FRAME.astype(pd.SparseDtype(float, 0.0)),
    "decimals": FRAME.map(decimal.Decimal),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("backend", BACKENDS)
def test_every_form_of_X_gives_the_clean_result(form, backend):
    model = AdaptiveKernelRidge(backend=backend, n_components=20, random_state=0)
    expected = model.fit(X, y).predict(X)
    close(model.fit(FORMS[form], y).predict(FORMS[form]), expected, 1e-10)


@pytest.mark.parametrize(
    "form",
    [
        list,
        pd.Series,
        pl.Series,
        lambda v: pa.chunked_array([v]),
        lambda v: pd.Series(v, dtype="Int64"),
        lambda v: v.astype("i2"),
    ],
)
def test_every_form_of_y_and_weights_gives_the_clean_result(form):
    close(
        AdaptiveKernelRidge().fit(X, form(y), form(X[:, 0])).predict(X),
        AdaptiveKernelRidge().fit(X, y, X[:, 0]).predict(X),
    )


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(bad=-np.inf), "inf"),
        (FRAME.assign(bad=np.r_[np.nan, np.inf, np.ones(58)], city="Oslo"), "inf"),
        (FRAME.assign(bad=1j), "complex.*real and imaginary"),
        (FRAME.assign(bad=[[1, 2]] * 60), r"\[1, 2\].*a column of its own"),
        (FRAME.assign(bad=[(1, 2)] * 60), r"\(1, 2\).*a column of its own"),
        (FORMS["polars"].with_columns(bad=pl.concat_list("count")), "a column of its own"),
        (FORMS["polars"].with_columns(bad=pl.struct("count")), "a column of its own"),
    ],
)
def test_a_bad_column_is_named_with_its_remedy(frame, message):
    with pytest.raises(ValueError, match=f"Column 'bad' of X.*{message}"):
        AdaptiveKernelRidge().fit(frame, y)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X[:, 0], y), "Reshape your data"),
        ((X, y[1:]), "60 and 59"),
        ((X, y[:, None, None]), "y must have shape"),
        ((X, ["a"] * 60), "y holds text"),
        (([[1, str(k)] for k in range(60)], y), "Column 1 of X holds numbers as text"),
        ((X, np.ma.masked_greater(y, 40)), "y has missing values"),
        ((X, pd.Series([pd.NA, *y[1:]], dtype="Float64")), "y has missing values"),
        ((FRAME.assign(city="Oslo"), np.r_[np.nan, y[1:]]), "y has missing values"),
        ((FRAME.assign(city="Oslo"), y, np.zeros(60)), "weight is zero"),
        ((X * 1e200, y), "Rescale"),
        ((X, y, -np.ones(60)), "negative"),
        ((X, y, np.full(60, np.nan)), "NaN"),
        ((X, y, np.zeros(60)), "weight is zero"),
        ((X, y, np.ones(59)), "59 values"),
    ],
)
@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV])
def test_bad_data_is_explained(estimator, data, message):
    with pytest.raises(ValueError, match=message):
        estimator().fit(*data)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("kernel", "radial", "'gaussian'"),
        ("kernel", [Gaussian()], "AdaptiveKernelRidgeCV"),
        *[("penalty", value, "penalty must be a positive") for value in (0, -1, np.nan, "none", None, [1, 2], True)],
        *[("linear_penalty", value, "linear_penalty must be") for value in (-1, [1, 2], "auto")],
        ("linear_columns", ["size"], "set_output"),
        ("linear_columns", [0, 0], "twice"),
        ("linear_columns", [0.5], "positions"),
        ("fit_intercept", "no", "True or False"),
        ("backend", "gpu", "'nystrom'"),
        ("backend", Nystrom("kmeans"), "'leverage'"),
        ("backend", Nystrom(np.ones((5, 2))), "all 3 columns"),
        ("backend", Sketch("dense"), "'gaussian'"),
        ("backend", Fourier("grid"), "'random'"),
        *[("n_components", value, "positive integer") for value in (0, 2.5, "all")],
        ("categorical_columns", [7], "categorical_columns takes"),
        ("extrapolation", "flat", "'bounded'"),
        ("encoder", "onehot", "encoder_ of a fitted"),
        ("solver", "cg", "'iterative'"),
        ("random_state", -1, "random_state"),
    ],
)
def test_a_bad_argument_is_explained_and_leaves_no_model(name, value, message):
    model = AdaptiveKernelRidge(**{name: value})
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    assert not [name for name in vars(model) if name.endswith("_")]
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_an_interrupted_refit_keeps_the_earlier_model():
    def interrupt(X, Z):
        raise KeyboardInterrupt

    model = AdaptiveKernelRidge().fit(FRAME, y)
    before = model.predict(FRAME)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(kernel=interrupt).fit(X[:, :2], np.c_[y, y])
    close(model.predict(FRAME), before, 0)


def test_names_select_columns_and_are_checked_when_predicting():
    model = AdaptiveKernelRidge(Gaussian(columns=["size"]), linear_columns=["count"]).fit(FRAME, y)
    close(model.coef_, [1, 0, 0], 0.02)
    with pytest.raises(ValueError, match="same order"):
        model.predict(FRAME[NAMES[::-1]])


@pytest.mark.parametrize(
    "model",
    [
        AdaptiveKernelRidge(solver="iterative"),
        TwoStepKernelRidge(),
        AdaptiveKernelRidgeCV(Gaussian(3.0), penalties=1e-5),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_mapped_float32_file_is_never_loaded(model, tmp_path):
    X, y = wavy(500_000, 20)
    np.save(tmp_path / "X.npy", X.astype("f4"))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    model.set_params(n_components=20, random_state=0).fit(mapped[:20_000], y[:20_000])  # compiles
    peaks = []
    for n in 270_000, 500_000:
        tracemalloc.start()
        model.fit(mapped[:n], y[:n]).predict(mapped[:n])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < mapped[270_000:].nbytes / 2
