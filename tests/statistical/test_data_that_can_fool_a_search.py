"""Data that can fool a search: copies, groups, few rows, plateaus, placeholders and rare large targets."""

import numpy as np
import pytest
from oracles import close, rms, wavy
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.model_selection import KFold

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr.kernels import Gaussian


def search(*arguments, **options):
    return AdaptiveKernelRidgeCV(*arguments, random_state=0, **options)


def coverage(model, X, y):
    lower, upper = model.predict_interval(X)
    return np.mean((lower <= y) & (y <= upper))


def sine(n, seed, columns=1):
    rng = np.random.default_rng(seed)
    X = rng.random((n, columns))
    return X, np.sin(5 * X[:, 0]) + 0.3 * rng.standard_normal(n)


COPIES = {
    "exact": lambda X, y, rng: (X, y),
    "float32": lambda X, y, rng: (X.astype("f4"), y),
    "float32 in y too": lambda X, y, rng: (X.astype("f4"), y.astype("f4")),
    "jittered": lambda X, y, rng: (X + 1e-4 * rng.standard_normal(X.shape), y),
}


@pytest.mark.parametrize("kind", COPIES)
@pytest.mark.parametrize("n", [10, 150])
@pytest.mark.parametrize("backend", ["exact", "nystrom"])
def test_copies_give_the_fit_to_the_distinct_rows(kind, n, backend):
    (X, y), T = sine(n, seed=2), np.linspace(0, 1, 50)[:, None]
    X2, y2 = COPIES[kind](X, y, np.random.default_rng(0))
    once, twice = (search(backend=backend).fit(*data) for data in [(X, y), (np.r_[X, X2], np.r_[y, y2])])
    close(twice.predict(T), once.predict(T), 0.02)
    close(twice.predict_interval(T), once.predict_interval(T), 0.05)
    assert twice.best_score_ == pytest.approx(once.best_score_, rel=0.05)


@pytest.mark.parametrize("useless", [1, 3])
@pytest.mark.parametrize("n", [40, 200])
def test_copies_that_differ_in_useless_columns_do_not_leak(useless, n):
    (X, y), (T, t) = sine(n, 0, 1 + useless), sine(2000, 1, 1 + useless)
    again = np.c_[X[:, 0], np.random.default_rng(2).random((n, useless))]
    model = search().fit(np.r_[X, again], np.r_[y, y])
    assert rms(model.predict(T) - np.sin(5 * T[:, 0])) < 0.2
    assert coverage(model, T, t) > 0.8
    assert -model.best_score_ > 0.05


def test_a_users_splits_are_used_as_given_though_they_separate_copies():
    X, y = sine(30, 0)
    model = search(Gaussian(0.001), cv=KFold(2)).fit(np.r_[X, X], np.r_[y, y])
    assert -model.best_score_ < 1e-6


@pytest.mark.parametrize("rows", [15_000, 70_000], ids=["compared", "hashed"])
def test_copies_among_many_rows_neither_leak_nor_hide_a_weak_signal(rows):
    rng = np.random.default_rng(0)
    X, T = rng.uniform(-2, 2, (rows, 2)), rng.uniform(-2, 2, (2000, 2))
    f, truth = (A[:, 0] + 0.15 * np.sin(3 * A[:, 1]) * np.sin(2 * A[:, 0]) for A in (X, T))
    y, again = f + rng.standard_normal(rows), np.r_[:rows, :2000]
    model = search(Gaussian(0.6), n_components=200).fit(X[again], y[again])
    assert rms(model.predict(T) - truth) < 0.8 * rms(T[:, 0] - truth)


@pytest.mark.parametrize("values", [None, 5], ids=["real y", "five values of y"])
def test_a_hashed_hold_out_keeps_copies_together(values, monkeypatch):
    monkeypatch.setattr("akrr._tuning.validation._SAMPLE_ROWS", 0)
    monkeypatch.setattr("akrr._core.draws.SAMPLE_ROWS", 2000)
    rng = np.random.default_rng(0)
    X, y = rng.random((300, 3)), rng.standard_normal(300) if values is None else rng.integers(values, size=300)
    model = search(Gaussian(0.02), backend="nystrom", n_components=300).fit(np.tile(X, (10, 1)), np.tile(y, 10))
    assert -model.best_score_ > 0.6 * y.var()


@pytest.mark.parametrize("backend", ["exact", "nystrom"])
def test_rows_that_agree_by_chance_are_evidence(backend, in_float64):
    rng = np.random.default_rng(0)
    X = rng.integers([12, 4, 3], size=(4000, 3)) / [3, 1, 1]
    chance = 0.5 + 0.3 * np.sin(1.5 * X[:, 0])
    y = 1.0 * (rng.random(4000) < chance)
    model = search("matern", backend=backend, n_components=150).fit(X, y)
    assert rms(model.predict(X) - chance) < 0.045
    assert -model.best_score_ == pytest.approx(np.mean(chance * (1 - chance)), rel=0.05)
    cells, counts = np.unique(np.c_[X, y], axis=0, return_counts=True)
    if backend == "exact":
        close(search("matern").fit(cells[:, :3], cells[:, 3], counts).predict(X), model.predict(X), 1e-7)


def test_a_few_levels_with_many_rows_each_keep_their_effects():
    rng = np.random.default_rng(0)
    level = rng.integers(3, size=600)
    chance = np.array([0.2, 0.8, 0.5])[level]
    X, y = np.array(list("abc"), object)[level, None], 1.0 * (rng.random(600) < chance)
    model = search().fit(X, y)
    assert rms(model.predict(X) - chance) < 0.06
    assert coverage(model, X, y) >= 0.85


def test_intervals_cover_although_the_kernel_is_learned_from_few_rows():
    covered = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X = rng.random((530, 5))
        y = np.sin(5 * X[:, 0]) + 2 * (X[:, 1] - 0.5) ** 2 + 0.2 * rng.standard_normal(530)
        covered.append(coverage(search().fit(X[:30], y[:30]), X[30:], y[30:]))
    assert 0.85 <= np.mean(covered) <= 0.95


@pytest.mark.parametrize("by", ["groups", "cv"])
def test_groups_and_splits_keep_correlated_noise_out_of_the_fit(by):
    errors, t = [], np.linspace(0, 1, 100)[:, None]
    for seed in range(5):
        noise = 0.3 * np.random.default_rng(seed).standard_normal(100)
        for i in range(1, 100):
            noise[i] += 0.7 * noise[i - 1]
        trend, groups = 2 * np.sin(4 * t[:, 0]), np.arange(100) // 10 if by == "groups" else None
        errors.append(
            rms(search(cv=10 if by == "cv" else None).fit(t, trend + noise, groups=groups).predict(t) - trend)
        )
    assert np.median(errors) < 0.2


@pytest.mark.parametrize(
    "kernel", [Gaussian(columns=[1, 2, 3]), Gaussian(1.15, columns=[1, 2, 3])], ids=["auto", "given"]
)
def test_the_search_crosses_a_plateau(kernel):
    rng = np.random.default_rng(0)
    W = rng.uniform(-2, 2, (13_000, 3))
    f = np.sin(2 * W[:, 0]) + W[:, 1] ** 2 + W[:, 0] * W[:, 2] / 2
    X = np.c_[f + 0.3 * rng.standard_normal(len(f)), W]
    y = X[:, 0] + f + rng.standard_normal(len(f))
    model = search(kernel, linear_penalties=0).fit(X[:3000], y[:3000])
    assert rms(model.predict(X[3000:]) - y[3000:]) ** 2 < 1.04  # the linear model has 1.08
    assert model.coef_[0] == pytest.approx(1, abs=0.25)


def test_a_placeholder_does_not_hide_its_column():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 3))
    y = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + 0.1 * rng.standard_normal(3000)
    X[rng.random(3000) < 0.1, 0] = -999
    assert rms(search().fit(X[:2000], y[:2000]).predict(X[2000:]) - y[2000:]) < 0.3


@pytest.mark.parametrize(("n", "columns", "limit"), [(200, 4, 1.1), (3, 3, 1.3)])
@pytest.mark.filterwarnings("ignore:The worst 2%")
@pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
def test_on_few_rows_of_a_skewed_target_it_stays_near_the_error_of_the_mean(n, columns, limit):
    for seed in range(14):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((n + 2000, columns))
        y = np.exp(np.sin(2 * X[:, 0]) + X[:, 1] + 0.3 * rng.standard_normal(len(X)))
        y *= rng.random(len(X)) < (0.1 if n > 3 else 1)
        assert rms(search().fit(X[:n], y[:n]).predict(X[n:]) - y[n:]) < limit * rms(y[:n].mean() - y[n:])


@pytest.mark.parametrize("kernel", ["auto", "gaussian"])
def test_one_tiny_penalty_says_that_there_is_no_noise(kernel):
    x = np.linspace(0, 1, 5)
    y = (6 * x - 2) ** 2 * np.sin(12 * x - 4)
    close(search(kernel, penalties=1e-10).fit(x[:, None], y).predict(x[:, None]), y, 1e-4)


def test_the_kernel_is_learned_to_suit_one_given_penalty():
    (X, y), T = sine(100, 0), np.linspace(0, 1, 50)[:, None]
    unaware = AdaptiveKernelRidge(search("matern").fit(X, y).kernel_, penalty=1e-9).fit(X, y)
    ours, theirs = (
        rms(m.predict(T) - np.sin(5 * T[:, 0])) for m in (search("matern", penalties=1e-9).fit(X, y), unaware)
    )
    assert ours < 0.5 * theirs


def test_scikit_learns_kernels_are_not_left_unlearned_in_silence():
    X, y = wavy(40)
    with pytest.warns(UserWarning, match="not learned.*Gaussian.. for RBF"):
        search(ConstantKernel() * RBF() + WhiteKernel()).fit(X, y)
    close(search(RBF(1.0, "fixed")).fit(X, y).predict(X), search(Gaussian(1.0)).fit(X, y).predict(X), 1e-6)
