"""A missing label in `groups` is refused, whatever holds it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from akrr import AdaptiveKernelRidgeCV

WORDS, NUMBERS = list("abc" * 13), [1, 2, 3] * 13
GROUPS = {
    "list with NA": [*NUMBERS, pd.NA],
    "list with NaT": [*WORDS, pd.NaT],
    "list with None": [*WORDS, None],
    "strings with NaN": (*WORDS, np.nan),
    "pandas strings": pd.Series([*WORDS, None], dtype="string"),
    "pandas integers": pd.array([*NUMBERS, None], dtype="Int64"),
    "pandas booleans": pd.Series([True] * 39 + [None], dtype="boolean"),
    "categories": pd.Categorical([*WORDS, None]),
    "zoned times": pd.to_datetime([*NUMBERS, None], utc=True),
    "NumPy times": np.array([*NUMBERS, "NaT"], dtype="m8[ns]"),
    "masked": np.ma.masked_equal([*NUMBERS, 0], 0),
    "Polars": pl.Series([*WORDS, None]),
    "Polars integers": pl.Series([*NUMBERS, None]),
    "Arrow dictionary": pa.array([*WORDS, None]).dictionary_encode(),
    "chunked Arrow dictionary": pa.chunked_array([pa.array([*WORDS, None]).dictionary_encode()]),
    "Dask": dd.from_pandas(pd.Series([*WORDS, None], dtype="string"), npartitions=2),
}


@pytest.mark.parametrize("kind", GROUPS)
def test_a_missing_label_is_reported(small, kind):
    with pytest.raises(ValueError, match="groups has missing values"):
        AdaptiveKernelRidgeCV().fit(*small[:2], groups=GROUPS[kind])
