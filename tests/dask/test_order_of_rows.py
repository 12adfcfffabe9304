"""Each row stays with its target, its weight and its number, whatever Dask does to their order."""

import gc
import re
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from oracles import close

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr._estimators.data import training_data
from akrr.kernels import Gaussian

# Dask leaves sockets for the garbage collector to close when a worker dies.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")

N, COLUMNS, SLOPES = 1200, ["a", "b"], np.array([1.0, 2.0])
rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"id": rng.permutation(N), "key": rng.integers(0, 20, N), "a": rng.random(N), "b": rng.random(N)})
FRAME = FRAME.assign(y=FRAME[COLUMNS] @ SLOPES, w=1 + FRAME.a, unused=0.0)
X, y = FRAME[COLUMNS].to_numpy(), FRAME.y.to_numpy()
# Workers in this process start at once. The other tests here have them in processes of their own.
CLUSTER = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
CLUSTER |= {"worker_dashboard_address": "127.0.0.1:0", "silence_logs": 50, "memory_limit": 0}


@pytest.fixture(scope="module")
def cluster_client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **CLUSTER) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(cluster_client):
    with dask.config.set(scheduler=cluster_client), cluster_client.as_current():
        yield cluster_client


@pytest.fixture(params=["threads", "cluster"])
def anywhere(request):
    if request.param == "cluster":
        request.getfixturevalue("client")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    tables = {"whole": FRAME, "features": FRAME.drop(columns="y"), "targets": FRAME[["id", "y"]][::-1]}
    for name, table in tables.items():
        dd.from_pandas(table.reset_index(drop=True), npartitions=4).to_parquet(folder / name)
    return folder


def whole(folder):
    return dd.read_parquet(folder / "whole")


def merged(folder, **options):
    return dd.read_parquet(folder / "features").merge(dd.read_parquet(folder / "targets"), on="id", **options)


def linear():
    return AdaptiveKernelRidge(Gaussian(1.0), backend="nystrom", n_components=10, random_state=0)


def rows_of(X, y, w=None):
    return training_data(AdaptiveKernelRidge(), X, y, w).rows


def assert_paired(X, y, w=None, count=N):
    block = rows_of(X, y, w).take()
    close(block.y[:, 0], block.X @ SLOPES)
    close(block.w, np.ones(len(block.w)) if w is None else 1 + block.X[:, 0])
    assert len(np.unique(block.X[:, 0])) == len(block.X) == count


TABLES = {
    "merge": (merged, N),
    "broadcast merge": (lambda f: merged(f, broadcast=True), N),
    "set_index with ties": (lambda f: whole(f).set_index("key"), N),
    "sort_values": (lambda f: whole(f).sort_values("key"), N),
    "drop_duplicates": (lambda f: whole(f).drop_duplicates(subset="key", split_out=2), 20),
    "shuffle with empty partitions": (lambda f: whole(f).shuffle("unused"), N),
    "task shuffle": (lambda f: whole(f).shuffle("key", shuffle_method="tasks"), N),
    "groupby": (lambda f: merged(f).groupby("id").mean(split_out=2), N),
    "filter": (lambda f: merged(f).query("id < 500"), 500),
    "repartition": (lambda f: merged(f).repartition(npartitions=7), N),
    "sample": (lambda f: whole(f).sample(frac=0.5), N // 2),
}


@pytest.mark.parametrize("name", TABLES)
def test_columns_of_one_frame_stay_together(anywhere, folder, name):
    make, count = TABLES[name]
    table = make(folder)
    assert_paired(table[COLUMNS], table.y, table.w, count)


def test_a_merged_frame_is_fitted_and_scored(anywhere, folder):
    table = merged(folder)
    model = linear().fit(table[COLUMNS], table.y)
    close(model.coef_, SLOPES, 1e-6)
    close(model.score(table[COLUMNS], table.y, table.w), 1.0)


def test_derived_columns_stay_together(anywhere, folder):
    table = merged(folder)
    assert_paired(table[COLUMNS] - 0 * table[COLUMNS].mean(), np.log(np.exp(table.y)).rename("a"), 1 + table.a)
    assert_paired(table[COLUMNS].repartition(npartitions=1), table.y)
    block = rows_of(table[COLUMNS], table[["y", "a"]]).take()
    close(block.y, np.c_[block.X @ SLOPES, block.X[:, 0]])


def test_only_the_columns_in_use_are_read(folder, monkeypatch):
    table, read, to_pandas = merged(folder), set(), dd.io.parquet.arrow.ArrowDatasetEngine._arrow_table_to_pandas

    def noting_columns(arrow_table, *arguments, **options):
        read.update(arrow_table.column_names if len(arrow_table) else [])
        return to_pandas(arrow_table, *arguments, **options)

    monkeypatch.setattr(dd.io.parquet.arrow.ArrowDatasetEngine, "_arrow_table_to_pandas", noting_columns)
    assert_paired(table[COLUMNS], table.y)
    assert "y" in read and "unused" not in read


def test_slices_of_one_array_and_persisted_frames_stay_together(anywhere, folder):
    array = merged(folder)[[*COLUMNS, "y"]].values
    assert_paired(array[:, :2], array[:, 2])
    table = merged(folder).persist()
    assert_paired(table[COLUMNS].values, table.y.to_dask_array(lengths=True), table.w.compute())


def test_rows_in_a_definite_order_are_paired_by_position(folder):
    table, other = whole(folder), dd.from_pandas(FRAME.set_axis(range(N, 2 * N)), npartitions=7)
    assert_paired(table[COLUMNS].values, table.y.values)
    assert_paired(table[COLUMNS], other.y, FRAME.w)
    assert_paired(X, table.y, table.w.values)
    order = rng.permutation(N)
    assert_paired(da.from_array(X, chunks=500)[order], da.from_array(y, chunks=700)[order])
    by_id = FRAME.sort_values("id")
    assert_paired(merged(folder).set_index("id")[COLUMNS], by_id.y, table.sort_values("id").w)
    halves = [columns.random_split([0.5, 0.5], random_state=0)[0] for columns in (table[COLUMNS], table.y)]
    block = rows_of(*halves).take()
    close(block.y[:, 0], block.X @ SLOPES)


@pytest.mark.parametrize("name", ["merge", "broadcast merge", "set_index with ties", "sort_values", "task shuffle"])
def test_rows_in_no_definite_order_are_not_paired_by_position(anywhere, folder, name):
    table, model = TABLES[name][0](folder), linear().fit(X, y)
    for method, arguments in [
        (model.fit, (table[COLUMNS].values, table.y.values)),
        (model.fit, (table[COLUMNS], whole(folder).y)),
        (model.fit, (table[COLUMNS], y)),
        (model.fit, (X, table.y)),
        (model.score, (table[COLUMNS].values, y)),
        (model.score, (X, y, table.w.values)),
    ]:
        with pytest.raises(ValueError, match=r"no definite order.*one Dask frame.*persist"):
            method(*arguments)


def test_columns_filtered_apart_are_refused(folder):
    table = whole(folder)
    with pytest.raises(ValueError, match="equally many rows"):
        rows_of(table[table.id < 600][COLUMNS], table[table.id >= 600].y)


def scrambled(partition):
    return partition.sample(frac=1)


def test_without_a_cluster_the_rows_are_computed_once_and_their_files_removed(tmp_path):
    table = dd.from_pandas(FRAME, npartitions=3).map_partitions(scrambled)
    with dask.config.set(temporary_directory=str(tmp_path)):
        rows = rows_of(table[COLUMNS], table.y)
        close(rows.take().X, rows.take().X, 0)
        assert list(tmp_path.glob("akrr-*/*.npy"))
        del rows
        model = linear().fit(table[COLUMNS], table.y)
    gc.collect()
    assert not list(tmp_path.iterdir())
    close(model.coef_, SLOPES, 1e-6)


def test_shuffled_rows_come_in_the_same_order_in_every_fit(folder):
    table = whole(folder).shuffle("key").map_partitions(scrambled)
    close(rows_of(table[COLUMNS], table.y).take().X, rows_of(table[COLUMNS], table.y).take().X, 0)


def test_lost_rows_come_back_in_their_order_or_not_at_all(client, folder):
    tables = [table.map_partitions(scrambled) for table in (whole(folder).shuffle("key"), whole(folder))]
    shuffled, changing = (rows_of(table[COLUMNS], table.y) for table in tables)
    before = shuffled.take()
    assert len(changing.take().X) == N
    cluster = client.cluster
    for worker in list(cluster.workers.values()):
        cluster.sync(worker.close)
    cluster.scale(4)  # the two that were closed still count
    close(shuffled.take().X, before.X, 0)
    with pytest.raises(RuntimeError, match="in another order"):
        changing.take()


def test_pairs_of_predictions_line_up_even_if_computed_apart(anywhere, folder):
    model = AdaptiveKernelRidgeCV(Gaussian(0.3), penalties=1e-3, linear_penalties=0, error_bars=True)
    model.fit(FRAME[COLUMNS][:100], np.sin(5 * y[:100]))
    table = merged(folder).map_partitions(scrambled, meta=merged(folder)._meta).persist()
    for method in model.predict_parts, model.predict_interval, lambda X: model.predict(X, return_std=True):
        found = np.column_stack([half.compute() for half in method(table[COLUMNS])])
        expected = np.column_stack(method(FRAME[COLUMNS]))
        close(found[np.argsort(found.sum(axis=1))], expected[np.argsort(expected.sum(axis=1))], 1e-6)


LOOKUP = pd.DataFrame({"key": range(20), "z": 1.0})
KEPT_IN_ORDER = {
    "filtered": lambda t: t[t.a > t.a.mean()].dropna().query("b > 0.1"),
    "computed": lambda t: t.assign(w=(t.w.mean() - np.log(t.w)) / t.w.std() + t.w.shift().bfill().cumsum()),
    "a user's function": lambda t: t.map_partitions(lambda part: part[part.a > 0.5]),
    "stacked": lambda t: dd.concat([t, t]).repartition(npartitions=5),
    "side by side": lambda t: dd.concat([t[COLUMNS], t[["y"]]], axis=1),
    "looked up": lambda t: t.merge(LOOKUP, on="key", how="left").assign(
        w=t.key.map(t.groupby("key").w.mean(), meta=("key", "f8"))
    ),
    "dummies": lambda t: dd.get_dummies(t.categorize("key")),
    "sorted groups": lambda t: t.groupby("id", sort=True).mean(),
    "delayed": lambda t: dd.from_delayed(t.to_delayed()),
    "through an array": lambda t: dd.from_dask_array(t.values, columns=t.columns),
}
REORDERED = {
    "groupby": lambda t: t.groupby("id").mean(),
    "groupby and more": lambda t: t.groupby("id").sum().reset_index().fillna(0) * 1,
    "merge": lambda t: t.merge(LOOKUP, on="key"),
    "broadcast merge": lambda t: t.merge(dd.from_pandas(LOOKUP, npartitions=2), on="key", broadcast=True),
}


@pytest.mark.parametrize("reader", ["fsspec", "arrow"])
@pytest.mark.parametrize("name", KEPT_IN_ORDER)
def test_steps_that_keep_the_order_are_paired_by_position_and_predicted(folder, name, reader):
    table = KEPT_IN_ORDER[name](dd.read_parquet(str(folder / "whole"), filesystem=reader))
    model = linear().fit(table[COLUMNS].values, table.y.values)
    close(model.predict(table[COLUMNS].values).compute(), table.y.compute(), 1e-6)


@pytest.mark.parametrize("reader", ["fsspec", "arrow"])
@pytest.mark.parametrize("name", REORDERED)
def test_any_other_step_is_refused_in_a_fit_and_in_a_prediction(folder, name, reader):
    table = REORDERED[name](dd.read_parquet(str(folder / "whole"), filesystem=reader))
    model = linear().fit(table[COLUMNS], table.y)
    for call in lambda: model.fit(table[COLUMNS].values, table.y.values), lambda: model.predict(table[COLUMNS]):
        with pytest.raises(ValueError, match=r"no definite order.*persist"):
            call()
    table = table.persist()
    close(model.predict(table[COLUMNS]).compute(), table.y.compute(), 1e-6)


def test_shuffled_rows_are_not_predicted(anywhere, folder):
    with pytest.raises(ValueError, match=r"no definite order.*map_partitions"):
        linear().fit(FRAME[COLUMNS], y).predict(merged(folder)[COLUMNS])


def test_a_large_job_reaches_the_workers_without_a_warning(client):
    model = AdaptiveKernelRidge(Gaussian(0.05), backend="nystrom", n_components=300, random_state=0)
    lazy_X, lazy_y = client.persist([da.from_array(X, chunks=400), da.from_array(y, chunks=400)])
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "200kB"}):
        close(model.fit(lazy_X, lazy_y).coef_, SLOPES, 1e-6)


@pytest.mark.parametrize("name", ["merge", "shuffle with empty partitions"])
def test_the_documented_recipe_lines_predictions_up(anywhere, folder, name):
    page = (Path(__file__).parents[2] / "docs" / "large-data.md").read_text("utf-8")
    names = {"table": TABLES[name][0](folder).assign(c=1.0), "__name__": "docs"}
    names["model"] = linear().fit(FRAME[COLUMNS].assign(c=1.0), y)
    for block in re.findall(r"^```py\w*\n(.*?)^```", page, flags=re.S | re.M):
        if "with_predictions" in block:
            exec(block, names)
    close(names["residuals"].compute(), np.zeros(N), 1e-6)


def test_a_cluster_with_no_workers_yet_gets_batches_sized_by_the_data():
    with LocalCluster(n_workers=0, **CLUSTER) as cluster, Client(cluster):
        rows = [rows_of(da.zeros((n, 2)), da.zeros(n)) for n in (30_000, 400_000, 10**7)]
    assert [len(each._batches.sizes) for each in rows] == [2, 20, 64]
