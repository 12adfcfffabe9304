"""The search for lambda, on curves whose least value is known."""

import numpy as np
import pytest
from oracles import close

from akrr._tuning.line_search import WORTHWHILE, lambda_grid, next_lambdas

GRID = lambda_grid(1.0, 1e-12, 1e2)


def searched(curve, start, stride=1):
    """The losses at the values that are tried, of a curve in the logarithm of lambda."""
    losses = {}
    while lambdas := next_lambdas(losses, GRID, start, stride, WORTHWHILE):
        assert not set(lambdas) & set(losses)
        losses |= {lam: curve(np.log10(lam)) for lam in lambdas}
    return losses


def test_the_grid_passes_through_the_value_and_spans_the_bounds():
    grid = lambda_grid(3e-5, 1e-8, 10)
    assert 3e-5 in grid
    close(np.diff(np.log10(grid)), np.full(len(grid) - 1, 0.5))
    close(np.log10([grid[0], grid[-1]]), [-8, 1], 0.25)


@pytest.mark.parametrize("stride", [1, 3, 100])
@pytest.mark.parametrize("start", [1e-20, 1e-9, 1e-4, 1.0, 1e9])
@pytest.mark.parametrize("least", [-14, -8.2, -4, 0.3, 5])
def test_it_ends_near_the_least_loss_from_any_start(least, start, stride):
    def curve(x):
        return 1 + 0.1 * (x - least) ** 2

    assert min(searched(curve, start, stride).values()) <= (1 + 2 * WORTHWHILE) * curve(np.log10(GRID)).min()


def test_a_good_start_costs_three_values():
    assert len(searched(lambda x: 1 + (x + 4) ** 2, 1e-4)) == 3


def test_gains_that_fade_are_not_followed():
    assert len(searched(lambda x: 1 + 10 ** (x + 1), 1e-4)) == 3


def test_it_leaves_a_plateau_whose_gains_grow():
    losses = searched(lambda x: 2 - np.exp(-((x + 7) ** 2) / 3), 1e-2)
    assert min(losses, key=losses.get) == pytest.approx(1e-7)


def test_it_climbs_out_of_what_cannot_be_solved():
    losses = searched(lambda x: np.inf if x < -5.2 else 1 + (x + 3) ** 2, 1e-10)
    assert min(losses, key=losses.get) == pytest.approx(1e-3)
    assert max(searched(lambda x: np.inf, 1e-10)) == GRID[-1]


def test_a_loss_of_zero_ends_it():
    assert len(searched(lambda x: 0.0, 1e-4)) == 3
