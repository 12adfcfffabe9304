"""The ranks from which a band takes its width."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import close

from akrr import AdaptiveKernelRidgeCV
from akrr._intervals.conformal import Calibration

pytestmark = pytest.mark.filterwarnings("ignore:The worst 2%")
BASIS = {"backend": "nystrom", "n_components": 20}


def coverage(model, X, y, adaptive):
    lower, upper = model.predict_interval(X, adaptive=adaptive)
    return np.mean((lower <= y) & (y <= upper))


@given(st.integers(1, 12_000), st.fractions(0, 1, max_denominator=20_000).filter(lambda share: 0 < share < 1))
def test_a_rank_is_never_rounded_down_and_is_exact_in_the_tail(count, coverage):
    rank = -(-coverage * (count + 1) // 1)
    if rank <= count:
        residuals = np.random.default_rng(0).permutation(count)[:, None] + 1.0
        (found,) = Calibration.of(residuals, np.full(count, 0.1), count).half_widths(float(coverage))
        assert rank <= found <= rank + (0 if rank > count - 1000 else count / 1000)


def test_weights_count_as_observations():
    calibration = Calibration.of(np.array([[-1.0], [3.0], [2.0]]), np.array([90.0, 1.0, 8.0]), 99)
    close([calibration.half_widths(own)[0] for own in (0.9, 0.91, 0.98, 0.99)], [1, 2, 2, 3])


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_high_coverage_is_finite_as_far_as_the_residuals_allow(adaptive):
    rng = np.random.default_rng(0)
    model = AdaptiveKernelRidgeCV(penalties=np.inf, linear_penalties=0, cv=2, **BASIS)
    model.fit(rng.random((10_000, 1)), rng.standard_normal(10_000))
    assert 3.3 < model.predict_interval([[0.5]], 0.9998, adaptive)[1] < 4.5
    with pytest.warns(UserWarning, match=r"10000 residuals support a coverage of at most 0\.9999,"):
        assert model.predict_interval([[0.5]], 0.99995, adaptive)[1] == np.inf
