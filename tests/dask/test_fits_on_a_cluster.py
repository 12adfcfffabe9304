"""Fits and predictions on Dask collections, with workers in processes of their own."""

import os
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from oracles import BACKENDS, RANDOM_BACKENDS, close, rms, wavy
from sklearn.model_selection import KFold

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr.backends import Nystrom
from akrr.kernels import Gaussian

# Dask leaves sockets for the garbage collector to close when a worker dies.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")

X, y = wavy(50_000)
T, w = wavy(200, seed=1)[0], np.random.default_rng(2).integers(0, 4, 50_000)

# Dask adds the same terms in another order. Each processor rounds that in its own way, some passes are in float32,
# and an iteration may stop a step sooner. So predictions agree to a small share of the noise, which is 0.1.
SAME_FIT = 1e-3
SAME_LEARNING = 1e-2  # a learned kernel is the end of a search on a flat optimum, and differs in its digits


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def lazy(array, rows=7000):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


def test_without_a_cluster_it_runs_on_threads():
    model = AdaptiveKernelRidge(n_components=40, random_state=0)
    close(model.fit(lazy(X), y).predict(lazy(T, 30)).compute(), model.fit(X, y).predict(T), SAME_FIT)


@pytest.mark.parametrize("backend", RANDOM_BACKENDS)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_cluster_fit_matches_the_one_in_memory(client, backend, solver):
    model, Y = (
        AdaptiveKernelRidge(backend=backend, solver=solver, n_components=40, error_bars=True, random_state=0),
        np.c_[y, -y],
    )
    expected = model.fit(X, Y, w).predict(T, return_std=True)
    mean, std = model.fit(lazy(X.astype(">f8")), lazy(Y, 3333), lazy(w, 50_000)).predict(lazy(T, 64), return_std=True)
    assert isinstance(mean, da.Array)
    close(da.compute(mean, std), expected, SAME_FIT)


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        (TwoStepKernelRidge(), SAME_FIT),
        (AdaptiveKernelRidgeCV("gaussian"), SAME_LEARNING),
        (AdaptiveKernelRidgeCV(Gaussian(1.0), cv=2), SAME_FIT),
    ],
    ids=["two-step", "hold-out", "folds"],
)
def test_two_steps_and_searches_take_frames(client, model, tolerance):
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).astype({"c": "Float64"})
    table = dd.from_pandas(frame.assign(y=y, w=w), npartitions=9)
    expected = model.set_params(n_components=40, random_state=0).fit(frame, y, w).predict(frame[:100])
    model.fit(table[["a", "b", "c"]], table.y, table.w)
    linear, kernel = model.predict_parts(dd.from_pandas(frame[:100], npartitions=3))
    close((linear + kernel).compute(), expected, tolerance)  # the parts alone may be large, and cancel
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]


def test_sorted_rows_give_as_good_a_model(client):
    order, (T, t) = np.argsort(X[:, 0]), wavy(5000, seed=1)
    model = AdaptiveKernelRidge(n_components=150, solver="iterative", random_state=0)
    assert rms(model.fit(lazy(X[order]), lazy(y[order])).predict(T) - t) < 1.1 * rms(model.fit(X, y).predict(T) - t)


@pytest.mark.parametrize("backend", BACKENDS)
def test_empty_split_and_unknown_chunks(client, small, backend):  # dask-ml 911, 325 and 376
    X, y, T = small
    model = AdaptiveKernelRidge(Gaussian(0.5), backend=backend, n_components=20, random_state=0)
    chunked, target = da.from_array(X, chunks=((15, 0, 24, 1), (1, 1))), da.from_array(y, chunks=7)
    prediction = model.fit(chunked, target).predict(da.from_array(T, chunks=((4, 0, 6), (2,))))
    close(prediction.compute(), model.fit(X, y).predict(T))
    assert prediction.blocks[1].compute().shape == (0,)
    kept, mask = y > 0, target > 0
    expected = model.fit(X[kept], y[kept]).predict(X[kept])
    close(model.fit(chunked[mask], target[mask]).predict(chunked[mask]).compute(), expected)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_coefficients_are_those_of_numpy_input(client, small, backend):  # dask-ml 860
    X = small[0]
    model = AdaptiveKernelRidge(backend=backend, n_components=20).fit(lazy(X, 10), lazy(5 + X @ [2, -3], 10))
    close([model.intercept_, *model.coef_], [5, 2, -3])


def test_bad_values_give_the_usual_errors(client):
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    frame.loc[41_000, "b"] = np.inf
    with pytest.raises(ValueError, match="Column 'b' of X contains infinity"):
        AdaptiveKernelRidge().fit(dd.from_pandas(frame, npartitions=9), y)
    with pytest.raises(ValueError, match="Column 'd' of X holds numbers as text"):
        AdaptiveKernelRidge().fit(dd.from_pandas(frame.assign(d=frame.a.astype(str)), npartitions=9), y)
    with pytest.raises(ValueError, match="negative"):
        AdaptiveKernelRidge().fit(lazy(X), lazy(y), lazy(w - 1))
    with pytest.raises(ValueError, match="equally many rows"):
        AdaptiveKernelRidge().fit(lazy(X), lazy(y[1:]))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (AdaptiveKernelRidge(backend="exact"), "all 10,000,000,000 rows in one place"),
        (AdaptiveKernelRidgeCV(cv=KFold()), "cv=None or a number"),
    ],
)
def test_what_cannot_run_on_a_cluster_says_so_before_any_work(client, model, message, monkeypatch):
    monkeypatch.setattr("dask.persist", lambda *_: pytest.fail("It started work."))
    huge = da.zeros((10**10, 2), chunks=(10**8, 2))
    with pytest.raises(ValueError, match=message):
        model.fit(huge, huge[:, 0])


def test_small_partitions_do_not_each_send_their_sums(client):
    model = AdaptiveKernelRidge(backend=Nystrom(T), solver="direct")
    with get_task_stream() as stream:
        model.fit(lazy(X, 250), lazy(y, 250))
    square_sums = [
        task for task in stream.data if str(task["key"]).startswith("run_job") and task["nbytes"] > 8 * 150**2
    ]
    assert 0 < len(square_sums) <= 6
    assert len(pickle.dumps(model)) < 50_000


def test_every_worker_gets_a_share_of_the_rows(client):
    from akrr._estimators.data import training_data

    X = da.from_array(wavy(80_000)[0], chunks=5000).persist(workers=list(client.nthreads())[:1])
    rows = training_data(AdaptiveKernelRidge(), X, X[:, 0], None).rows
    assert len(rows.sum(lambda block: {os.getpid()}, merge=set.union)) == 2


def test_a_killed_worker_costs_time_and_not_the_result(client, tmp_path):
    marker, parent = str(tmp_path / "killed"), os.getpid()

    def kernel(X, Z):
        if os.getpid() != parent and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return np.exp(-((X[:, None] - Z) ** 2).sum(axis=2))

    model = AdaptiveKernelRidge(kernel, n_components=20, solver="iterative", random_state=0)
    close(model.fit(lazy(X), lazy(y)).predict(T), model.fit(X, y).predict(T), SAME_FIT)
    assert os.path.exists(marker)
