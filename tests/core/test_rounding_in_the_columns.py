"""What a column's own rounding could explain gets no slope."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import close
from scipy import sparse

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge

ESTIMATORS = [AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge]


FLOAT32_FORMS = {
    "array": lambda X: X.astype("f4"),
    "big-endian": lambda X: X.astype(">f4"),
    "sparse": lambda X: sparse.csr_array(X.astype("f4")),
    "pandas": lambda X: pd.DataFrame(X).astype({1: "f4"}),
    "nullable": lambda X: pd.DataFrame(X).astype({1: "Float32"}),
    "arrow": lambda X: pd.DataFrame(X).astype({1: "float32[pyarrow]"}),
    "polars": lambda X: pl.DataFrame(X, schema=["a", "b"]).cast({"b": pl.Float32}),
}


@pytest.mark.parametrize("form", FLOAT32_FORMS.values(), ids=FLOAT32_FORMS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_column_that_varies_by_its_own_types_rounding_is_constant(form, estimator):  # scikit-learn 17794
    rng = np.random.default_rng(0)
    X = np.c_[rng.random(8), [1 - 2**-24, 1] * 4]
    model = estimator(random_state=0).fit(form(X), np.sin(3 * X[:, 0]) + 0.1 * rng.standard_normal(8))
    close(*model.predict(form(np.array([[0.5, 1], [0.5, 1.01]]))))


def test_rounding_is_judged_column_by_column():
    steps = np.arange(20.0)
    frame = pd.DataFrame({"fine": 1 + 1e-9 * steps, "coarse": np.resize(np.float16([1, 1 - 2**-11]), 20)})
    model = AdaptiveKernelRidge(penalty=np.inf).fit(frame, steps + np.resize([0.01, -0.01], 20))
    close(model.coef_ * [1e-9, 1], [1, 0], 1e-3)


def test_float32_shares_that_add_up_to_one_are_dependent():
    rng = np.random.default_rng(0)
    X = rng.dirichlet(np.ones(3), 100)
    y = X[:, 0] + 0.1 * rng.standard_normal(100)
    in_float32, double = (AdaptiveKernelRidge(penalty=np.inf).fit(A, y).coef_ for A in (X.astype("f4"), X))
    close(in_float32, double, 1e-5)
