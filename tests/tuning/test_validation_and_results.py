"""A search's scores against refits and scikit-learn's grid search, and what it reports of them."""

import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, RANDOM_BACKENDS, close, rms, wavy
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneGroupOut, ShuffleSplit, TimeSeriesSplit

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr.backends import Nystrom
from akrr.kernels import Gaussian, Matern, PeriodicSpline

pytestmark = pytest.mark.filterwarnings("ignore:The best of:sklearn.exceptions.ConvergenceWarning")

X, y = wavy(60)
T, w, GROUPS = wavy(20, seed=1)[0], np.random.default_rng(2).uniform(0.2, 3, 60), np.arange(60) // 7
LAMBDAS, MUS = [1e-4, 1e-2, np.inf], [0.0, 0.1, np.inf]


def scores(search):
    results = search.cv_results_
    return dict(
        zip(
            zip(results["param_penalty"], results["param_linear_penalty"], strict=True),
            results["mean_test_score"],
            strict=True,
        )
    )


def refitted_score(X, y, w, penalty, mu, **arguments):
    share, errors = w / w.sum(), []
    for i, rest in enumerate(~np.eye(len(y), dtype=bool)):
        model = AdaptiveKernelRidge(
            Gaussian(1.0), penalty=penalty / (1 - share[i]), linear_penalty=mu / (1 - share[i]), **arguments
        )
        errors.append(np.mean((y[i] - model.fit(X[rest], y[rest], w[rest]).predict(X[[i]])) ** 2))
    return -share @ errors


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("more", [[], list(np.logspace(-3.9, 1, 20))], ids=["by Cholesky", "by eigenvalues"])
def test_leave_one_out_equals_refits(intercept, more):
    Y = np.c_[y, X[:, 0] ** 2][:30]
    search = AdaptiveKernelRidgeCV(
        Gaussian(1.0), penalties=LAMBDAS + more, linear_penalties=MUS, fit_intercept=intercept
    )
    found = scores(search.fit(X[:30], Y, w[:30]))
    for lam in LAMBDAS:
        for mu in MUS:
            close(found[lam, mu], refitted_score(X[:30], Y, w[:30], lam, mu, fit_intercept=intercept))


@pytest.mark.parametrize("penalty", [1e-3, np.inf])
def test_a_dummy_with_one_member_is_scored_by_its_refit(penalty):
    with_dummy = np.c_[X, np.arange(60) == 7]
    search = AdaptiveKernelRidgeCV(Gaussian(1.0), penalties=penalty, linear_penalties=0).fit(with_dummy, y, w)
    close(search.best_score_, refitted_score(with_dummy, y, w, penalty, 0.0))


@pytest.mark.parametrize(
    ("cv", "groups"),
    [
        (7, None),
        (KFold(3, shuffle=True, random_state=0), None),
        (TimeSeriesSplit(3), None),
        (ShuffleSplit(3, train_size=0.5, test_size=0.2, random_state=0), None),
        ([(np.r_[0:30, 0:10], np.arange(40, 60)), (np.arange(20, 60), np.arange(5))], None),
        (LeaveOneGroupOut(), GROUPS),
        (3, GROUPS),
    ],
)
@pytest.mark.parametrize(
    ("backend", "solver"),
    [("exact", "auto"), (Nystrom(T), "direct"), (Nystrom(T), "iterative")],
    ids=["exact", "direct", "iterative"],
)
def test_scores_equal_a_grid_search(cv, groups, backend, solver):
    ours = AdaptiveKernelRidgeCV(
        Matern(1.5), penalties=LAMBDAS, linear_penalties=MUS, cv=cv, backend=backend, solver=solver
    )
    theirs = GridSearchCV(
        AdaptiveKernelRidge(Matern(1.5), backend=backend),
        {"penalty": LAMBDAS, "linear_penalty": MUS},
        cv=GroupKFold(cv) if groups is not None and cv == 3 else cv,
        scoring="neg_mean_squared_error",
    )
    expected, found = scores(theirs.fit(X, y, groups=groups)), scores(ours.fit(X, y, groups=groups))
    close([found[key] for key in expected], list(expected.values()), 1e-4 if solver == "iterative" else 1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kernel", ["auto", [Gaussian(1.0), "matern"]], ids=["auto", "list"])
def test_the_fitted_values_give_the_same_model(backend, kernel):
    X, y = wavy(200)
    search = AdaptiveKernelRidgeCV(kernel, backend=backend, n_components=50, random_state=3).fit(X, y)
    fitted = {
        name: getattr(search, name + "_")
        for name in ("kernel", "penalty", "linear_penalty", "backend", "n_components", "solver")
    }
    close(AdaptiveKernelRidge(**fitted, random_state=3).fit(X, y).predict(T), search.predict(T))


def test_results_load_into_a_frame_and_include_the_limits():
    search = AdaptiveKernelRidgeCV(Gaussian(1.0)).fit(X * [1, 10, 0.1], y)
    frame = pd.DataFrame(search.cv_results_)
    assert list(frame) == [
        "param_kernel",
        "param_penalty",
        "param_linear_penalty",
        "mean_test_score",
        "rank_test_score",
    ]
    best = frame[frame.rank_test_score == 1].iloc[0]
    assert (best.mean_test_score, best.param_penalty, best.param_kernel) == (
        search.best_score_,
        search.penalty_,
        search.kernel_,
    )
    factors = np.stack(frame.param_linear_penalty) / (X * [1, 10, 0.1]).var(axis=0)
    np.testing.assert_allclose(factors, factors[:, [0, 0, 0]])
    assert (factors.min(), factors.max(), frame.param_penalty.max()) == (0, np.inf, np.inf)


def test_it_picks_from_a_list_of_kernels():
    x = np.random.default_rng(0).random((100, 1)) * 3
    kernels = [PeriodicSpline(3, period=period) for period in (0.7, 1, 1.3)]
    assert AdaptiveKernelRidgeCV(kernels).fit(x, np.sin(2 * np.pi * x[:, 0])).kernel_.period == 1


def test_ties_go_to_the_larger_penalties_and_the_earlier_kernel():
    search = AdaptiveKernelRidgeCV([Matern(1.0), Gaussian(1.0)], penalties=[0.1, 3, 1], linear_penalties=[1, 5, 0]).fit(
        X, np.ones(60)
    )
    assert (type(search.kernel_), search.penalty_, search.linear_penalty_.tolist()) == (Matern, 3, [5, 5, 5])
    assert AdaptiveKernelRidgeCV().fit(X, X @ [1, 2, 3]).penalty_ == np.inf


def test_one_candidate_may_have_a_value_per_column():
    search = AdaptiveKernelRidgeCV(Gaussian(1.0), linear_penalties=[[0, 0, np.inf]], linear_columns=[1, 2]).fit(X, y)
    assert search.linear_penalty_.tolist() == [np.inf, 0, np.inf]


@pytest.mark.filterwarnings("error")
def test_an_optimum_at_the_end_of_the_grid_warns_unless_it_is_a_limit():
    with pytest.warns(ConvergenceWarning, match="penalties, 1, is the smallest"):
        AdaptiveKernelRidgeCV(Gaussian(1.0), penalties=[100, 1, 10]).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="linear_penalties"):
        AdaptiveKernelRidgeCV(Gaussian(1.0), penalties=np.inf, linear_penalties=[1, 10, 100]).fit(X, y)
    assert AdaptiveKernelRidgeCV(Gaussian(1.0), penalties=[1, 10]).fit(X, y).penalty_ == 1
    assert (
        AdaptiveKernelRidgeCV(Gaussian(1.0), penalties=[1, 2, np.inf], linear_penalties=[0, 1, 2])
        .fit(X, X[:, 0])
        .penalty_
        == np.inf
    )


@pytest.mark.parametrize("backend", ["exact", "nystrom"])
def test_groups_are_never_split(backend):
    rng = np.random.default_rng(0)
    X, y, groups = (
        np.repeat(part, 4, axis=0) for part in (rng.random((40, 3)), rng.standard_normal(40), np.arange(40))
    )
    search = AdaptiveKernelRidgeCV(Gaussian(0.1), backend=backend, random_state=0).fit(X, y, groups=groups)
    assert -search.best_score_ > 0.7 * y.var()  # noise cannot be predicted, unless a copy leaks


@pytest.mark.parametrize("cv", [None, 4])
@pytest.mark.parametrize("backend", ["exact", "nystrom"])
def test_rows_of_weight_zero_are_absent_from_the_folds(cv, backend):
    present, search = (
        np.arange(60) % 4 > 0,
        AdaptiveKernelRidgeCV("matern", cv=cv, backend=backend, n_components=20, random_state=0),
    )
    close(search.fit(X, y, w * present).best_score_, search.fit(X[present], y[present], w[present]).best_score_)


@pytest.mark.parametrize("backend", RANDOM_BACKENDS)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_narrowed_candidates_do_as_well_as_a_full_grid(backend, solver):
    X, y = wavy(15_000)
    common = {"kernel": Gaussian(1.0), "backend": backend, "n_components": 100, "random_state": 0}
    full = AdaptiveKernelRidgeCV(penalties=np.logspace(-12, 0, 25), linear_penalties=[0, 1e-4, np.inf], **common).fit(
        X, y
    )
    assert AdaptiveKernelRidgeCV(solver=solver, **common).fit(X, y).best_score_ > 1.01 * full.best_score_


@pytest.mark.parametrize("n", [400, 12_000])
@pytest.mark.parametrize("trap", ["nearly constant", "nearly dependent", "outlying"])
@pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
def test_the_refit_survives_columns_on_which_least_squares_extrapolates(n, trap):
    (X, y), (T, truth) = wavy(n, noise=0.3), wavy(500, seed=1, noise=0)
    rare, new = np.zeros(n), np.zeros(500)
    rare[5], new[0] = 1e-5, 1.0
    if trap == "outlying":
        rare, new = np.sin(X[:, 0]), np.sin(T[:, 0])
        rare[5], new[0] = 300, 200
    elif trap == "nearly dependent":
        rare, new = rare + X[:, 1], new + T[:, 1]
    search = AdaptiveKernelRidgeCV(Gaussian([1, 1.5, 5, 5]), n_components=200, random_state=0).fit(np.c_[X, rare], y)
    assert rms(search.predict(np.c_[T, new]) - truth) < 0.4


@pytest.mark.parametrize(
    ("arguments", "fitting", "message"),
    [
        ({"kernel": []}, {}, "empty list"),
        ({"penalties": []}, {}, "empty sequence"),
        ({"penalties": [1, -1]}, {}, "penalties must be"),
        ({"linear_penalties": [[0, 1]]}, {}, "3 columns"),
        ({"cv": 1}, {}, "between 2 and"),
        ({"cv": []}, {}, "no split"),
        ({"cv": [([0, 99], [1])]}, {}, "among the 60 rows"),
        ({}, {"groups": np.zeros(60)}, "only one group"),
        ({}, {"groups": [1, 2]}, "one label for each"),
    ],
)
def test_bad_arguments_are_explained(arguments, fitting, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveKernelRidgeCV(**arguments).fit(X, y, **fitting)


def test_progress_shows_when_verbose(capsys):
    AdaptiveKernelRidgeCV(verbose=True).fit(X, y)
    assert "tuning: 100%" in capsys.readouterr().err
