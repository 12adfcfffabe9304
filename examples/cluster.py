"""Fit a folder of Parquet files on a Dask cluster. Needs ``akrr[dask]``."""

import tempfile
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

from akrr import AdaptiveKernelRidge
from akrr.datasets import make_trigonometric

COLUMNS = ["a", "b", "c"]


def write_files(folder):
    for part in range(8):
        X, y = make_trigonometric(50_000, noise=0.5, random_state=part)
        pd.DataFrame(X, columns=COLUMNS).assign(y=y).to_parquet(Path(folder) / f"part-{part}.parquet")


def with_predictions(part, model):
    return part.assign(prediction=model.predict(part[COLUMNS]) if len(part) else 0.0)


if __name__ == "__main__":  # the workers import this file
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster),
    ):
        write_files(folder)
        table = dd.read_parquet(folder)
        model = AdaptiveKernelRidge("matern", n_components=1000, random_state=0).fit(table[COLUMNS], table["y"])
        table = table.map_partitions(with_predictions, model)  # lazy, and each prediction is in its own row
        residuals = table["y"] - table["prediction"]
        print(
            f"Fitted {len(table):,} rows. The residual deviation is {residuals.std().compute():.3f}; the noise is 0.5."
        )
