"""Which rows are one observation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import close, wavy

from akrr._core.copies import group_rows
from akrr._core.observations import observation_numbers
from akrr._statistics import weight_limit


def grouped(X, y, w=None, is_code=None):
    X, y = (np.asarray(part, float).reshape(len(y), -1) for part in (X, y))
    return group_rows(X, y, np.ones(len(y)) if w is None else np.asarray(w, float), is_code)


def observations(*arguments, **options):
    return grouped(*arguments, **options).counts.sum()


def targets(kind, f, rng):
    noisy = f + rng.standard_normal(len(f))
    return {"numbers": noisy, "labels": 1.0 * (noisy > 0), "counts": 1.0 * rng.poisson(np.exp(np.tanh(f) + 1))}[kind]


KINDS = ["numbers", "labels", "counts"]
COPIES = {
    "exact": lambda X, y: (np.r_[X, X], np.r_[y, y]),
    "in float32": lambda X, y: (np.r_[X, X.astype("f4")], np.r_[y, y.astype("f4")]),
    "with y rounded": lambda X, y: (np.r_[X, X], np.r_[y, y.round(3)]),
    "all rounded": lambda X, y: (np.r_[X, X.round(3)], np.r_[y, y.round(3)]),
    "numbered": lambda X, y: (np.c_[np.r_[X, X], np.arange(2 * len(y))], np.r_[y, y]),
}


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "columns"), [(30, 3), (2000, 3), (300, 40)])
def test_a_row_is_grouped_with_its_copy_and_no_other(copy, kind, n, columns):
    X, f = wavy(n, columns)
    numbers, _, counts = grouped(*COPIES[copy](X, targets(kind, f, np.random.default_rng(1))))
    assert (numbers[:n] == numbers[n:]).all()
    assert counts.sum() == len(counts) == n


@pytest.mark.parametrize("kind", KINDS)
def test_a_few_copies_among_many_rows_are_found(kind):
    X, f = wavy(1000)
    y = targets(kind, f, np.random.default_rng(1))
    assert observations(np.r_[X, X[:5].round(3), X[5:9]], np.r_[y, y[:9]]) == 1000


@pytest.mark.parametrize("noise", [0, 0.01, 1])
@pytest.mark.parametrize("design", ["even", "random", "replicated", "skewed"])
def test_dense_rows_are_no_copies(design, noise):
    rng = np.random.default_rng(0)
    x = {
        "even": np.linspace(0, 1, 5000),
        "random": rng.random(5000),
        "replicated": np.repeat(np.linspace(0, 1, 2500), 2),
        "skewed": rng.lognormal(0, 3, 5000),
    }[design]
    is_exact_copy = design == "replicated" and not noise
    assert observations(x, np.sin(5 * x) + noise * rng.standard_normal(5000)) > (0.49 if is_exact_copy else 0.99) * 5000


@pytest.mark.parametrize(("years", "has_year"), [(2, True), (3, False), (6, False), (6, True)])
def test_a_firms_rows_are_no_copies_though_firms_differ_far_more(years, has_year):
    rng, firm = np.random.default_rng(0), np.repeat(np.arange(60), years)
    size, y = 1000 * rng.standard_normal((2, 60))[:, firm] + rng.standard_normal((2, len(firm)))
    X = np.c_[firm, size, has_year * np.tile(np.arange(years), 60)]
    assert observations(X, y, is_code=np.array([True, False, False])) == len(y)


@pytest.mark.parametrize("kind", ["labels", "counts"])
@pytest.mark.parametrize("columns", [1, 3, 7, 10])
def test_labels_and_counts_on_a_grid_agree_by_chance(kind, columns):
    rng = np.random.default_rng(0)
    X = rng.integers(2, size=(600, columns))
    y = targets(kind, X[:, 0] - 0.5, rng)
    once = observations(X, y)
    assert once >= 595
    assert observations(np.tile(X, (3, 1)), np.tile(y, 3)) == observations(X, y, np.full(600, 1000)) == once


def test_rare_labels_on_a_grid_agree_by_chance():
    rng = np.random.default_rng(0)
    assert observations(rng.integers(12, size=(4000, 2)), rng.random(4000) < 0.01) == 4000


def test_an_oversampled_class_is_copies_though_some_rows_agree_by_chance():
    rng = np.random.default_rng(0)
    X, y = rng.integers(30, size=(1000, 3)), rng.random(1000) < 0.2
    again = np.r_[:1000, np.repeat(np.flatnonzero(y), 3)]
    assert observations(X[again], y[again]) < 1050


@pytest.mark.parametrize("levels", [(5,), (2, 2), (4, 5), (24,), (7, 12)])
@pytest.mark.parametrize("coding", ["numbers", "codes", "dummies"])
def test_the_rows_of_a_table_that_is_looked_up_all_count(levels, coding):
    rng = np.random.default_rng(0)
    cells = rng.integers(levels, size=(1000, len(levels)))
    X = np.hstack([np.eye(k)[own] for k, own in zip(levels, cells.T, strict=True)]) if coding == "dummies" else cells
    is_code = np.full(X.shape[1], coding == "codes")
    assert observations(X, rng.standard_normal(levels)[tuple(cells.T)], is_code=is_code) == 1000


@pytest.mark.parametrize("design", ["continuous", "one column", "ages", "survey", "large grid"])
@pytest.mark.parametrize("weights", ["equal", "whole", "fractional"])
def test_large_weights_make_no_more_observations(design, weights):
    rng = np.random.default_rng(0)
    X = {
        "continuous": rng.random((30, 3)),
        "one column": rng.random(200),
        "ages": np.arange(18, 80),
        "survey": rng.integers(5, size=(200, 6)),
        "large grid": np.indices((20, 20)).reshape(2, -1).T,
    }[design]
    w = {"equal": np.full(len(X), 1000), "whole": rng.integers(500, 3000, len(X)), "fractional": rng.random(len(X))}
    assert observations(X, rng.standard_normal(len(X)), w[weights]) == len(X)


@given(st.integers(0, 1000), st.sampled_from(KINDS), st.sampled_from([3, 50, 10**6]))
def test_order_units_and_writing_weights_as_repeats_change_nothing(seed, kind, values):
    rng = np.random.default_rng(seed)
    X, w = rng.integers(values, size=(80, 2)), rng.integers(1, 4, 80)
    Y = np.c_[np.ones((80, 9)), targets(kind, X[:, 0] / values, rng), rng.random(80) < 0.3]
    expected, rows = grouped(X, Y, w), rng.permutation(np.repeat(np.arange(80), w))
    found = grouped(X[rows] * [0.25, 64] + 7, 8 * Y[rows, ::-1])
    assert found.numbers.tolist() == expected.numbers[rows].tolist()
    assert found.counts.tolist() == expected.counts.tolist()


def test_observations_are_numbered_in_the_order_of_the_rows():
    assert observation_numbers(np.array([2, 0, 2, 1, 0, 0, 0]), np.array([2, 1, 1])).tolist() == [0, 1, 0, 2, 3, 1, 3]


@given(st.integers(0, 1000), st.floats(0, 10))
def test_the_limit_on_a_weight_is_root_n_times_the_mean_of_the_limited_weights(seed, spread):
    rng = np.random.default_rng(seed)
    each, counts = rng.lognormal(0, spread, 50), rng.integers(1, 4, 50)
    limit, one_by_one = weight_limit(each * counts, counts), np.repeat(each, counts)
    close(np.sqrt(counts.sum()) * np.minimum(one_by_one, limit).mean() / limit, 1.0)
