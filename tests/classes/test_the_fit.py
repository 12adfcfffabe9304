"""The plain classifier minimises its objective: against scikit-learn, a convex solver, and identities."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, close, wavy
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from akrr import AdaptiveKernelClassifier
from akrr.kernels import Matern

WAYS = [(backend, solver) for backend in BACKENDS for solver in ("direct", "iterative")]


def labelled(n, classes, seed=0):
    (X, f), rng = wavy(n, seed=seed), np.random.default_rng(seed)
    scores = np.outer(f - f.mean(), np.linspace(-1, 1, classes)) + np.sin(np.outer(X[:, 1], np.arange(classes)))
    return X, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1), rng.uniform(0.2, 3, n)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("class_weight", [None, {0: 3.0}, "balanced"], ids=str)
def test_without_a_kernel_it_is_logistic_regression(classes, class_weight):
    X, y, w = labelled(200, classes)
    ours = AdaptiveKernelClassifier(penalty=np.inf, linear_penalty=0.01, class_weight=class_weight).fit(X, y, w)
    if class_weight == "balanced":
        w = w * (w.sum() / classes / np.bincount(y, w))[y]
    elif class_weight:
        w = w * np.where(y == 0, 3.0, 1.0)
    theirs = LogisticRegression(C=1 / (w.sum() * 0.01), tol=1e-10, max_iter=1000).fit(X, y, w)
    for name in "coef_", "intercept_":
        assert getattr(ours, name).shape == getattr(theirs, name).shape
        close(getattr(ours, name), getattr(theirs, name), 1e-5)
    for method in "decision_function", "predict_proba", "predict_log_proba", "predict":
        close(getattr(ours, method)(X), getattr(theirs, method)(X), 1e-4)


@pytest.mark.parametrize("classes", [2, 3])
def test_the_automatic_mu_is_a_c_of_one_on_standardised_features(classes):
    X, y, _ = labelled(100, classes)
    X, options = X * [1, 1e3, 1e-3], {"class_weight": {1: 4.0}}
    theirs = make_pipeline(StandardScaler(), LogisticRegression(tol=1e-10, **options)).fit(X, y)
    close(AdaptiveKernelClassifier(penalty=np.inf, **options).fit(X, y).predict_proba(X), theirs.predict_proba(X), 1e-5)


@pytest.mark.parametrize(("backend", "solver"), WAYS)
@pytest.mark.parametrize("classes", [2, 3])
def test_it_is_the_minimum_of_its_objective(backend, solver, classes):
    X, y, w = labelled(70, classes)
    options = {"backend": backend, "solver": solver, "n_components": 25, "random_state": 0}
    model = AdaptiveKernelClassifier(Matern(1.5), penalty=1e-3, linear_penalty=0.02, **options).fit(X, y, w)
    if backend == "sketch":  # the model does not keep the mixtures that are its functions
        close(w @ model.predict_proba(X), np.bincount(y, w), 1e-4)  # the intercepts' own equations
        return
    functions = model.basis_(X)
    if backend != "fourier":
        values, vectors = np.linalg.eigh(model.basis_(model.basis_.points))
        functions = functions @ vectors / np.sqrt(values)
    design = np.hstack([np.ones((70, 1)), X, functions])
    ridge, free = np.r_[0, [0.02] * 3, [1e-3] * functions.shape[1]][:, None], slice(int(classes == 2), None)

    def scores(coefficients):
        return np.pad(design @ coefficients.reshape(len(ridge), -1), [(0, 0), (int(classes == 2), 0)])

    def objective(coefficients):
        own, shares = coefficients.reshape(len(ridge), -1), w / w.sum()
        value = -2 * shares @ log_softmax(scores(own), axis=1)[np.arange(70), y] + (ridge * own**2).sum()
        pulls = (softmax(scores(own), axis=1) - np.eye(classes)[y])[:, free] * shares[:, None]
        return value, 2 * (design.T @ pulls + ridge * own).ravel()

    start = np.zeros(len(ridge) * (1 if classes == 2 else classes))
    best = minimize(objective, start, jac=True, method="BFGS", options={"gtol": 1e-10}).x
    close(model.predict_proba(X), softmax(scores(best), axis=1), 1e-4)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_weight_is_the_row_repeated(classes):
    (X, y, _), counts = labelled(80, classes), np.arange(80) % 4
    weighted = AdaptiveKernelClassifier().fit(X, y, counts)
    repeated = AdaptiveKernelClassifier().fit(X.repeat(counts, axis=0), y.repeat(counts))
    close(weighted.decision_function(X), repeated.decision_function(X), 1e-5)


def test_a_class_without_weight_is_left_out():
    X, y, _ = labelled(90, 3)
    model = AdaptiveKernelClassifier().fit(X, y, 1.0 * (y != 1))
    assert model.classes_.tolist() == [0, 2]
    close(model.predict_proba(X), AdaptiveKernelClassifier().fit(X[y != 1], y[y != 1]).predict_proba(X))


@pytest.mark.parametrize("classes", [2, 3])
def test_on_many_rows_the_solvers_agree(classes):
    X, y, _ = labelled(20_000, classes)
    direct, passes = (
        AdaptiveKernelClassifier(n_components=700, solver=solver, random_state=0).fit(X, y).predict_proba(X[:2000])
        for solver in ("direct", "iterative")
    )
    assert np.sqrt(np.mean((direct - passes) ** 2)) < 0.004


@pytest.mark.parametrize("classes", [2, 3])
def test_mapped_files_and_dask_give_the_fit_in_memory(classes, tmp_path):
    X, y, w = labelled(400, classes)
    y, model = np.array(list("abc"))[y], AdaptiveKernelClassifier(backend="nystrom", n_components=40, random_state=0)
    expected, labels, score = model.fit(X, y, w).predict_proba(X), model.predict(X), model.score(X, y, w)
    np.save(tmp_path / "X.npy", X)
    lazy_X, lazy_y = da.from_array(X, (150, 3)), da.from_array(y, 90)
    for given in (np.load(tmp_path / "X.npy", mmap_mode="r"), y), (lazy_X, lazy_y), (lazy_X, y), (X, lazy_y):
        close(model.fit(*given, w).predict_proba(X), expected, 1e-5)
        close(model.score(*given, w), score)
    close(model.predict_proba(lazy_X).compute(), expected, 1e-5)
    assert model.predict(lazy_X).compute().tolist() == labels.tolist()

    table = dd.from_pandas(pd.DataFrame(X, columns=list("pqr")).assign(y=y, w=w), npartitions=3)
    close(model.fit(table[list("pqr")], table.y, table.w).predict_proba(table[list("pqr")]).compute(), expected, 1e-5)
    close(model.score(table[list("pqr")], table.y, table.w), score)
    assert model.predict(table[list("pqr")]).compute().tolist() == labels.tolist()
