"""One set of checks for every loss: its derivatives, its link, its best constant and the y that it allows."""

from functools import partial

import numpy as np
import pytest
from engine import LOSSES, drawn
from oracles import close
from scipy.optimize import minimize_scalar
from scipy.special import huber
from sklearn.metrics import (
    log_loss,
    mean_gamma_deviance,
    mean_pinball_loss,
    mean_poisson_deviance,
    mean_squared_error,
    mean_tweedie_deviance,
)

from akrr._statistics import Summary

METRICS = {
    "squared error": mean_squared_error,
    "huber": lambda y, mean, sample_weight: 2 * np.average(huber(0.4, y - mean), weights=sample_weight),
    "poisson": mean_poisson_deviance,
    "tweedie": partial(mean_tweedie_deviance, power=1.4),
    "gamma": mean_gamma_deviance,
    "quantile": partial(mean_pinball_loss, alpha=0.8),
    "logistic": log_loss,
}


@pytest.fixture(params=LOSSES)
def case(request):
    """The name, the loss, a column of y, a column of raw predictions, and weights."""
    X, y, w = drawn(request.param, 200)
    return request.param, LOSSES[request.param].loss, y[:, None], X[:, :1], w


def test_the_score_is_the_usual_metric(case):
    name, loss, y, raw, w = case
    expected = METRICS[name](y[:, 0], loss.link.to_mean(raw)[:, 0], sample_weight=w)
    close(np.average(loss.score(y, raw)[:, 0], weights=w), expected)


def test_the_gradient_and_the_curvature_are_half_its_derivatives(case):
    _, loss, y, raw, _ = case
    close(2 * loss.gradient(y, raw), (loss.value(y, raw + 1e-6) - loss.value(y, raw - 1e-6)) / 2e-6, 1e-6)
    close(loss.curvature(y, raw), (loss.gradient(y, raw + 1e-6) - loss.gradient(y, raw - 1e-6)) / 2e-6, 1e-6)


def test_it_is_convex_within_any_bound_that_it_declares(case):
    _, loss, y, raw, _ = case
    curvature = loss.curvature(y, 30 * raw)
    assert curvature.min() >= 0
    assert curvature.max() <= (loss.curvature_bound or np.inf)
    assert np.isfinite(loss.value(y, 30 * raw)).all()


def test_a_perfect_prediction_costs_nothing(case):
    loss, means = case[1], np.array([[0.01], [0.5], [0.9]])
    raw = loss.link.to_raw(means)
    close(loss.link.to_mean(raw), means)
    close(loss.score(means, raw), np.zeros((3, 1)), 1e-14)
    close(loss.value(means, raw + loss.offset), np.zeros((3, 1)), 1e-14)
    close(loss.gradient(means, raw + loss.offset), np.zeros((3, 1)), 1e-14)


def test_the_best_constant_has_the_least_loss(case):
    _, loss, y, _, w = case
    least = minimize_scalar(lambda level: w @ loss.value(y, np.full(y.shape, level))[:, 0])
    close(loss.best_constant(y, w), [least.x], 1e-6)


def test_what_it_declares_of_itself_is_so(case):
    _, loss, y, raw, _ = case
    gradient = loss.normalised(Summary.of(y, np.ones(len(y))))[0].gradient(y, raw)
    assert loss.is_quadratic == np.allclose(gradient, raw - y)
    is_clipped = np.allclose(gradient, np.clip(raw - y - loss.offset, gradient.min(), gradient.max()))
    assert (loss.clips_residuals or loss.is_quadratic) == is_clipped


def test_it_allows_its_own_targets(case):
    _, loss, y, _, w = case
    assert loss.check(Summary.of(y, w)) is None


def test_normalising_only_divides_it(case):
    _, loss, y, raw, w = case
    normalised, unit = loss.normalised(Summary.of(y, w))
    close(unit * normalised.value(y, raw), loss.value(y, raw))
    close(unit * normalised.curvature(y, raw), loss.curvature(y, raw))


def test_the_slope_of_its_link_is_the_derivative_and_its_steady_scale_can_be_undone(case):
    link, raw = case[1].link, case[3]
    close(link.slope(raw), (link.to_mean(raw + 1e-6) - link.to_mean(raw - 1e-6)) / 2e-6, 1e-6)
    close(link.steadied(link.to_mean(raw)), link.steadied_raw(raw))
    close(link.unsteadied(link.steadied_raw(raw)), link.to_mean(raw))
