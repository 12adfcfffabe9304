"""The coordinates of the linear part under a ridge, and the work that the multiples of one mu share."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from akrr._core import linear
from akrr._core.problem import Problem
from akrr._core.rows import ArrayRows


def problem_of(rows, columns):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((rows, columns)) * np.geomspace(0.1, 10, columns), rng.standard_normal((rows, 1))
    return Problem(ArrayRows(X, y), np.ones(columns, bool), True), X, y


@pytest.mark.parametrize(("rows", "columns"), [(60, 8), (12, 30), (300, 210)])
@pytest.mark.parametrize("first_two", [(0.5, 3.0), (0.0, 3.0), (0.0, np.inf)])
def test_each_multiple_gives_ridge_regression(rows, columns, first_two):
    problem, X, y = problem_of(rows, columns)
    shape = np.r_[first_two, np.linspace(1, 2, columns - 2)]
    for mu in shape * [[1e-4], [1.0], [1e4]]:
        shrinkage, kept = problem.linear.shrinkage(mu), mu < np.inf
        centred = (X - X.mean(axis=0))[:, kept]
        expected = np.linalg.solve(centred.T @ centred + rows * np.diag(mu[kept]), centred.T @ y)
        assert_allclose(shrinkage.slopes_at(shrinkage.span.T @ problem.response.baseline)[kept], expected, atol=1e-8)
        assert_allclose(shrinkage.curvature(np.eye(problem.linear.rank)), np.eye(len(shrinkage.ridge)), atol=1e-10)


def test_multiples_share_a_decomposition_and_few_are_kept(monkeypatch):
    (problem, *_), rng = problem_of(60, 8), np.random.default_rng(1)
    decompositions, svd = [], linear.svd
    monkeypatch.setattr(linear, "svd", lambda matrix: decompositions.append(1) or svd(matrix))
    for mu in np.outer(np.geomspace(1e-8, 100, 30), rng.random(8)):
        problem.linear.shrinkage(mu)
    assert len(decompositions) == 1
    for mu in rng.random((30, 8)):
        problem.linear.shrinkage(mu)
    assert len(problem.linear._rays) == linear.RAYS_KEPT
